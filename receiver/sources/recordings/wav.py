"""IQ as WAV or RF64, which SDR#, SDR++, HDSDR and SDRuno record: two channels, I then Q, for each antenna.

No audio library is used, because they believe a header's length. Recorders leave it at 0 when they are killed, and
let it wrap at 4 GiB.
"""

import re
import struct
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import IO

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings.hints import Hints
from receiver.sources.recordings.interleaved import PACKED_24, Capture, Interleaved, file_data

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_DATATYPES = {
    (_PCM, 8): "cu8",
    (_PCM, 16): "ci16_le",
    (_PCM, 24): PACKED_24,
    (_PCM, 32): "ci32_le",
    (_FLOAT, 32): "cf32_le",
    (_FLOAT, 64): "cf64_le",
}
_SDRANGEL_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d\d_\d\d_\d\d")
_ZONE_STEP = timedelta(minutes=15)  # every time zone is a multiple of this from UTC

events = structlog.get_logger()


def track(path: Path, cell: Cell, hints: Hints) -> Interleaved:
    data = file_data(path)
    with data.open() as file:
        if file.read(4) == b"RIFX":
            raise UserError(f"{path} has a big-endian WAV header: save it as a usual WAV file")
        chunks, stated = _chunks_before_data(file)
        start = file.tell()
        if len(chunks.get(b"ds64", b"")) >= 16:
            (stated,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
        trailing_bytes = _trailing_bytes(file, start + stated, path)
    if len(layout := chunks.get(b"fmt ", b"")) < 16 or b"data" not in chunks:
        raise UserError(f"the WAV header of {path} is damaged or cut short: it lacks the format or the data")
    code, channels, rate, _, row_bytes, bits = struct.unpack_from("<HHIIHH", layout)
    if code == _EXTENSIBLE:
        code = int.from_bytes(layout[24:26], "little")
    if code == _PCM and bits not in (8, 16, 32) and channels and row_bytes % channels == 0:
        held = 8 * row_bytes // channels  # a sample fills the top of whole bytes: 12 bits of 16, or 24 of 32
        bits = held if bits < held <= 32 else bits
    if (code, bits) not in _DATATYPES:
        raise UserError(f"the WAV header of {path} says format {code} at {bits} bits: save it as PCM or floats")
    if channels % 2 or not channels:
        raise UserError(f"{path} has {channels} channel(s), so it is real-valued: IQ needs two for each antenna")
    return Interleaved(
        data,
        _DATATYPES[code, bits],
        channels // 2,
        [Capture(header_bytes=start, time_ns=_start_ns(chunks.get(b"auxi", b""), rate, path))],
        trailing_bytes,
        hints.rate(rate, cell, f"{path}'s", rounding=1),
    )


def _chunks_before_data(file: IO[bytes]) -> tuple[dict[bytes, bytes], int]:
    """The start of each chunk, and the stated size of the samples, at which the file is left."""
    chunks: dict[bytes, bytes] = {}
    file.seek(12)
    while len(head := file.read(8)) == 8 and any(head):
        name, size = struct.unpack("<4sI", head)
        if name == b"data":
            return chunks | {name: b""}, size
        chunks[name] = file.read(min(size, 64))
        file.seek(size + size % 2 - len(chunks[name]), 1)
    return chunks, 0


def _trailing_bytes(file: IO[bytes], stated_end: int, path: Path) -> int:
    """The samples end where the header says only if a chunk follows there. Otherwise they fill the file."""
    size = file.seek(0, 2)
    if stated_end > size and stated_end < 2**31 - 2**16:  # larger sizes stand for "unknown"
        events.warning("the file is cut short", file=str(path), bytes=size)
    for end in range(stated_end, size + 1, 2**32):
        file.seek(end + end % 2)
        head = file.read(8)
        if not head or (re.match(rb"[\w ]{4}", head) and end + 8 + int.from_bytes(head[4:], "little") <= size):
            return size - end
    return 0


def _start_ns(auxi: bytes, rate: int, path: Path) -> int | None:
    """The `auxi` chunk begins with the start time, as a Windows SYSTEMTIME."""
    try:
        year, month, _, day, hour, minute, second, millisecond = struct.unpack_from("<8H", auxi)
        date = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
        # SDRangel leaves the stop time empty, and gives the sample rate for the converter's.
        if not any(auxi[16:32]) and auxi[36:40] == rate.to_bytes(4, "little"):
            date = _from_local(date, path)
    except (struct.error, ValueError, OverflowError, OSError):
        return None
    return (int(date.timestamp()) * 1000 + int(millisecond)) * 10**6


def _from_local(date: datetime, path: Path) -> datetime:
    """SDRangel writes local time in the header and UTC in the file's name, so the two tell its zone."""
    if named := _SDRANGEL_NAME.search(path.name):
        ahead = date - datetime.strptime(f"{named[0]}Z", "%Y-%m-%dT%H_%M_%S%z")
        if abs(ahead) < timedelta(days=1):
            return date - round(ahead / _ZONE_STEP) * _ZONE_STEP
    date = date.replace(tzinfo=None).astimezone()
    events.warning(
        "SDRangel's date is local, and is taken to be in this machine's zone: set TZ if it was another",
        file=str(path),
        zone=date.tzname(),
    )
    return date
