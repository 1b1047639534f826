"""SDRangel's `.sdriq`: one antenna, after a header of 32 bytes."""

import struct
from pathlib import Path

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings.hints import Hints
from receiver.sources.recordings.interleaved import Capture, Interleaved, file_data

_HEADER = struct.Struct("<IQQI8x")  # sample rate, centre frequency, start time, bits; then a filler and a CRC-32
_KINDS = {16: ("ci16_le", 1), 24: ("ci32_le", 256)}  # the datatype, and the gain that makes full scale 1


def track(path: Path, cell: Cell, hints: Hints) -> Interleaved:
    data = file_data(path)
    with data.open() as file:
        rate, _, start, bits = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size, b"\0"))
    if bits not in _KINDS:
        raise UserError(f"the SDRangel header of {path} is damaged or too old: mend it with SDRangel's rescuesdriq")
    time_ns = start * (10**9 if start < 10**11 else 10**6)  # SDRangel changed from seconds to milliseconds
    captures, (datatype, gain) = [Capture(header_bytes=_HEADER.size, time_ns=time_ns or None)], _KINDS[bits]
    return Interleaved(data, datatype, 1, captures, 0, hints.rate(rate, cell, f"{path}'s", rounding=1), gain=gain)
