"""KrakenSDR frames, as its Heimdall firmware writes them: a header, then one antenna's samples after another's."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings import headers
from receiver.sources.recordings.hints import Hints
from receiver.sources.recordings.interleaved import Data, file_data
from receiver.sources.recordings.recording import date_after
from receiver.sources.recordings.sequential import Segment, Sequential

_HEADER_BYTES = 1024
_FIELDS = struct.Struct("<4xI20xI24xQI4xQ4xI12xI132xI")
_PADDING_BYTES = 2**18  # zeros, which the firmware's recorder puts after each frame
_DATA = 0  # the other types of frame are for calibration, or empty

events = structlog.get_logger()


class _Header(NamedTuple):
    kind: int
    antennas: int
    sample_rate: int
    length: int
    time_ms: int
    number: int  # the firmware counts its frames
    bits: int
    is_aligned: int  # `delay_sync_flag`: whether the firmware has brought the antennas into step

    @property
    def datatype(self) -> str:
        return "cu8" if self.bits == 8 else "cf32_le"

    @property
    def payload_bytes(self) -> int:
        return self.antennas * self.length * (2 if self.bits == 8 else 8)


def track(paths: Sequence[Path], cell: Cell, hints: Hints) -> Sequential:
    """The frames of all these files, as one stream. A number that is skipped is a gap."""
    files = [found for path in paths if (found := list(_frames(file_data(path))))]
    files.sort(key=lambda found: (found[0][0].time_ms, found[0][0].number))
    every = [each for found in files for each in found]
    if not (wanted := [(header, frame) for header, frame in every if header.kind == _DATA and header.length]):
        raise UserError(f"{paths[0]} holds no whole KrakenSDR data frame: record after the calibration has ended")
    if len({(header.antennas, header.sample_rate, header.datatype) for header, _ in wanted}) > 1:
        raise UserError(f"the KrakenSDR headers of {paths[0]} differ in antennas or sample rate: split the frames")
    first, frames, stop = wanted[0][0], [], 0
    unaligned = sum(not header.is_aligned for header, _ in wanted)
    takes_all = unaligned == len(wanted) or bool(hints.skew)
    if unaligned and not hints.skew:
        events.warning(
            "the KrakenSDR had not aligned its antennas in some frames, whose blocks are invalid"
            if not takes_all
            else "the KrakenSDR had not aligned its antennas: `covrx align` measures the --skew that mends that",
            frames=unaligned,
        )
    for (last, _), (header, frame) in zip([wanted[0], *wanted], wanted, strict=False):
        skipped = max(header.number - last.number - 1, 0)
        is_valid = takes_all or bool(header.is_aligned)
        frames.append(frame._replace(start=stop + skipped * header.length, is_valid=is_valid))
        stop = frames[-1].start + header.length
    if any(header.kind != _DATA and first.number < header.number < wanted[-1][0].number for header, _ in every):
        events.warning("the KrakenSDR calibrated during the recording, so later blocks may be off their grid")
    rate = hints.rate(first.sample_rate, cell, f"{paths[0]}'s", rounding=1)
    time_ns = date_after(first.time_ms * 10**6 or None, -first.length, rate)  # a stamp marks its frame's end
    return Sequential(frames, first.datatype, first.antennas, rate, time_ns)


def _frames(data: Data) -> Iterator[tuple[_Header, Segment]]:
    offset, size = 0, data.size or 0
    with data.open() as file:
        while offset < size:
            file.seek(offset)
            head = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
            header, start = _Header(*_FIELDS.unpack_from(head)), offset + _HEADER_BYTES
            if headers.format_of(head) != "KrakenSDR" or start + header.payload_bytes > size:
                events.warning("the file is cut short or damaged", file=data.name, bytes=offset)
                return
            yield header, Segment(data, start, header.length)
            offset = _after_zeros(file, start + header.payload_bytes)


def _after_zeros(file: IO[bytes], offset: int) -> int:
    file.seek(offset)
    while (got := file.read(_PADDING_BYTES)) and not got.lstrip(b"\0"):
        offset += len(got)
    return offset + len(got) - len(got.lstrip(b"\0"))
