"""The interface between a cell's waveforms and the methods that fit them."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels import screen
from receiver.detection.kernels.atoms import Atoms
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Extent, Residual


class Step(NamedTuple):
    """A move of some devices, each as (devices, 2): along delay, and along frequency."""

    change: Reals
    gain: Reals  # by how much it is expected to lower the objective


class Dictionary(ABC):
    """A *place* is a delay in symbols and a frequency offset in cycles a symbol. An *atom* is a device's waveform
    at one place, a vector over the block's rows. The screen tries each device at the same places, its `points`.
    """

    points: Reals  # (points, 2)
    spacing: Reals  # (2,): between neighbouring points, along each continuous axis; 0 along the others
    extent: Extent
    energy: Reals  # (devices,): ‖s‖² of each device's atoms
    screened: Atoms  # every device at every point

    @property
    def is_finite(self) -> bool:
        """Whether the points are all the places that there are."""
        return not self.spacing.any()

    @abstractmethod
    def atoms(self, devices: Integers, places: Reals) -> Matrix:
        """Each of these devices at its place, (devices, rows)."""

    @abstractmethod
    def derivatives(self, devices: Integers, places: Reals) -> Matrix:
        """(3, devices, rows): those atoms, and their derivatives by delay and by frequency."""

    @abstractmethod
    def refine(self, devices: Integers, places: Reals, covariance: Covariance, held: Integers) -> Step:
        """A step towards better places, for devices whose atoms are those numbered `held` in `covariance`."""

    def screen(self, residual: Residual, inverse: Matrix | None = None) -> Reals:
        """The ratio r = ‖sᴴW‖²/q of every device at every point, (devices, points).

        Without Σ⁻¹, q = sᴴΣ⁻¹s is taken as its mean, ‖s‖²·tr(Σ⁻¹)/rows. That is right to about 1/√(free rows).
        """
        layout, devices = self.screened.layout(), len(self.energy)
        p = screen.energies(layout, np.ascontiguousarray(residual.w, np.complex64)).reshape(devices, -1)
        rough = self.energy[:, None] * residual.mean_inverse
        if inverse is None:
            return p / rough
        q = screen.forms(layout, np.ascontiguousarray(inverse, np.complex64))
        return p / np.maximum(q.reshape(devices, -1), 1e-3 * rough)

    def best(self, residual: Residual, inverse: Matrix | None = None) -> tuple[Reals, Reals]:
        """Each device's largest ratio in the screen, (devices,), and the point that has it, (devices, 2)."""
        ratio = self.screen(residual, inverse)
        best = ratio.argmax(axis=1)
        return ratio[np.arange(len(best)), best], self.points[best]
