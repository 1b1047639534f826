"""What every method is given, and what it returns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.detection.clean.observation import Observation
from receiver.detection.dictionary import Dictionary
from receiver.detection.dictionary.interface import Screen
from receiver.detection.dictionary.weighted import Weighted
from receiver.detection.kernels.belief import Records
from receiver.detection.methods.told import Told
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Residual

LEAST_NOISE = 1e-11  # below this share of a block's energy, float64 cannot tell noise from none


def doubt_of(probability: Reals, residual: Residual, stakes: Reals | float = 1.0) -> float:
    """The standard deviation of the number of active devices, over the root of the room that the block has left."""
    return math.sqrt(
        abs(float((stakes * probability) @ (1 - probability))) / math.sqrt(residual.rows * residual.free_rows)
    )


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
    told: Told
    noise_power: float | None  # per symbol, in the stream's units. None where it is to be estimated
    earlier: "Fit | None" = None  # of the same block before its last cleaning, from which a method may start

    def seeing(self, observation: Observation, earlier: "Fit | None" = None) -> "Task":
        """The same for this observation, with the atoms and what is told as it sees them."""
        plain = self.dictionary.plain
        dictionary = Weighted(plain, observation.weights) if observation.weights else plain
        return Task(self.cell, dictionary, observation, self.told.through(observation), self.noise_power, earlier)

    def screen(self) -> Screen:
        return self.dictionary.screen_of(self.told.records, self.told.favour)

    def stakes(self, cavities: Reals, noise: float) -> Reals | float:
        """A device that is known to be faint is always in doubt, but takes little of the block either way.

        Its part is β² for β = γ/(γ + c), here over that of a device at the edge.
        """
        if not (snr := self.told.records["snr"]).any():
            return 1.0
        edge, floors = 10 ** (self.cell.edge_snr_db / 10), cavities / (self.told.noise_power or noise)
        snr = np.where(snr > 0, np.minimum(snr, edge), edge)
        return np.asarray((snr * (edge + floors) / (edge * (snr + floors))) ** 2)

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
    cavity: Reals  # (devices,): 1/q there, which is the noise through which its channel is seen
    alignment: Reals  # (devices,): the squared cosine between its channel and the one that was told, or NaN
    evidence: Reals  # (devices,): the log-likelihood ratio of active to silent
    probability: Reals  # (devices,): of being active
    channels: Matrix  # (devices, columns of F); 0 for a device that was only screened
    usual_cavity: float  # that one more device would have
    residual: Residual
    noise: float  # the noise power in Σ
    solve: Callable[[Matrix], Matrix]  # multiplies columns by Σ⁻¹, in units of the noise
    others: Others
    is_propagated: bool  # its ratios are those of cavities, for which the null law is exact
    witness: "Fit | None" = None  # a search of the same block, under whose law a device must pass as well
    unsearched: Integers = Screen.unsearched  # the strangers whose turn it was not
    stakes: Reals | float = 1.0  # (devices,): for how much a doubt about each counts

    @classmethod
    def of(
        cls,
        roster: Records,
        power: Reals,
        channels: Matrix,
        residual: Residual,
        noise: float,
        solve: Callable[[Matrix], Matrix],
        others: Others,
        is_propagated: bool,
    ) -> "Fit":
        """From a roster that has been weighed."""
        names = "place", "ratio", "cavity", "alignment", "evidence", "probability"
        places, ratio, cavity, alignment, evidence, probability = (roster[name].copy() for name in names)
        # The screen's cavities are only a mean over all the block's rows, of which the atoms do not fill the ends.
        tried = cavity[roster["is_tried"] > 0]
        usual = float(tried.sum() + cavity.sum() / len(cavity)) / (len(tried) + 1)
        return cls(
            power,
            places,
            ratio,
            cavity,
            alignment,
            evidence,
            probability,
            channels,
            usual,
            residual,
            noise,
            solve,
            others,
            is_propagated,
        )

    @property
    def doubt(self) -> float:
        return doubt_of(self.probability, self.residual, self.stakes)

    def checked(self) -> "Fit":
        if not (self.ratio.max() < 1e100 and self.power.max() < 1e100 * self.noise):
            raise FloatingPointError
        if np.isnan(self.probability).any():  # which would spoil a stream's steered threshold for good
            raise FloatingPointError
        return self

    def likely(self, dictionary: Dictionary, chance: float) -> Integers:
        """The devices whose ratio a silent one reaches with less than this chance."""
        height = dictionary.extent.height(chance, self.residual.antennas, self.residual.excess)
        return np.flatnonzero((self.power > 0) & (self.ratio > height * max(self.residual.mean, 1)))
