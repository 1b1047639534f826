"""The `truth` message, from the emulator to scoring. The receiver never subscribes to it."""

from collections.abc import Sequence

import numpy as np

from emulator.scene import Truth
from receiver.wire.envelope import field, pack, unpack

TOPIC = b"truth"


def encode(stream: str, block: int, truth: Truth) -> list[bytes]:
    columns = {"devices": truth.devices, "delays": truth.delays, "snr_db": truth.snr_db}
    if truth.frequency_offsets_hz is not None:
        columns["frequency_offsets_hz"] = truth.frequency_offsets_hz
    return pack(TOPIC, {"stream": stream, "block": block} | {k: v.tolist() for k, v in columns.items()})


def decode(frames: Sequence[bytes]) -> tuple[int, Truth]:
    """A block's number, and its truth."""
    fields = unpack(frames)
    delays, snr_db = (np.array(field(fields, key, list)) for key in ("delays", "snr_db"))
    hz = np.array(field(fields, "frequency_offsets_hz", list)) if "frequency_offsets_hz" in fields else None
    return field(fields, "block", int), Truth(
        np.array(field(fields, "devices", list), np.int64), delays, snr_db, hz
    )
