"""What a device can look like in a block: its atoms, a screen of them all, and the way to a better one."""

from receiver.cell import Cell
from receiver.detection.dictionary.continuous import ContinuousDelays
from receiver.detection.dictionary.cyclic import CyclicDelays
from receiver.detection.dictionary.interface import Dictionary
from receiver.detection.dictionary.whole import WholeDelays
from receiver.detection.dictionary.wide import WideOffsets

__all__ = ["Dictionary", "dictionary_of"]


def dictionary_of(cell: Cell) -> Dictionary:
    if cell.cycle.cyclic:
        return CyclicDelays(cell)
    if cell.radio.rows_per_symbol > 1:
        return WideOffsets(cell)
    return ContinuousDelays(cell) if cell.radio.is_continuous else WholeDelays(cell)
