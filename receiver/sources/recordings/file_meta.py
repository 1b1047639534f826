"""GNU Radio's File Meta Sink: segments of samples, each with a header before it, or in a detached `.hdr` file."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources import pmt
from receiver.sources.pps import TIME_OF_DAY_S
from receiver.sources.recordings import dates, headers
from receiver.sources.recordings.hints import Hints
from receiver.sources.recordings.interleaved import Capture, Interleaved, file_data
from receiver.sources.recordings.raw import datatype_named
from receiver.sources.tags import UNCHECKED_RATE
from receiver.sources.timeline import Stamp
from receiver.wire import datatypes
from receiver.wire.envelope import MalformedError

_FIXED_BYTES = 149  # of a header; a dictionary of other tags follows
_TYPES = {0: "ci8", 1: "ci16_le", 2: "ci32_le", 3: "ci32_le", 5: "cf32_le", 6: "cf64_le"}

events = structlog.get_logger()


class _Segment(NamedTuple):
    header_bytes: int
    data_bytes: int
    item_bytes: int
    datatype: str | None  # None if it is not complex
    rate: float
    seconds: Fraction


def detached_header(path: Path) -> Path | None:
    beside = Path(f"{path}.hdr")
    return beside if headers.format_of_file(beside) == "File Meta Sink" else None


def track(path: Path, cell: Cell, hints: Hints) -> Interleaved:
    """`path` is the data file, or its detached header."""
    if path.suffix == ".hdr" and not (path := path.with_suffix("")).is_file():
        raise UserError(f"{path}.hdr is a detached header, and its data file {path} is missing")
    detached = detached_header(path)
    segments, trailing_bytes = _segments(detached or path, is_attached=not detached)
    first = segments[-1]  # tags that come late change what the first headers say
    if not (name := hints.datatype or first.datatype):
        raise UserError(f"the header of {path} says that it is real-valued: if it is IQ, give its --format")
    datatype = datatype_named(name, "--format")
    antennas, rest = divmod(first.item_bytes, datatypes.sample_bytes(datatype))
    if rest or not antennas:
        raise UserError(
            f"the header of {path} has items of {first.item_bytes} bytes, not {datatype}: give --format"
        )
    rate = hints.rate(first.rate, cell, f"{path}'s")
    captures, position = [], 0
    for segment in segments:
        captures.append(Capture(position, position, 0 if detached else segment.header_bytes))
        position += segment.data_bytes // segment.item_bytes
    stamps = list(_stamps(segments, captures))
    placed = dates.place(captures, stamps, rate, are_dates=stamps[0].seconds > TIME_OF_DAY_S)
    if placed[-1].start > placed[-1].position and not (cell.sample_rate or hints.sample_rate):
        events.warning(f"{UNCHECKED_RATE}: set radio.sample_rate, or pass --sample-rate", rx_rate=rate)
    found = Interleaved(file_data(path), datatype, antennas, placed, trailing_bytes, rate)
    found.start_s, found.on_doubt = stamps[0].seconds, "warn" if hints.datatype else "refuse"
    return found


def _segments(path: Path, is_attached: bool) -> tuple[list[_Segment], int]:
    """The segments, and the bytes that follow the last. A sink that was killed leaves that one's size at 0."""
    segments: list[_Segment] = []
    offset, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if not (segment := _segment(file.read(_FIXED_BYTES))):
                break
            segments.append(segment)
            offset += segment.header_bytes + segment.data_bytes * is_attached
    if not segments:
        raise UserError(f"the File Meta Sink header of {path} is damaged or cut short")
    if offset == size or not segments[-1].data_bytes:
        return segments, 0
    events.warning("the file is cut short or damaged", file=str(path), bytes=min(offset, size))
    return segments, max(size - offset, 0) * is_attached


def _segment(head: bytes) -> _Segment | None:
    try:
        fields: dict[str, Any] = dict(pmt.decode(head))
        segment = _Segment(
            int(fields["strt"]),
            int(fields["bytes"]),
            int(fields["size"]),
            _TYPES.get(fields["type"]) if fields["cplx"] else None,
            float(fields["rx_rate"]),
            sum(map(Fraction, fields["rx_time"]), Fraction(0)),
        )
    except (MalformedError, TypeError, KeyError, ValueError, OverflowError):
        return None
    is_sound = segment.header_bytes >= _FIXED_BYTES and segment.data_bytes >= 0 and segment.item_bytes > 0
    return segment if is_sound else None


def _stamps(segments: list[_Segment], captures: list[Capture]) -> Iterator[Stamp]:
    """The times that came from the radio. The sink repeats the last at any other tag, and counts on when full."""
    last: _Segment | None = None
    for segment, capture in zip(segments, captures, strict=True):
        if segment.data_bytes or segment is segments[-1]:
            samples = float(segment.seconds - last.seconds) * last.rate if last else None
            if not last or (samples and abs(samples - last.data_bytes // last.item_bytes) > 0.01):
                yield Stamp(capture.position, segment.seconds)
            last = segment
