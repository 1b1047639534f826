"""Block coordinate descent over continuous places.

In each sweep a device is offered one new atom: a step from its own place, or the best point of the coarse grid. The
block update of the on-grid descents then keeps whichever is better.

A search gives every silent device something to fit, so only those that stand out are let into Σ. The noise level
starts at the block's whole power and falls as they explain it, which brings the strong ones in first.
"""

import math

import numpy as np
from numpy.typing import NDArray

from receiver.detection.inverse import enlist, is_full, new_inverse, rebuild
from receiver.detection.kernels.algebra import PADDING, Integers, Matrix, Reals, energy, set_row
from receiver.detection.kernels.jit import kernel
from receiver.detection.null import Null
from receiver.detection.offgrid.grid import Grid
from receiver.detection.problem import Fit
from receiver.detection.screen import in_precision
from receiver.detection.visit import Estimate, visit_batch

MAX_SWEEPS = 30
_TOLERANCE = 0.3  # far above the paper's δ, yet under a tenth of what noise alone lets the places gain
_SETTLING_BELOW = 3.0  # once a sweep gains less, the bar goes up and the screen becomes exact
_EARLY_CHANCE, _LATE_CHANCE = 0.6, 0.02  # that a silent device passes the bar
_ENTERING_SHARE, _HELD_SHARE = 0.5, 1.1  # the most devices for each row of a block


class Search:
    """One block's search. Powers and `noise` are in the units of `factor`, and `x` in units of `noise`."""

    def __init__(self, grid: Grid, factor: Matrix, antennas: int, least_noise: float) -> None:
        self._grid, self._factor, self._antennas = grid, factor, antennas
        self._least_noise = least_noise
        self.noise = max(float(np.vdot(factor, factor).real) / len(factor), least_noise)
        self.power, self.ratio = np.zeros(grid.devices), np.ones(grid.devices)
        self.places, self._tails = np.zeros((grid.devices, 2)), np.zeros(len(grid.tails))
        self._sweep(np.zeros(0, np.int64), self.places, np.zeros(grid.devices, bool))

    def run(self, false_alarm: float) -> tuple[Fit, Null]:
        """Afterwards a silent device has the place and the ratio of its best point on the grid."""
        gained, is_settling, sweeps = math.inf, False, 0
        while True:
            null = self.null_of(self.x)
            scale = max(null.noise_scale, 0.15, self._least_noise / self.noise)
            is_settling = is_settling or (gained < _SETTLING_BELOW and scale > 0.6)
            if is_settling:  # phantoms lower the mean, and must not lower their own bar with it
                null = null._replace(mean=max(null.mean, 1.0))
            chance = max(_LATE_CHANCE, 2 * false_alarm) if is_settling else _EARLY_CHANCE
            bar = null.mean + 0.85 * (null.line(chance) - null.mean)  # the grid loses a little
            coarse, best = self._grid.screen(in_precision(self.x, np.complex64), exact=is_settling)
            silent = self.power == 0
            is_done = gained < _TOLERANCE and abs(math.log(scale)) < 0.1
            if sweeps == MAX_SWEEPS or (is_done and not (coarse[silent] > null.line(chance / 2)).any()):
                self.places[silent], self.ratio[silent] = best[silent], coarse[silent]
                return Fit(self.power, np.zeros(len(silent), np.int64), self.ratio, self.x, sweeps), null

            entering = self._entering(np.where(silent, coarse, 0), bar)
            away = (np.abs(best - self.places) > 1.2 * self._grid.step + 1e-9).any(axis=1)
            jumping = ~silent & away & (coarse > np.maximum(0.6 * self.ratio, bar))
            offers, offered = self._steps()
            for devices in (jumping, entering):
                offers[devices], offered[devices] = best[devices], True
            self.power[(self.ratio < bar) & ~jumping] = 0
            self.noise *= scale
            gained = self._sweep(np.concatenate([np.flatnonzero(self.power), entering]), offers, offered)
            # What a likely phantom gains by entering is no reason to go on.
            faint = self.ratio[entering][self.ratio[entering] < null.line(chance / 2)].clip(1)
            gained, sweeps = gained - float(np.sum(faint - 1 - np.log(faint))), sweeps + 1

    def null_of(self, x: Matrix) -> Null:
        """With the mean raised by the share of the free noise that fitted places and phantoms have taken."""
        null, held = Null.of(x, self._antennas, self._grid.delays, self._grid.spans), self.ratio[self.power > 0]
        taken = len(held) * len(null.spans) / (2 * self._antennas) + np.sum(held[held < null.line(1e-3)] - 1) / 2
        return null._replace(mean=null.mean * (1 + float(taken) * null.squares / null.trace**2))

    def _entering(self, ratio: Reals, bar: float) -> Integers:
        rows, passing = len(self._factor), np.flatnonzero(ratio > bar)
        room = min(_ENTERING_SHARE * rows, _HELD_SHARE * rows - int(np.count_nonzero(self.power)))
        return passing[np.argsort(-ratio[passing])][: max(round(room), 3)]

    def _steps(self) -> tuple[Reals, NDArray[np.bool_]]:
        """Each device's next place, and whether it is worth a try."""
        grid, held = self._grid, np.flatnonzero(self.power)
        offers, offered = self.places.copy(), np.zeros(grid.devices, bool)
        if len(held):
            step = grid.shapes.step(held, self.places[held], self.power[held] / self.noise, self.x)
            offers[held] = (offers[held] + step.change.clip(-grid.step / 2, grid.step / 2)).clip(
                grid.low, grid.high
            )
            offered[held] = step.gain @ (grid.step > 0) > _TOLERANCE / (20 * len(held))
        return offers, offered

    def _sweep(self, devices: Integers, offers: Reals, offered: NDArray[np.bool_]) -> float:
        """Visit these devices in order, and then the neighbouring blocks' tails. Returns what f gained."""
        grid, count = self._grid, len(devices)
        pairs = np.stack([self.places[devices], offers[devices]], axis=1)
        gamma = np.zeros((count + len(self._tails), 2))
        gamma[:, 0] = np.concatenate([self.power[devices], self._tails]) / self.noise
        # With no device, two rows that go unused: an empty array is of another type, and would be compiled anew.
        shaped = (devices.repeat(2), pairs.reshape(-1, 2)) if count else (np.zeros(2, np.int64), np.zeros((2, 2)))
        atoms = grid.shapes.atoms(*shaped)
        factor = np.ascontiguousarray(self._factor) / math.sqrt(self.noise)
        ratio, self.x, gained = _visit(atoms, grid.tails, factor, gamma, offered[devices], grid.atoms.without_dc)
        self.power[devices], self._tails = np.split(gamma.max(axis=1) * self.noise, [count])
        self.places[devices], self.ratio[devices] = (
            pairs[np.arange(count), gamma[:count].argmax(axis=1)],
            ratio[:count],
        )
        return gained


