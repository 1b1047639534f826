"""A cell's dictionary, as a block sees it whose frequencies and rows have been weighted."""

from copy import copy

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.clean.levels import Weights
from receiver.detection.dictionary.interface import Dictionary, Screen, Step
from receiver.detection.kernels.belief import Records
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Residual


class Weighted(Dictionary):
    """Each atom s becomes Ts, at the same places."""

    def __init__(self, plain: Dictionary, weights: Weights) -> None:
        vars(self).update(vars(plain))
        self._plain, self._weights = plain, weights
        self.energy = (np.abs(self.middle_atoms()) ** 2).sum(axis=1, dtype=float)
        self.mean_energy = float(self.energy.mean())

    @property
    def plain(self) -> Dictionary:
        return self._plain

    def atoms(self, devices: Integers, places: Reals) -> Matrix:
        return self._weights.times(self._plain.atoms(devices, places))

    def derivatives(self, devices: Integers, places: Reals) -> Matrix:
        return self._weights.times(self._plain.derivatives(devices, places))

    def refine(self, devices: Integers, places: Reals, covariance: Covariance, held: Integers) -> Step:
        return type(self._plain).refine(self, devices, places, covariance, held)

    def nearest(self, places: Reals) -> Reals:
        return self._plain.nearest(places)

    def in_window(self, delays: Reals) -> Reals:
        return self._plain.in_window(delays)

    def among_atoms(self, covariance: Covariance, weights: Weights | None = None) -> Covariance:
        return self._plain.among_atoms(covariance, self._weights)

    def screen_of(self, told: Records, favour: Reals) -> Screen:
        screened = copy(self._plain)
        screened.energy = self.energy
        return _WeightedScreen(screened.screen_of(told, favour), self._weights)


class _WeightedScreen(Screen):
    """It needs no new atoms, since (Ts)ᴴW = sᴴ(TᴴW)."""

    def __init__(self, plain: Screen, weights: Weights) -> None:
        self._plain, self._weights = plain, weights

    def best(self, residual: Residual, inverse: Matrix | None, scale: float) -> tuple[Reals, Reals]:
        if inverse is not None:
            inverse = self._weights.adjoint_times(self._weights.adjoint_times(inverse.T).conj().T).T.copy()
        return self._plain.best(self._lifted(residual), inverse, scale)

    def widen(self, residual: Residual) -> bool:
        has_widened, self.unsearched = self._plain.widen(self._lifted(residual)), self._plain.unsearched
        return has_widened

    def raised(self, places: Reals) -> Reals | float:
        return self._plain.raised(places)

    def _lifted(self, residual: Residual) -> Residual:
        w = self._weights.adjoint_times(residual.w.T).T.copy()
        return residual._replace(w=w, gram=w.conj().T @ w)
