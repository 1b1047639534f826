"""The cell file: the one description that every process shares."""

from receiver.cell.cell import Cell

__all__ = ["Cell"]