@kernel
def _visit(
    pairs: Matrix, tails: Integers, factor: Matrix, gamma: Reals, offered: NDArray[np.bool_], without_dc: bool
) -> tuple[Reals, Matrix, float]:
    """`pairs` has two rows a device: its own atom, and its offer. A tail's atom is one row of the block."""
    count, devices, rows = len(gamma), len(offered), len(factor)
    atoms = np.zeros((count, 2, rows + PADDING), pairs.dtype)[:, :, :rows]
    estimate = Estimate(gamma, np.ones(count), np.ones(count))
    for n in range(devices):
        set_row(atoms[n], 0, 1.0, pairs, 2 * n)
        set_row(atoms[n], 1, 1.0, pairs, 2 * n + 1)
        estimate.energy[n] = energy(pairs, 2 * n, 0)
    for t in range(len(tails)):
        atoms[devices + t, 0, tails[t]] = 1
    inverse, gained = new_inverse(factor, 2, without_dc), 0.0
    rebuild(inverse, atoms, factor, gamma)
    for n in range(count):
        if gamma[n, 0] > 0 or n >= devices:
            enlist(inverse, atoms, n, 0)
        if n < devices and offered[n]:
            enlist(inverse, atoms, n, 1)
        if is_full(inverse) or n == count - 1:
            gained += visit_batch(inverse, estimate, True, 0.0, 1.0)
    return estimate.ratio, inverse.x, gained
