"""The interface between a cell's waveforms and the methods that fit them."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.clean.levels import Weights, stepped
from receiver.detection.dictionary.correlation import Correlation, is_cheaper
from receiver.detection.dictionary.spread import Spread
from receiver.detection.kernels import screen
from receiver.detection.kernels.atoms import Atoms
from receiver.detection.kernels.belief import DISTRUST, Records
from receiver.detection.kernels.roster import likeliest
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Extent, Residual

_NEAR = 1.2  # of the screen's spacing
_SAMPLED = 64  # The atoms from which the band that they fill is measured.
_FILLED = 0.85  # The share of all frequencies from which that band counts as the whole.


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
    rates: Reals  # (2,): an atom's RMS rate of change along each axis
    extent: Extent
    energy: Reals  # (devices,): ‖s‖² of each device's atoms
    max_delay: int
    spread: Spread
    screened: Atoms  # every device at every point, unless the dictionary has its own `energies` and `forms`

    @property
    def plain(self) -> "Dictionary":
        """The cell's own, without any block's weights."""
        return self

    @cached_property
    def near(self) -> Reals:
        """(2,): the distance along each axis within which a point of the screen shows the same peak as a place."""
        return _NEAR * self.spacing + 1e-9

    @cached_property
    def mean_energy(self) -> float:
        return float(self.energy.mean())

    @abstractmethod
    def atoms(self, devices: Integers, places: Reals) -> Matrix:
        """Each of these devices at its place, (devices, rows)."""

    @abstractmethod
    def derivatives(self, devices: Integers, places: Reals) -> Matrix:
        """(3, devices, rows): those atoms, and their derivatives by delay and by frequency."""

    @abstractmethod
    def refine(self, devices: Integers, places: Reals, covariance: Covariance, held: Integers) -> Step:
        """A step towards better places, for devices of which the first have the atoms `held` in `covariance`."""

    @abstractmethod
    def nearest(self, places: Reals) -> Reals:
        """The nearest places that are searched."""

    def choices(self, found: Reals | None) -> tuple[Atoms, Reals]:
        """A finite set of atoms, and their places (devices, atoms, 2): every point, or the one `found`."""
        if found is None or not self.spacing.any():
            return self.screened, np.broadcast_to(self.points, (len(self.energy), *self.points.shape))
        return Atoms(self.atoms(np.arange(len(found)), found)[:, None], 0), found[:, None]

    def in_window(self, delays: Reals) -> Reals:
        """The nearest delays that the cell allows."""
        return delays.clip(0, self.max_delay)

    def middle_atoms(self) -> Matrix:
        """Every device's, in the middle of its search."""
        middle = self.nearest(self.points.mean(axis=0, keepdims=True))
        return self.atoms(np.arange(len(self.energy)), middle.repeat(len(self.energy), axis=0))

    def among_atoms(self, covariance: Covariance, weights: Weights | None = None) -> Covariance:
        """With the null law measured where the atoms lie: in their band, and under their `weights`."""
        if self._band is not None:
            by_frequency, by_row = weights or Weights.even(len(self._band))
            weights = Weights(by_frequency * self._band, by_row)
        return self._under(covariance, weights)

    @staticmethod
    def _under(covariance: Covariance, weights: Weights | None) -> Covariance:
        if weights is None:
            return covariance
        # Scaled to be as nearly a projection as can be, so that its trace counts the atoms' dimensions.
        weights = weights._replace(by_row=weights.by_row * (weights.mean(2) / weights.mean(4)) ** 0.5)
        return covariance.within(weights.adjoint_times, weights.times, weights.mean(2))

    @cached_property
    def _band(self) -> Reals | None:
        """The atoms' RMS amplitude at each frequency, or None if they fill them all about evenly."""
        chosen = np.random.default_rng(0).integers((len(self.energy), len(self.points)), size=(_SAMPLED, 2))
        spectrum = (np.abs(np.fft.fft(self.atoms(chosen[:, 0], self.points[chosen[:, 1]]))) ** 2).mean(axis=0)
        levels = stepped(spectrum, np.ones(len(spectrum)), len(set(chosen[:, 0])))
        return np.sqrt(levels / levels.max()) if levels.mean() ** 2 < _FILLED * np.mean(levels**2) else None

    def are_echoes(self, devices: Integers, places: Reals, power: Reals) -> NDArray[np.bool_]:
        """Which of these devices may be no more than a path of a stronger one."""
        return np.zeros(len(devices), bool)

    def components(self, devices: Integers, places: Reals) -> Matrix:
        """Of each of these devices around its place, (devices, components, rows)."""
        delays = self.spread.delays
        copies = self.atoms(
            devices.repeat(len(delays)), (places[:, None] + delays[:, None] * [1, 0]).reshape(-1, 2)
        )
        return self.spread.components(copies.reshape(len(devices), len(delays), -1))

    def energies(self, w: Matrix) -> Reals:
        """p = ‖sᴴW‖² of every device at every point, (devices, points)."""
        if is_cheaper(len(w) - self.max_delay, self.max_delay + 1, w.shape[1]):
            return self._correlation.energies(w.T).reshape(len(self.energy), -1)
        p = screen.energies(self.screened.layout(), np.ascontiguousarray(w, np.complex64))
        return p.reshape(len(self.energy), -1)

    def forms(self, inverse: Matrix) -> Reals:
        """q = sᴴΣ⁻¹s of every device at every point, (devices, points)."""
        q = screen.forms(self.screened.layout(), np.ascontiguousarray(inverse, np.complex64))
        return q.reshape(len(self.energy), -1)

    @cached_property
    def _correlation(self) -> Correlation:
        return Correlation(self.screened.layout().columns.T, self.max_delay + 1)

    def screen(self, residual: Residual, inverse: Matrix | None = None, scale: float = 1.0) -> Reals:
        """`scale` times the ratio r = ‖sᴴW‖²/q of every device at every point, (devices, points).

        Without Σ⁻¹, q = sᴴΣ⁻¹s is taken as its mean, ‖s‖²·tr(Σ⁻¹)/rows. That is right to about 1/√(free rows).
        """
        p, rough = self.energies(residual.w), self.energy[:, None] * residual.mean_inverse
        return np.asarray(
            p * (scale / (rough if inverse is None else np.maximum(self.forms(inverse), 1e-3 * rough)))
        )

    def favour(self, told: Records) -> Reals:
        """(devices, points): the log of each point's prior chance. It stands for the places nearest to it."""
        squares = np.zeros((len(told), len(self.points)))
        for axis, points in enumerate(self.points.T):
            beyond = np.abs(points - told["place"][:, axis, None]) - self.spacing[axis] / 2
            squares += (beyond.clip(0) / told["width"][:, axis, None]) ** 2
        near = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
        near /= near.sum(axis=1, keepdims=True)
        return np.asarray(np.log(DISTRUST / near.shape[1] + (1 - DISTRUST) * near))

    def screen_of(self, told: Records, favour: Reals) -> "Screen":
        """For one fit, which is told this of the devices."""
        return Screen(self, favour)


class Screen:
    """One fit's screen, which tries every device at every point."""

    unsearched: Integers = np.zeros(0, np.int64)  # the devices for which it has not had the room to

    def __init__(self, dictionary: Dictionary, favour: Reals) -> None:
        self._dictionary, self._favour = dictionary, favour

    def best(self, residual: Residual, inverse: Matrix | None, scale: float) -> tuple[Reals, Reals]:
        """`scale` times each device's ratio at its likeliest point, and that point. `inverse` is Σ⁻¹."""
        ratio = self._dictionary.screen(residual, inverse, scale)
        return likeliest(ratio, self._favour, self.weight(residual), self._dictionary.points)

    def widen(self, residual: Residual) -> bool:
        """Before a fit ends, try the points that were put off. Returns whether there were any."""
        return False

    def raised(self, places: Reals) -> Reals | float:
        """The factor by which what the last residual holds raises a silent device's ratio at these places."""
        return 1.0

    @staticmethod
    def weight(residual: Residual) -> float:
        """The ratio that is worth one natural log of prior chance."""
        return residual.mean * (1 + residual.excess) / residual.antennas
