"""Cutting blocks out of a stream, by sample index."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing.pieces import Arrival, Block, Chunk, Lost
from receiver.framing.sequence import Sequencer


class Framer:
    """Accounts for every block of a stream, from the first seen to the last, once and in order."""

    def __init__(self, cell: Cell, tap: Callable[[Chunk], None] | None = None) -> None:
        """`tap` sees each chunk that is believed, in order."""
        self._tap, self._antennas = tap, cell.antennas
        self._length, self._period, self._offset = cell.block_length, cell.period, cell.offset
        self._sequencer = Sequencer(cell.period)
        self._stream: str | None = None
        self._number = 0  # the first block not yet accounted for
        self._parts: list[NDArray[Any]] = []  # its samples so far
        self._filled = 0
        self._stop = 0  # the index after the last sample seen
        self._arrival = Arrival()

    @property
    def ignored_chunks(self) -> int:
        """Chunks that were repeats, or had a wild index."""
        return self._sequencer.ignored

    @property
    def has_ended(self) -> bool:
        """Whether the last chunk ended the current stream."""
        return self._sequencer.has_ended

    def push(self, chunk: Chunk) -> list[Block | Lost]:
        """The blocks that this chunk completes, or shows to be lost."""
        if chunk.samples.shape[1:] != (self._antennas,):
            raise UserError(f"the source gives samples of shape {chunk.samples.shape}, not (any, {self._antennas})")
        pieces = list(self._cut_all(self._sequencer.push(chunk)))
        return pieces + self.finish() if self.has_ended else pieces

    def idle(self) -> list[Block | Lost]:
        """Call when the source has gone quiet, to release a chunk that is held after a gap."""
        return list(self._cut_all(self._sequencer.settle()))

    def finish(self) -> list[Block | Lost]:
        """End the stream. A block that has begun is lost."""
        return [*self.idle(), *self._close()]

    def _cut_all(self, chunks: Iterable[Chunk]) -> Iterator[Block | Lost]:
        for chunk in chunks:
            if chunk.stream != self._stream:
                yield from self._close()
                self._stream = chunk.stream
                self._number = max(0, (chunk.index - self._offset - self._length) // self._period + 1)
            if self._tap:
                self._tap(chunk)
            self._stop, self._arrival = chunk.stop, chunk.arrival
            yield from self._cut(chunk)

    def _cut(self, chunk: Chunk) -> Iterator[Block | Lost]:
        if chunk.index > self._wanted():
            yield from self._lose_blocks_begun_before(chunk.index)
        while (wanted := self._wanted()) < chunk.stop:
            part = chunk.samples[wanted - chunk.index :][: self._length - self._filled]
            self._filled += len(part)
            if self._filled < self._length:
                self._parts.append(part.copy())  # a source may use its buffer again
                return
            arrival = chunk.arrival.earlier(chunk.stop - wanted - len(part))
            yield Block(chunk.stream, self._number, np.concatenate([*self._parts, part]), arrival)
            self._number, self._parts, self._filled = self._number + 1, [], 0

    def _wanted(self) -> int:
        return self._offset + self._number * self._period + self._filled

    def _lose_blocks_begun_before(self, index: int) -> Iterator[Lost]:
        first_whole = -((self._offset - index) // self._period)
        if self._stream is not None and first_whole > self._number:
            yield Lost(self._stream, self._number, first_whole - self._number, "incomplete", self._arrival)
            self._number, self._parts, self._filled = first_whole, [], 0

    def _close(self) -> Iterator[Lost]:
        yield from self._lose_blocks_begun_before(self._stop)
        self._stream = None
