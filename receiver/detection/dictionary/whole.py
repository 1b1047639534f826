"""The paper's dictionary: delays of whole symbols, and no frequency offset."""

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.detection.dictionary.interface import Dictionary, Step
from receiver.detection.dictionary.spread import Spread
from receiver.detection.kernels.atoms import Atoms
from receiver.detection.kernels.shaping import Shaper
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Extent


class WholeDelays(Dictionary):
    """An atom is the preamble between zeros. The points are all the places that there are."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self.screened = cell, Atoms(cell.preambles[:, None], cell.max_delay)
        self.max_delay, self.spread = cell.max_delay, Spread(cell)
        self.rates = np.zeros(2)
        self.points = np.arange(cell.max_delay + 1.0)[:, None] * [1, 0]
        self.spacing, self.extent, self.energy = np.zeros(2), Extent(cell.max_delay + 1), self.screened.energy

    def atoms(self, devices: Integers, places: Reals) -> Matrix:
        return np.asarray(self.screened.layout().atoms[devices, places[:, 0].astype(int)])

    def derivatives(self, devices: Integers, places: Reals) -> Matrix:
        return Shaper(self._cell, devices)(np.arange(len(devices)), places, True)

    def nearest(self, places: Reals) -> Reals:
        return np.asarray(places.round().clip(0, self.points[-1]))

    def refine(self, devices: Integers, places: Reals, covariance: Covariance, held: Integers) -> Step:
        return Step(still := np.zeros(places.shape), still)


def delayed_preambles(cell: Cell) -> Matrix:
    """Every preamble at every whole delay, (devices, max_delay + 1, length + max_delay)."""
    return np.ascontiguousarray(WholeDelays(cell).screened.layout(np.complex128).atoms)
