"""The places that a device may take, and a coarse grid over them."""

import math

import numpy as np

from receiver.cell import Cell
from receiver.detection.kernels.algebra import Matrix, Reals
from receiver.detection.offgrid.shapes import Shapes
from receiver.detection.problem import Atoms
from receiver.detection.screen import ratios

# The grid's steps. Halfway between two points an atom keeps four fifths of its energy.
_DELAY_STEP = 0.5  # symbols
_CYCLES_STEP = 0.5  # cycles a preamble
# A device a little outside its range is still fitted, or it would spread over phantoms.
_SPARE_DELAY = 0.5
_SPARE_CYCLES = 0.1
_TAIL_ROWS = 3


class Grid:
    """Each preamble has a variant for each frequency and part of a symbol, and whole delays are its shifts."""

    def __init__(self, cell: Cell) -> None:
        radio, length = cell.radio, cell.length
        self.shapes = shapes = Shapes(cell)
        most, is_fractional = radio.max_frequency_offset, radio.fractional_delay
        spare = np.array([_SPARE_DELAY * is_fractional, _SPARE_CYCLES / length * (most > 0)])
        self.low, self.high = np.array([0, -most]) - spare, np.array([cell.max_delay, most]) + spare
        self.step = np.array([_DELAY_STEP * is_fractional, _CYCLES_STEP / length * (most > 0)])  # 0: not searched
        self.delays = 1 if is_fractional else cell.max_delay + 1
        # An atom's phases are spread evenly over a cycle: along frequency by time, and along delay by frequency.
        ranges = ((self.high - self.low) * [is_fractional, length]).tolist()
        self.spans = tuple(each * math.pi / math.sqrt(3) for each in ranges if each)
        # The pulses of the neighbouring blocks reach into these rows.
        rows = np.arange(cell.block_length)
        self.tails = rows[np.minimum(rows, rows[::-1]) < min(_TAIL_ROWS, length // 8) * is_fractional]

        count = max(math.ceil(2 * most * length / _CYCLES_STEP - 1e-9), 1)
        frequencies = most * ((2 * np.arange(count) + 1) / count - 1)
        parts = [-_DELAY_STEP / 2, _DELAY_STEP / 2] if is_fractional else [0.0]
        variants = [(part, frequency) for frequency in frequencies for part in parts]
        self._places = np.array([(d + part, f) for part, f in variants for d in range(cell.max_delay + 1)])
        self.devices, devices = cell.devices, np.arange(cell.devices)
        shaped = [shapes.atoms(devices, np.tile(each, (cell.devices, 1)))[:, :length] for each in variants]
        self.atoms = Atoms(np.stack(shaped, axis=1).reshape(-1, length), cell.max_delay, radio.remove_dc)

    def screen(self, x: Matrix, exact: bool) -> tuple[Reals, Reals]:
        """Each device's largest p/q on the grid, and its place."""
        ratio = ratios(self.atoms, x, exact).reshape(self.devices, -1)
        best = ratio.argmax(axis=1)
        return ratio[np.arange(self.devices), best], self._places[best]
