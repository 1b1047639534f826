"""Cutting blocks out of a stream, by sample index."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import matched
from receiver.framing.pieces import Arrival, Block, Chunk, Lost
from receiver.framing.sequence import Sequencer


class Framer:
    """Accounts for every block of a stream, from the first seen to the last, once and in order.

    A block's *window* is its samples and the matched filter's margins. Beyond a stream's own start and end, a
    margin is taken as silent. A gap in it loses the block.
    """

    def __init__(self, cell: Cell, tap: Callable[[Chunk], None] | None = None) -> None:
        """`tap` sees each chunk that is believed, in order."""
        self._tap, self._cell, self._margin = tap, cell, matched.margin(cell)
        self._sequencer = Sequencer(round(cell.period))
        self._stream: str | None = None
        self._number = 0  # the first block not yet accounted for
        self._parts: list[NDArray[Any]] = []  # its window so far, which ends at `_stop`
        self._stop = 0  # the index after the last sample seen
        self._arrival = Arrival()
        if self._margin:  # so that the first block does not wait for the filter to be made
            matched.symbols(
                cell, np.zeros((cell.block_samples + 2 * self._margin, 1)), self._margin, cell.block_length
            )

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
        antennas = self._cell.antennas
        if chunk.samples.shape[1:] != (antennas,):
            raise UserError(f"the source gives samples of shape {chunk.samples.shape}, not (any, {antennas})")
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
                self._stream, self._stop = chunk.stream, chunk.index
                self._number = self._cell.first_block_from(chunk.index - self._cell.block_samples + 1)
                yield from self._lose_blocks_begun_before(chunk.index, chunk.arrival)
            if self._tap:
                self._tap(chunk)
            if chunk.index > self._stop:
                self._parts = []
                yield from self._lose_blocks_begun_before(chunk.index + self._margin, chunk.arrival)
            self._stop, self._arrival = chunk.stop, chunk.arrival
            yield from self._cut(chunk.samples, self._margin)

    def _cut(self, samples: NDArray[Any], needed_margin: int) -> Iterator[Block]:
        """Take the samples that end at `_stop`, and make each block that has its own and this margin after them."""
        cell = self._cell
        while (first := cell.first_sample(self._number)) + cell.block_samples + needed_margin <= self._stop:
            if self._parts:
                samples, self._parts = np.concatenate([*self._parts, samples]), []
            yield self._block(samples, first - self._stop + len(samples))
            self._number += 1
        if (wanted := self._stop - first + self._margin) > 0:
            self._parts.append(samples[-wanted:].copy())  # a source may use its buffer again

    def _block(self, samples: NDArray[Any], first: int) -> Block:
        """The block whose first sample is at this position."""
        cell, margin = self._cell, self._margin
        start, stop = first - margin, first + cell.block_samples + margin
        window = samples[max(start, 0) : stop]
        arrival = self._arrival.earlier(max(len(samples) - stop, 0))
        if margin:  # padded with the mean, so that a DC offset has no step; and by one more, for a start rounded up
            window = np.pad(window, [(max(-start, 0), max(stop - len(samples), 0) + 1), (0, 0)], "mean")
        symbols = matched.symbols(cell, window, margin + cell.block_start(self._number) % 1, cell.block_length)
        assert self._stream is not None
        return Block(self._stream, self._number, symbols, arrival, window if margin else None)

    def _lose_blocks_begun_before(self, index: int, arrival: Arrival) -> Iterator[Lost]:
        first_whole = self._cell.first_block_from(index)
        if self._stream is not None and first_whole > self._number:
            yield Lost(self._stream, self._number, first_whole - self._number, "incomplete", arrival)
            self._number = first_whole

    def _close(self) -> Iterator[Block | Lost]:
        if self._parts:
            yield from self._cut(self._parts.pop(), 0)
        yield from self._lose_blocks_begun_before(self._stop, self._arrival)
        self._stream, self._parts = None, []
