"""Noticing that a fixed grid is lost, as when a radio drops samples without a word.

The detector cannot tell: devices that miss their block are silence, and a PRACH that is off the grid is another
preamble on it. So the last few periods are kept, and now and then searched as `frame.follow` would.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from receiver.align.capture import Capture
from receiver.align.finder import Finder, View, can_be_found, finder_of
from receiver.align.loudness import LOUDEST, Loudness, loudest_power
from receiver.cell import Cell
from receiver.framing import Chunk
from receiver.service.health.check import Check

OFF_GRID = (
    "devices are off the block grid, so they are missed or taken for others: frame.offset is wrong, or samples"
    " were lost unreported. Set frame.follow = true, or find frame.offset with `covrx align`"
)
_INTERVAL = 256  # periods between searches
_MOST_KEPT = 32  # periods
_LEAST_KEPT = 5  # periods, of which the first and the last are only margins
_MOST_SAMPLES = 2**23  # that are kept, of all antennas
_MOST_WORK = 3 * 10**9  # multiplications to correlate one block's lags, which take about a second
_WEIGHED = 8  # the last periods in which devices were found
_AGREEING = 3  # of them, whose devices must be off the grid alike
_REST = 50  # times as long as a search took, before the next: so searches take 2% of one core at most


class Sentry(Check):
    """The reading thread calls `hear`. A search runs in a thread of its own, so that it never holds up a radio."""

    def __init__(self, cell: Cell, is_stopped: Callable[[], bool]) -> None:
        super().__init__(cell)
        self._is_stopped = is_stopped
        self._periods = min(int(_MOST_SAMPLES / (cell.period * cell.antennas)), _MOST_KEPT)
        is_small = self._periods >= _LEAST_KEPT and cell.preambles.size * cell.antennas * cell.length < _MOST_WORK
        self._is_on = is_small and can_be_found(cell) and not cell.settings.frame.follow
        self._chunks: deque[Chunk] = deque()  # unbroken, and not yet searched
        self._heard = 0  # samples since the last search
        self._offsets: deque[float] = deque(maxlen=_WEIGHED)  # in samples, and 0 for devices on the grid
        self._pool = ThreadPoolExecutor(1, "sentry")
        self._search: Future[None] | None = None
        self._rested_at = 0.0

    def hear(self, chunk: Chunk) -> None:
        if not (self._is_on and len(chunk.samples)):
            return
        chunks, most = self._chunks, math.ceil(self._periods * self.cell.period)
        if chunks and (chunks[-1].stream, chunks[-1].stop) != (chunk.stream, chunk.index):
            chunks.clear()
        kept = chunk.samples[-most:].copy()  # a source may use its buffer again
        chunks.append(replace(chunk, index=chunk.stop - len(kept), samples=kept))
        while chunk.stop - chunks[0].stop >= most:
            chunks.popleft()
        self._heard += len(chunk.samples)
        is_due = (
            self._heard
            >= (self._periods if any(self._offsets) and not self.holds else _INTERVAL) * self.cell.period
        )
        if is_due and (not self._search or self._search.done()) and time.monotonic() > self._rested_at:
            self._begin_search()

    def finish(self) -> None:
        """The stream's end is searched too, or a short one never would be."""
        if not self.holds:
            self._begin_search()
        if self._search:
            self._search.result()
        self._pool.shutdown()

    def _begin_search(self) -> None:
        chunks = self._chunks
        if chunks and chunks[-1].stop - chunks[0].index >= _LEAST_KEPT * self.cell.period:
            if self._search:
                self._search.result()
            self._search, self._chunks, self._heard = self._pool.submit(self._look, chunks), deque(), 0

    @cached_property
    def _finder(self) -> Finder:
        return finder_of(self.cell)

    def _look(self, chunks: deque[Chunk]) -> None:
        """At the louder periods, of which the newest is enough unless there is doubt."""
        cell, began, index = self.cell, time.thread_time(), chunks[0].index
        capture = Capture.of(cell, np.concatenate([chunk.samples for chunk in chunks]), index)
        first = cell.first_block_from(index + math.ceil(cell.period))
        starts = float(cell.block_start(first) - index) + cell.period * np.arange(capture.periods)
        if not len(starts := starts[starts < len(capture.samples) - cell.period - cell.block_samples]):
            return
        levels = np.array([loudest_power(capture, start, 0) for start in starts])
        is_loud = levels >= np.sqrt(levels.min() * levels.max())
        for tries, start in enumerate(starts[is_loud][::-1][:_WEIGHED], 1):
            if self._is_stopped():
                break
            stretches = Loudness(capture, round(start - cell.period / 2)).stretches(0, self._finder.most_lags)
            middle = self._finder.locate(View(0, capture, start, start), islice(stretches, LOUDEST))
            if middle is not None:
                self._weigh(index + round(middle))
            if (middle is not None or tries >= _AGREEING) and (self.holds or not any(self._offsets)):
                break
        self._rested_at = time.monotonic() + _REST * (time.thread_time() - began)

    def _weigh(self, middle: int) -> None:
        """A period whose devices lie around this index."""
        cell, step = self.cell, self.cell.radio.samples_per_symbol
        start = middle - round(cell.max_delay / 2 * step)
        before = cell.schedule.last_by(start)
        offset = min((float(start - cell.block_start(each)) for each in (before, before + 1)), key=abs)
        is_off = abs(offset) > (cell.max_delay / 2 + 1) * step + 1
        self._offsets.append(offset * is_off)
        apart = (
            (each - offset + cell.period / 2) % cell.period - cell.period / 2 for each in self._offsets if each
        )
        if is_off and sum(abs(each) <= (cell.max_delay + 1) * step for each in apart) >= _AGREEING:
            beyond = offset - math.copysign(cell.max_delay / 2 * step, offset)
            self.warn(OFF_GRID, samples_beyond_window=round(beyond), index=middle)
        elif not any(self._offsets):
            self.clear("devices are on the block grid again")
