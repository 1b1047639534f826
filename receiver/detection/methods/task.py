"""What every method is given, and what it returns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.detection.clean.observation import Observation
from receiver.detection.dictionary import Dictionary
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Residual

LEAST_NOISE = 1e-11  # below this share of a block's energy, float64 cannot tell noise from none


class Others(NamedTuple):
    """The terms γ·aaᴴ of Σ that are no device's own atom: the fitted background, and devices' components."""

    atoms: Matrix  # (terms, rows)
    power: Reals  # (terms,)
    spread_power: Reals | float = 0.0  # (devices,): what each device's components add to its power
    spread_delay: Reals | float = 0.0  # (devices,): from each device's place to its power-weighted mean delay
    holders: Integers | int = -1  # (terms,): the device whose component each is, or -1


class Task(NamedTuple):
    """One block to fit."""

    cell: Cell
    dictionary: Dictionary
    observation: Observation
    noise_power: float | None  # per symbol, in the stream's units. None where it is to be estimated
    earlier: "Fit | None" = None  # of the same block before its last cleaning, from which a method may start

    @property
    def nominal_snr(self) -> Reals:
        """(devices,): each device's known power over the noise, or else the edge device's."""
        known = self.cell.levels_db
        return 10 ** ((np.full(self.cell.devices, self.cell.edge_snr_db) if known is None else known) / 10)

    def representable(self, noise_power: float) -> float:
        """The nearest noise power that float64 can hold beside this block."""
        energy = self.observation.energy
        return min(max(noise_power, LEAST_NOISE * energy), energy / LEAST_NOISE)

    def background(self, noise: float, others: Others) -> Others:
        """The removed background, and then `others`, with their powers over `noise`.

        What was projected out of the block has a power far above all else, so that Σ⁻¹ is blind to it.
        """
        seen = self.observation
        strong = [30 * (1 + seen.energy / (noise * len(seen.factor)))] * len(seen.removed)
        atoms = np.concatenate([seen.removed, others.atoms], dtype=np.complex64)
        return Others(atoms, np.concatenate([strong, others.power / noise]))

    def covariance(self, fit: "Fit", devices: Integers) -> Covariance:
        """Σ with only these devices of a fit. Their atoms are its last."""
        background, seen = self.background(fit.noise, fit.others), self.observation
        atoms = np.concatenate([background.atoms, self.dictionary.atoms(devices, fit.places[devices])])
        power = np.concatenate([background.power, fit.power[devices] / fit.noise])
        whole = Covariance.of(atoms, power, seen.factor / math.sqrt(fit.noise), seen.antennas)
        return self.dictionary.among_atoms(whole)


class Fit(NamedTuple):
    """For each device, its one hypothesis. Powers are per symbol and antenna, in the stream's units."""

    power: Reals  # (devices,): γ. A device without power is never declared
    places: Reals  # (devices, 2): delay in symbols, and frequency in cycles a symbol
    ratio: Reals  # (devices,): r = p/q at that place, with the device out of Σ
    residual: Residual
    noise: float  # the noise power in Σ
    solve: Callable[[Matrix], Matrix]  # multiplies columns by Σ⁻¹, in units of the noise
    others: Others
    kind: str  # the row of the calibration table that says how these ratios depart from the null law
    is_crowded: bool = False  # the method could not tell the devices apart from the noise
    effort: float = 0.0  # the share of its allowed iterations that the method took to settle
    refinements: int = 0  # of the places, by the method's own results
    probability: Reals | None = None  # (devices,): of being active, where the method has a prior
    gamma: Callable[[], Reals] | None = None  # gives (devices, whole delays), where `power` is not the method's γ

    def checked(self) -> "Fit":
        if not (self.ratio.max() < 1e100 and self.power.max() < 1e100 * self.noise):
            raise FloatingPointError
        return self

    def by_delay(self, max_delay: int) -> Reals:
        """(devices, max_delay + 1), with each device's power at its nearest whole delay."""
        gamma, power = np.zeros((len(self.power), max_delay + 1)), self.power + self.others.spread_power
        gamma[np.arange(len(gamma)), self.places[:, 0].round().clip(0, max_delay).astype(int)] = power
        return gamma

    def likely(self, dictionary: Dictionary, chance: float) -> Integers:
        """The devices whose ratio a silent one reaches with less than this chance."""
        height = dictionary.extent.height(chance, self.residual.antennas, self.residual.excess)
        return np.flatnonzero((self.power > 0) & (self.ratio > height * max(self.residual.mean, 1)))

    def screened(self, dictionary: Dictionary) -> "Fit":
        """With each device that has no power at its best point, and with its ratio there."""
        (best, places), is_silent = dictionary.best(self.residual), self.power == 0
        return self._replace(
            places=np.where(is_silent[:, None], places, self.places), ratio=np.where(is_silent, best, self.ratio)
        )
