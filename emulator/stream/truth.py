"""The `truth` message, from the emulator to scoring. The receiver never subscribes to it."""

from collections.abc import Sequence

import numpy as np

from emulator.air.scene import RIGHT_WITHIN, Truth
from receiver.wire.envelope import field, pack, unpack

TOPIC = b"truth"


def encode(stream: str, block: int, truth: Truth) -> list[bytes]:
    columns = {"devices": truth.devices, "delays": truth.delays, "snr_db": truth.snr_db}
    if truth.frequency_offsets_hz is not None:
        columns["frequency_offsets_hz"] = truth.frequency_offsets_hz
    fields: dict[str, object] = {"stream": stream, "block": block, "right_within": truth.right_within}
    if truth.payloads is not None:
        fields["payloads"] = truth.payloads
    if truth.site_delays:
        fields["site_delays"] = {site: delays.tolist() for site, delays in truth.site_delays.items()}
    return pack(TOPIC, fields | {k: v.tolist() for k, v in columns.items()})


def decode(frames: Sequence[bytes]) -> tuple[int, Truth]:
    """A block's number, and its truth."""
    fields = unpack(frames)
    delays, snr_db = (np.array(field(fields, key, list)) for key in ("delays", "snr_db"))
    hz = np.array(field(fields, "frequency_offsets_hz", list)) if "frequency_offsets_hz" in fields else None
    within = field(fields, "right_within", float) if "right_within" in fields else RIGHT_WITHIN
    devices = np.array(field(fields, "devices", list), np.int64)
    payloads = field(fields, "payloads", list) if "payloads" in fields else None
    at_sites = {site: np.array(each) for site, each in field(fields, "site_delays", dict, {}).items()} or None
    truth = Truth(devices, delays, snr_db, hz, right_within=within, payloads=payloads, site_delays=at_sites)
    return field(fields, "block", int), truth
