"""Where a stream's blocks lie."""

from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.cell.schedule import Schedule
from receiver.framing import matched
from receiver.framing.dc import DcOffset


class Lock(NamedTuple):
    """The state of a grid that follows its stream. A figure is None while it is not known."""

    is_locked: bool = False
    losses: int = 0  # of the lock, so far
    drift_ppm: float | None = None  # by which the radio samples too fast
    frequency_offset_hz: float | None = None  # that the devices share


class Grid:
    """The cell file's grid, which stays where it is. A subclass moves it by what it sees in the samples."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._place(cell.schedule)
        self._dc = DcOffset(cell)
        self.lock: Lock | None = None
        self.behind = self.ahead = matched.margin(cell)  # the samples that are needed before a block, and after it

    @property
    def is_locked(self) -> bool:
        """Whether the blocks are taken to lie on it."""
        return self.lock is None or self.lock.is_locked

    def _place(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._start = lru_cache(2)(schedule.start)  # each block's is asked for often, and fractions are slow

    def start(self, number: int) -> Fraction:
        """Where this block's first symbol peaks, as an index of the stream."""
        return self._start(number)

    def first_block_from(self, index: int) -> int:
        """The first block whose first sample is at this index or later."""
        return self._schedule.first_from(index)

    def adjust(self, number: int, index: int, samples: NDArray[Any]) -> bool:
        """Called before a block is cut, with the unbroken samples around it, which begin at `index`.

        False asks to be called again for this block, with `ahead` raised.
        """
        return True

    def tuned(self, window: NDArray[Any]) -> NDArray[Any]:
        """The samples of the block just adjusted for, as the matched filter needs them.

        With `radio.shift_hz` that is without DC. Otherwise DC stays a constant, which the detector ignores exactly.
        """
        if not (self._cell.radio.shift_hz and self._cell.radio.remove_dc):
            return window
        self._dc.add(window)
        return self._dc.removed_from(window)

    def end_stream(self) -> None:
        """The next block will be of another stream."""
        self._dc = DcOffset(self._cell)
