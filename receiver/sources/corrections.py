"""Mending what a front-end got wrong: I and Q swapped, and antennas that start apart."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources.source import Source, Wrapper

_MOST_HELD_BYTES = 2**30


class Correction:
    """Takes a stream's chunks in turn. Sample i of antenna m moves to the index i + skew[m]."""

    def __init__(self, antennas: int, swap_iq: bool = False, skew: Sequence[int] = ()) -> None:
        if skew and len(skew) != antennas:
            raise UserError(f"--skew needs a number for each of the cell's {antennas} antennas, not {len(skew)}")
        if skew and max(skew) < 0:
            raise UserError("--skew counts from one of the antennas: give that one 0")
        self._swaps, self._skew = swap_iq, list(skew or [0])
        self.has_skew = any(skew)
        self.is_needed = swap_iq or self.has_skew
        if 8 * antennas * (spread := max(self._skew) - min(self._skew)) > _MOST_HELD_BYTES:
            raise UserError(f"--skew would hold {spread:,} samples in memory: cut the files' starts instead")
        self._held: list[NDArray[Any]] = []  # each antenna's samples that the others have not reached
        self._due: tuple[str, int] | None = None  # the stream and the index of a chunk that would follow on
        self._next = 0  # the index of the first held samples

    def apply(self, chunk: Chunk) -> Chunk:
        if self._swaps:
            swapped = np.empty_like(chunk.samples)
            swapped.real, swapped.imag = chunk.samples.imag, chunk.samples.real
            chunk = replace(chunk, samples=swapped)
        return self._in_step(chunk) if self.has_skew else chunk

    def _in_step(self, chunk: Chunk) -> Chunk:
        """The samples that every antenna has. At a start or after a gap, that is none for as long as the spread."""
        if self._due != (chunk.stream, chunk.index):
            self._held = [np.empty(0, chunk.samples.dtype) for _ in self._skew]
            self._next = chunk.index + max(self._skew)
        self._due = chunk.stream, chunk.stop
        for antenna, skew in enumerate(self._skew):
            early = max(self._next - chunk.index - skew, 0)
            self._held[antenna] = np.concatenate([self._held[antenna], chunk.samples[early:, antenna]])
        count = min(map(len, self._held))
        samples = np.column_stack([held[:count] for held in self._held])
        self._held, self._next = [held[count:] for held in self._held], self._next + count
        return replace(chunk, index=self._next - count, samples=samples)


class Corrected(Wrapper):
    """A live source, behind a correction."""

    def __init__(self, source: Source, correction: Correction) -> None:
        super().__init__(source)
        self._correction = correction

    def read(self) -> Chunk | None:
        chunk = self._source.read()
        return chunk and self._correction.apply(chunk)

    def close(self) -> None:
        self._source.close()
