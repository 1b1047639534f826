"""The dictionary of real devices, which are late by any part of a symbol, off frequency, or both."""

import math

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.detection.dictionary.interface import Dictionary, Step
from receiver.detection.dictionary.spread import Spread
from receiver.detection.kernels.atoms import Atoms
from receiver.detection.kernels.scoring import steps
from receiver.detection.kernels.shaping import Shaper
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Extent

# Halfway between two of the screen's points, an atom keeps four fifths of its energy.
_DELAY_SPACING = 0.5  # symbols
_CYCLES_SPACING = 0.5  # cycles a preamble
# A device a little outside its range is still fitted, or it would spread over false alarms.
_SPARE_DELAY = 0.5
_SPARE_CYCLES = 0.1
_LEAST_SURPLUS = 0.1  # Of a ratio over 1. An atom with less has no peak whose curvature could scale a step.


class Continuum(Dictionary):
    """Places anywhere in a range. The points are each frequency, at each part of a symbol, at each whole delay."""

    def __init__(self, cell: Cell) -> None:
        length, most, is_fractional = cell.duration, cell.radio.max_frequency_offset, cell.radio.fractional_delay
        self.max_delay, self.spread = cell.max_delay, Spread(cell)
        spare = np.array([_SPARE_DELAY * is_fractional, min(_SPARE_CYCLES / length, most / 2)])
        self._low, self._high = np.array([0, -most]) - spare, np.array([cell.max_delay, most]) + spare
        self.spacing = np.array([_DELAY_SPACING * is_fractional, _CYCLES_SPACING / length * (most > 0)])
        # An atom's phases are spread evenly over a cycle: along frequency by time, and along delay by frequency.
        self._stride = self.spacing / 2  # the longest step
        self.rates = np.array([1, length]) * math.pi / math.sqrt(3) * (self.spacing > 0)
        spans = tuple(((self._high - self._low) * self.rates).tolist())
        self.extent = Extent(1 if is_fractional else cell.max_delay + 1, spans)

        count = max(math.ceil(2 * most * length / _CYCLES_SPACING - 1e-9), 1)
        self._frequencies = most * ((2 * np.arange(count) + 1) / count - 1)
        self._parts = np.array([-_DELAY_SPACING / 2, _DELAY_SPACING / 2] if is_fractional else [0.0])
        delays = (self._parts[:, None] + np.arange(cell.max_delay + 1)).ravel()
        self.points = np.stack(np.meshgrid(delays, self._frequencies), axis=2).reshape(-1, 2)

    def nearest(self, places: Reals) -> Reals:
        return np.where(self.spacing > 0, places, places.round()).clip(self._low, self._high)

    def refine(self, devices: Integers, places: Reals, covariance: Covariance, held: Integers) -> Step:
        if not len(devices):
            return Step(places, places)
        step = scoring_step(self.derivatives(devices, places), covariance, held, bool(self.spacing.all()))
        residual = covariance.residual
        # All move at once, so each goes only as far as leaves room for the others' moves.
        damping = 1 + len(held) * np.count_nonzero(self.spacing) / (2 * residual.antennas * residual.free_rows)
        change = np.minimum(np.maximum(step.change / damping, self._low - places), self._high - places)
        change = np.minimum(np.maximum(change, -self._stride), self._stride)
        return Step(change, step.gain * (change != 0))


class Shaped(Continuum):
    """An atom is a preamble's pulses, which silence surrounds."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._shaper = Shaper(cell, beyond=math.ceil(np.abs(self.spread.delays).max()))

    def atoms(self, devices: Integers, places: Reals) -> Matrix:
        return np.asarray(self._shaper(devices, places, False)[0])

    def derivatives(self, devices: Integers, places: Reals) -> Matrix:
        return self._shaper(devices, places, True)


class ContinuousDelays(Shaped):
    """The screen has a variant of each preamble for each frequency and part of a symbol."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        every, variants = np.arange(cell.devices), self.points[:: cell.max_delay + 1]
        shaped = np.stack([self.atoms(every, np.tile(each, (cell.devices, 1))) for each in variants], axis=1)
        self.screened = Atoms(shaped[:, :, : cell.length].reshape(-1, 1, cell.length), cell.max_delay)
        self.energy = self.screened.energy.reshape(cell.devices, -1).mean(axis=1)


def scoring_step(shaped: Matrix, covariance: Covariance, held: Integers, is_joint: bool = False) -> Step:
    """Fisher scoring on each atom's ratio. `shaped` is (3, devices, rows): the atoms a, and their derivatives d.

    With the cavity's mean μ, the slope is Re(dᴴWμᴴ) and the curvature is γ·dᴴΣ⁻¹d, both for the part of d that is
    orthogonal to a, and with Σ⁻¹ replaced by its mean eigenvalue. The first atoms are those `held` in Σ. A joint
    step allows for a chirp, in which a delay looks much like a frequency offset.
    """
    residual, count = covariance.residual, len(held)
    means, cavity = np.empty((shaped.shape[1], residual.w.shape[1]), residual.w.dtype), np.empty(shaped.shape[1])
    means[:count], cavity[:count] = covariance.channel[held], covariance.cavity[held]
    if len(outside := shaped[0, count:]):
        cavity[count:] = 1 / (residual.mean_inverse * _energies(outside))
        means[count:] = (outside.conj() @ residual.w) * cavity[count:, None].astype(means.real.dtype)
    surplus = np.maximum(_energies(means) / cavity - 1, _LEAST_SURPLUS)
    change, gain = steps(shaped, (means.conj() @ residual.w.T).astype(np.complex64, copy=False), is_joint)
    curvature = np.maximum(surplus * cavity * residual.mean_inverse, 1e-30)
    return Step(change / curvature[:, None], gain * (surplus / ((1 + surplus) * curvature))[:, None])


def _energies(rows: Matrix) -> Reals:
    parts = rows.view(rows.real.dtype)
    return np.asarray(np.einsum("km,km->k", parts, parts), float)
