"""Cutting blocks out of a stream, by sample index."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import matched
from receiver.framing.grid import Grid
from receiver.framing.pieces import Arrival, Block, Chunk, Loss, Lost
from receiver.framing.sequence import Sequencer


class Framer:
    """Accounts for every block of a stream, from the first seen to the last, once and in order.

    A block's *window* is its samples and the matched filter's margins. Beyond a stream's own start and end, a
    margin is filled with the samples' mean. A gap in it loses the block.
    """

    def __init__(self, cell: Cell, tap: Callable[[Chunk], None] | None = None, grid: Grid | None = None) -> None:
        """`tap` sees each chunk that is believed, in order. The grid is by default the cell file's."""
        self._grid = grid or Grid(cell)
        self._tap, self._cell, self._margin = tap, cell, matched.margin(cell)
        self._sequencer = Sequencer(round(cell.period))
        self._stream: str | None = None
        self._number = 0  # the first block not yet accounted for
        self._first = 0  # the index of its first sample
        self._parts: list[NDArray[Any]] = []  # the samples around it so far, which end at `_stop`
        self._start = 0  # the index of the stream's first sample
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
                self._stream, self._start, self._stop = chunk.stream, chunk.index, chunk.index
                self._go_to(self._grid.first_block_from(chunk.index - self._cell.block_samples + 1))
                yield from self._lose_blocks_begun_before(chunk.index, chunk.arrival)
            if self._tap:
                self._tap(chunk)
            if chunk.index > self._stop:
                yield from self._cut_the_rest(self._margin)
                yield from self._lose_blocks_begun_before(chunk.index + self._margin, chunk.arrival)
            self._stop, self._arrival = chunk.stop, chunk.arrival
            yield from self._cut(chunk.samples, self._margin, may_wait=True)

    def _cut(self, samples: NDArray[Any], needed_margin: int, may_wait: bool) -> Iterator[Block | Lost]:
        """Take the samples that end at `_stop`, and make each block that has its own and this margin after them."""
        grid, size = self._grid, self._cell.block_samples
        while self._first + size + (grid.ahead if may_wait else needed_margin) <= self._stop:
            if self._parts:
                samples, self._parts = np.concatenate([*self._parts, samples]), []
            held = self._stop - len(samples)
            index = max(self._first - grid.behind, held)
            around = samples[index - held : self._first + size + grid.ahead - held]
            if grid.adjust(self._number, index, around):
                self._go_to(self._number)
                yield self._piece(index, around, needed_margin)
                self._go_to(self._number + 1)
        if (wanted := self._stop - self._first + grid.behind) > 0:
            self._parts.append(samples[-wanted:].copy())  # a source may use its buffer again

    def _cut_the_rest(self, needed_margin: int) -> Iterator[Block | Lost]:
        """No more samples will follow on from those in hand."""
        if self._parts:
            yield from self._cut(self._parts.pop(), needed_margin, may_wait=False)
        self._parts = []

    def _piece(self, index: int, samples: NDArray[Any], needed_margin: int) -> Block | Lost:
        """The next block, from the samples around it, which begin at `index`."""
        cell, grid, margin, first = self._cell, self._grid, self._margin, self._first - index
        start, stop = first - margin, first + cell.block_samples + margin
        arrival = self._arrival.earlier(max(self._stop - index - stop, 0))
        if not grid.is_locked:
            return self._lost(1, "unlocked", arrival)
        if (first if index == self._start else start) < 0 or stop - margin + needed_margin > len(samples):
            return self._lost(1, "incomplete", arrival)  # the grid has just moved it onto a gap
        window = samples[max(start, 0) : stop]
        if margin:  # padded with the mean, so that a DC offset has no step; and by one more, for a start rounded up
            with np.errstate(invalid="ignore"):  # a block that is not finite is reported as such
                window = np.pad(window, [(max(-start, 0), max(stop - len(samples), 0) + 1), (0, 0)], "mean")
        tuned = grid.tuned(window)
        symbols = matched.symbols(
            cell, tuned, margin + grid.start(self._number) % 1, cell.block_length, index + start
        )
        unfiltered = window if margin else None if tuned is window else window.copy()
        assert self._stream is not None
        return Block(self._stream, self._number, symbols, arrival, unfiltered, self._moved())

    def _lost(self, count: int, status: Loss, arrival: Arrival) -> Lost:
        assert self._stream is not None
        return Lost(self._stream, self._number, count, status, arrival, self._moved())

    def _moved(self) -> int:
        return self._first - self._cell.first_sample(self._number)

    def _go_to(self, number: int) -> None:
        self._number, self._first = number, math.floor(self._grid.start(number))

    def _lose_blocks_begun_before(self, index: int, arrival: Arrival) -> Iterator[Lost]:
        first_whole = self._grid.first_block_from(index)
        if self._stream is not None and first_whole > self._number:
            yield self._lost(first_whole - self._number, "incomplete", arrival)
            self._go_to(first_whole)

    def _close(self) -> Iterator[Block | Lost]:
        yield from self._cut_the_rest(0)
        yield from self._lose_blocks_begun_before(self._stop, self._arrival)
        self._grid.end_stream()
        self._stream = None
