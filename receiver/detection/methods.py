"""Fitting a block: the methods, and what comes before them on the grid and off it."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from receiver.cell import Cell
from receiver.detection import bayes, descent, noise
from receiver.detection.fast import fast_bcd
from receiver.detection.kernels.algebra import Matrix, Reals
from receiver.detection.null import Null
from receiver.detection.offgrid.grid import Grid
from receiver.detection.offgrid.search import MAX_SWEEPS, Search
from receiver.detection.problem import Atoms, Fit
from receiver.detection.quiet import fit_few


class Task(NamedTuple):
    """What a method may use, in units of the noise power."""

    atoms: Atoms
    factor: Matrix
    antennas: int
    nominal: Reals  # each device's known power, or else the edge device's
    start: Fit | None  # a rough fit, where estimating the noise has left one


def _bayes(task: Task) -> Fit:
    fit = bayes.bayes(task.atoms, task.factor, task.antennas, task.nominal)
    if not (np.isfinite(fit.ratio).all() and np.isfinite(fit.x).all()):
        raise FloatingPointError
    return fit


METHODS: dict[str, Callable[[Task], Fit]] = {
    "fast-bcd": lambda task: fast_bcd(task.atoms, task.factor, task.start),
    "bcd": lambda task: descent.bcd(task.atoms, task.factor),
    "cde": lambda task: descent.cde(task.atoms, task.factor),
    "bayes": _bayes,
}


class Solution(NamedTuple):
    """A fitted block. Powers are in units of `noise_power`."""

    fit: Fit
    null: Null
    factor: Matrix  # in the units of `fit.x`
    noise_power: float
    level: float  # the noise in Σ, over `noise_power`. Off the grid it takes in whatever is left unexplained
    places: Reals  # each device's delay, and its frequency in cycles a symbol
    is_astray: bool
    gamma: Callable[[], Reals]  # (devices, whole delays)


class Solver:
    """A cell's method."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self._settings, self.edge = cell, cell.detector, 10 ** (cell.edge_snr_db / 10)
        self.nominal = np.full(cell.devices, self.edge) if cell.levels_db is None else 10 ** (cell.levels_db / 10)
        self.atoms = Atoms(cell.preambles, cell.max_delay, cell.radio.remove_dc)
        self._grid = Grid(cell) if cell.radio.is_off_grid else None

    def solve(self, factor: Matrix, antennas: int, noise_power: float | None) -> Solution:
        solve = partial(self._off_grid, self._grid) if self._grid else self._on_grid
        solution = solve(factor, antennas, noise_power)
        if not (solution.fit.ratio.max() < 1e100 and solution.fit.power.max() < 1e100):
            # Rounding has run away, beside a foreign signal some 100 dB over the noise. More noise holds it.
            return solve(factor, antennas, 1e-6 * float(np.vdot(factor, factor).real))._replace(is_astray=True)
        return solution

    def _on_grid(self, factor: Matrix, antennas: int, noise_power: float | None) -> Solution:
        start, settings = None, self._settings
        if noise_power is None:
            noise_power, start = noise.estimate(self.atoms, factor, antennas, self.edge)
        noise_power = noise.representable(noise_power, factor)
        task = Task(self.atoms, factor / math.sqrt(noise_power), antennas, self.nominal, start)
        few = None
        if settings.method == "fast-bcd" and settings.threshold is None:
            few, matched = fit_few(task.atoms, task.factor, antennas, settings.ceiling)
            fit, diverged = few or fast_bcd(task.atoms, task.factor, start, matched=matched), False
        else:
            fit, diverged = self._apply_method(task)
        places = np.zeros((len(fit.delay), 2))
        places[:, 0], delays = fit.delay, task.atoms.delays
        gamma = partial(_finish, task, few) if few else partial(Fit.gamma, fit._replace(x=np.empty(0)), delays)
        return Solution(fit, Null.of(fit.x, antennas, delays), task.factor, noise_power, 1, places, diverged, gamma)

    def _off_grid(self, grid: Grid, factor: Matrix, antennas: int, given_noise: float | None) -> Solution:
        """The search is `fast-bcd`. Another method then decides anew, with each device at the place found."""
        search = Search(grid, factor, antennas, noise.representable(given_noise or 0, factor))
        fit, null = search.run(self._settings.ceiling)
        noise_power = noise.representable(given_noise or search.noise, factor)
        scaled, level = factor / math.sqrt(search.noise), search.noise / noise_power
        is_astray = fit.sweeps == MAX_SWEEPS or level > 3
        fit = fit._replace(power=fit.power / search.noise)
        if self._settings.method != "fast-bcd":
            atoms = Atoms(grid.shapes.atoms(np.arange(grid.devices), search.places), 0, self.atoms.without_dc)
            fit, diverged = self._apply_method(Task(atoms, scaled, antennas, self.nominal / level, None))
            null, is_astray = search.null_of(fit.x), is_astray or diverged
        fit, latest = fit._replace(power=fit.power * level), self._cell.max_delay
        nearest = fit._replace(delay=search.places[:, 0].round().clip(0, latest).astype(int), x=np.empty(0))
        gamma = partial(Fit.gamma, nearest, latest + 1)
        return Solution(fit, null, scaled, noise_power, level, search.places, is_astray, gamma)

    def _apply_method(self, task: Task) -> tuple[Fit, bool]:
        """Also, whether it diverged and was replaced."""
        try:
            return METHODS[self._settings.method](task), False
        except FloatingPointError:
            return fast_bcd(task.atoms, task.factor), True


def _finish(task: Task, few: Fit) -> Reals:
    return fast_bcd(task.atoms, task.factor, few).gamma(task.atoms.delays)
