"""What a device can look like in a block: its atoms, a screen of them all, and the way to a better one."""

from collections.abc import Callable

import numpy as np

from receiver.arrays import Reals
from receiver.cell import Cell
from receiver.detection.dictionary.continuous import ContinuousDelays
from receiver.detection.dictionary.cyclic import CyclicDelays
from receiver.detection.dictionary.interface import Dictionary
from receiver.detection.dictionary.whole import WholeDelays
from receiver.detection.dictionary.wide import WideOffsets

__all__ = ["Dictionary", "dictionary_of", "is_scanned", "left_by_dc_removal"]

_MOST_CYCLES = 8  # a preamble, up to which every frequency is screened exactly, as a crowded block needs
_CONSTANT = 0.5  # The share of a preamble's energy in its mean from which removing DC costs it 3 dB.
_LEAST_LEFT = 0.01  # A smaller share is lost in the rounding of single precision beside the DC.


def is_scanned(cell: Cell) -> bool:
    """Whether it has too many frequencies to screen one by one."""
    is_wide = cell.radio.rows_per_symbol > 1 or cell.radio.max_frequency_offset * cell.length > _MOST_CYCLES
    return is_wide and not cell.cycle.cyclic


def dictionary_of(cell: Cell) -> Dictionary:
    dictionary = _kind(cell)(cell)
    dictionary.energy = dictionary.energy * left_by_dc_removal(cell)  # or the screen would pass over such a device
    return dictionary


def left_by_dc_removal(cell: Cell) -> Reals:
    """The share of each preamble's energy. It counts as 1 unless the preamble is largely constant."""
    shares = np.abs(cell.preambles.mean(axis=1)) ** 2 / np.mean(np.abs(cell.preambles) ** 2, axis=1)
    left = np.maximum(1 - shares * cell.duration / cell.block_length, _LEAST_LEFT)
    return np.where(cell.radio.remove_dc & (shares > _CONSTANT), left, 1)


def _kind(cell: Cell) -> Callable[[Cell], Dictionary]:
    if cell.cycle.cyclic:
        return CyclicDelays
    if is_scanned(cell):
        return WideOffsets
    return ContinuousDelays if cell.radio.is_continuous else WholeDelays
