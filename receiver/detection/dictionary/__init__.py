"""What a device can look like in a block: its atoms, a screen of them all, and the way to a better one."""

from receiver.cell import Cell
from receiver.detection.dictionary.continuous import ContinuousDelays
from receiver.detection.dictionary.cyclic import CyclicDelays
from receiver.detection.dictionary.interface import Dictionary
from receiver.detection.dictionary.whole import WholeDelays
from receiver.detection.dictionary.wide import WideOffsets

__all__ = ["Dictionary", "dictionary_of", "is_scanned"]

_MOST_CYCLES = 8  # a preamble, up to which every frequency is screened exactly, as a crowded block needs


def is_scanned(cell: Cell) -> bool:
    """Whether it has too many frequencies to screen one by one."""
    is_wide = cell.radio.rows_per_symbol > 1 or cell.radio.max_frequency_offset * cell.length > _MOST_CYCLES
    return is_wide and not cell.cycle.cyclic


def dictionary_of(cell: Cell) -> Dictionary:
    if cell.cycle.cyclic:
        return CyclicDelays(cell)
    if is_scanned(cell):
        return WideOffsets(cell)
    return ContinuousDelays(cell) if cell.radio.is_continuous else WholeDelays(cell)
