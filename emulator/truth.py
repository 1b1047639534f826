"""The `truth` message, from the emulator to scoring. The receiver never subscribes to it."""

from collections.abc import Sequence

import numpy as np

from emulator.scene import Truth
from receiver.wire.envelope import field, pack, unpack

TOPIC = b"truth"


def encode(stream: str, block: int, truth: Truth) -> list[bytes]:
    columns = {"devices": truth.devices, "delays": truth.delays, "snr_db": truth.snr_db}
    return pack(TOPIC, {"stream": stream, "block": block} | {k: v.tolist() for k, v in columns.items()})


def decode(frames: Sequence[bytes]) -> tuple[int, Truth]:
    """A block's number, and its truth."""
    fields = unpack(frames)
    devices, delays = (np.array(field(fields, key, list), np.int64) for key in ("devices", "delays"))
    return field(fields, "block", int), Truth(devices, delays, np.array(field(fields, "snr_db", list)))
