"""Where a stream's blocks lie."""

import math
from fractions import Fraction
from typing import Any

from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.framing import matched


class Grid:
    """The cell file's grid, which stays where it is. A subclass moves it by what it sees in the samples."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._origin, self._period = Fraction(cell.offset), cell.exact_period
        self.is_locked = True  # whether the blocks are known to lie on it
        self.behind = self.ahead = matched.margin(cell)  # the samples that are needed before a block, and after it

    def start(self, number: int) -> Fraction:
        """Where this block's first symbol peaks, as an index of the stream."""
        return self._origin + number * self._period

    def first_block_from(self, index: int) -> int:
        """The first block whose first sample is at this index or later."""
        return max(math.ceil((index - self._origin) / self._period), 0)

    def adjust(self, number: int, index: int, samples: NDArray[Any]) -> bool:
        """Called before a block is cut, with the unbroken samples around it, which begin at `index`.

        False asks to be called again for this block, with `ahead` raised.
        """
        return True

    def tuned(self, window: NDArray[Any]) -> NDArray[Any]:
        """The samples of the block just adjusted for, without the frequency offset that its devices share."""
        return window

    def end_stream(self) -> None:
        """The next block will be of another stream."""
