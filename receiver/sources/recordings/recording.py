"""A recording as a source: its tracks, side by side."""

import lzma
import tarfile
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import structlog
from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Arrival, Chunk
from receiver.sources.corrections import Correction
from receiver.sources.source import Source

READ_ERRORS = (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
PIECE_BYTES = 2**18
_LAST_DATE_NS = 2 * 10**20  # in the year 8307

events = structlog.get_logger()


class Piece(NamedTuple):
    """Consecutive samples of a track."""

    start: int  # the first one's index in the stream
    samples: NDArray[Any]
    time_ns: int | None = None  # when the first was captured


def date_after(time_ns: int | None, samples: int, rate: float | None) -> int | None:
    """The date so many samples later. None if it is unknown, or if no calendar reaches the next piece's end."""
    if time_ns is None or not rate or abs(time_ns) + (abs(samples) + PIECE_BYTES) * 1e9 / rate > _LAST_DATE_NS:
        return None
    return time_ns + round(samples * 1e9 / rate) if time_ns >= 0 else None


class Track(ABC):
    """One file's antennas."""

    antennas: int
    sample_rate: float | None = None
    share_read: float | None = None
    start_s: Fraction | None = None  # when index 0 was taken, if the file tells that to the sample

    @abstractmethod
    def pieces(self) -> Generator[Piece | None, None, None]:
        """In rising order. None while a pipe has nothing yet."""


class Recording(Source):
    """Delivers the samples that all tracks have."""

    live = False

    def __init__(self, name: str, tracks: Sequence[Track], cell: Cell, correction: Correction) -> None:
        self.tracks, self.correction, self._name, self._cell = tracks, correction, name, cell
        self.has_grid = not cell.settings.frame.follow  # whether the cell says where its blocks lie
        self._readers = [track.pieces() for track in tracks]
        self._heads: list[Piece | None] = [None] * len(tracks)
        self._stop = self._samples = 0
        rate = tracks[0].sample_rate or cell.sample_rate
        self._sample_ns = 1e9 / rate if rate else 0.0
        if rate and not correction.has_skew:
            _warn_of_skew(tracks, rate)

    @property
    def share_read(self) -> float | None:
        return self.tracks[0].share_read

    def read(self) -> Chunk | None:
        chunk = self._read()
        chunk = chunk and self.correction.apply(chunk)
        return chunk if chunk and (chunk.end or len(chunk.samples)) else None

    def _read(self) -> Chunk | None:
        try:
            heads = [self._head(i) for i in range(len(self.tracks))]
        except StopIteration:
            return self._end()
        except READ_ERRORS as error:
            raise UserError(f"cannot read {self._name}: {error}") from None
        pieces = [head for head in heads if head]
        if len(pieces) < len(heads):
            return None
        start = max(piece.start for piece in pieces)
        self._stop = max(start, min(piece.start + len(piece.samples) for piece in pieces))
        self._heads = [piece if piece.start + len(piece.samples) > self._stop else None for piece in pieces]
        if self._stop == start:
            return None
        samples = np.hstack([piece.samples[start - piece.start : self._stop - piece.start] for piece in pieces])
        cell, is_late = self._cell, start and not self._samples and self.has_grid
        if is_late and start != cell.first_sample(cell.first_block_from(start)):
            events.warning(
                "the recording starts late in its stream, from whose start blocks are counted", index=start
            )
        self._samples += len(samples)
        arrival, first = Arrival(), pieces[0]
        if first.time_ns is not None:
            time_ns = first.time_ns + round((self._stop - 1 - first.start) * self._sample_ns)
            arrival = replace(arrival, time_ns=time_ns, sample_ns=self._sample_ns)
        return Chunk(self._name, start, samples, arrival=arrival)

    def _head(self, i: int) -> Piece | None:
        self._heads[i] = self._heads[i] or next(self._readers[i])
        return self._heads[i]

    def _end(self) -> Chunk:
        cell = self._cell
        first_cut = cell.first_block_from(self._stop - cell.block_samples + 1)
        if not self._samples:
            raise UserError(f"{self._name} holds no samples")
        if any(head or next(reader, None) for head, reader in zip(self._heads, self._readers, strict=True)):
            events.warning("the antennas' files differ in length, so the shortest one ends the recording")
        if self.has_grid and self._stop < cell.offset + cell.block_samples:
            events.warning("the recording ends before its first block does", samples=self._stop)
        elif self.has_grid and first_cut < cell.first_block_from(self._stop):
            events.warning("the recording is cut short inside a block", samples=self._stop)
        return Chunk(self._name, self._stop, np.empty((0, cell.antennas), np.complex64), end=True)

    def close(self) -> None:
        for reader in self._readers:
            reader.close()


def _warn_of_skew(tracks: Sequence[Track], rate: float) -> None:
    """Each file's time may come from a clock of its own, so the user decides whether to believe them."""
    starts = [track.start_s for track in tracks for _ in range(track.antennas) if track.start_s is not None]
    skew = [round(float(start - min(starts)) * rate) for start in starts]
    if any(skew) and len(skew) == sum(track.antennas for track in tracks):
        events.warning(
            "the files' timestamps say that the antennas start apart: if their clocks agree, add this --skew;"
            " `covrx align` measures it from the samples",
            skew=",".join(map(str, skew)),
        )
