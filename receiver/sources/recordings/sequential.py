"""A track in which one antenna's samples follow another's, in the whole file or in each of its frames."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from receiver.errors import UserError
from receiver.sources.recordings.interleaved import Data, Interleaved
from receiver.sources.recordings.recording import PIECE_BYTES, Piece, Track, date_after
from receiver.wire import datatypes


class Segment(NamedTuple):
    data: Data
    offset: int  # of the first antenna's first sample, in bytes
    length: int  # samples of each antenna
    start: int = 0  # in the stream
    is_valid: bool = True  # or its samples are given as NaN, so that its blocks are reported as lost


@dataclass
class Sequential(Track):
    frames: Sequence[Segment]
    datatype: str
    antennas: int
    sample_rate: float | None = None
    time_ns: int | None = None  # of index 0

    @classmethod
    def instead_of(cls, track: Interleaved) -> "Sequential":
        """The same bytes, in the other layout."""
        data, first, row = track.data, track.captures[0], datatypes.sample_bytes(track.datatype) * track.antennas
        if data.size is None or len(track.captures) > 1:
            raise UserError(f"--layout sequential needs a file that holds one capture, which {data.name} is not")
        length, rest = divmod(data.size - first.header_bytes - track.trailing_bytes, row)
        if rest:
            raise UserError(
                f"{data.name} does not divide into {track.antennas} antennas of {track.datatype}, so nothing says"
                " where each begins: check the antennas and the datatype, and that the file is whole"
            )
        with data.open() as file:
            track.check_start(file.read(PIECE_BYTES))
        frame = Segment(data, first.header_bytes, length, first.start)
        time_ns = date_after(first.time_ns, -first.start, track.sample_rate)
        return cls([frame], track.datatype, track.antennas, track.sample_rate, time_ns)

    def pieces(self) -> Generator[Piece, None, None]:
        size = datatypes.sample_bytes(self.datatype)
        step = max(PIECE_BYTES // (size * self.antennas), 1024)
        for number, frame in enumerate(self.frames):
            with frame.data.open() as file:
                for first in range(0, frame.length, step):
                    count, columns = min(step, frame.length - first), []
                    for antenna in range(self.antennas):
                        file.seek(frame.offset + (antenna * frame.length + first) * size)
                        columns.append(datatypes.decode(file.read(count * size), self.datatype, 1))
                    self.share_read = (number + (first + count) / frame.length) / len(self.frames)
                    start = frame.start + first
                    samples = np.hstack(columns) if frame.is_valid else np.hstack(columns) * np.nan
                    yield Piece(start, samples, date_after(self.time_ns, start, self.sample_rate))
