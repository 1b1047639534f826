"""The detector: from a block to the devices that it declares."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.cell import Cell
from receiver.detection import bayes, descent, noise, rules
from receiver.detection.covariance import block_factor, covariance_factor
from receiver.detection.detections import Detections
from receiver.detection.fast import fast_bcd
from receiver.detection.kernels.algebra import Matrix, Reals
from receiver.detection.null import Null
from receiver.detection.problem import Atoms, Fit
from receiver.detection.quiet import fit_few
from receiver.errors import UserError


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


class Detector:
    """Finds the active devices of a cell, and their delays. One detector can serve many threads.

    Keywords override the cell's `[detector]` table. A mistake raises `ValueError`.
    """

    def __init__(
        self,
        cell: Cell,
        *,
        method: str | None = None,
        threshold: float | None = None,
        false_alarm: float | None = None,
    ) -> None:
        given = {"method": method, "threshold": threshold, "false_alarm": false_alarm}
        overrides = {key: value for key, value in given.items() if value is not None}
        self.cell = cell.replace(detector=overrides) if overrides else cell
        self._atoms = Atoms(cell.preambles, cell.max_delay)
        self._edge = 10 ** (cell.edge_snr_db / 10)
        self._nominal = np.full(cell.devices, self._edge) if cell.levels_db is None else 10 ** (cell.levels_db / 10)

    def detect(self, block: ArrayLike, *, noise_power: float | None = None) -> Detections:
        """Detect in a complex (length + max_delay, antennas) block.

        `noise_power` is per symbol, in the block's units, and overrides the cell's. With neither, it is estimated.
        """
        return self._detect(self._factor(block), noise_power)[0]

    def detect_covariance(self, sample_covariance: ArrayLike, *, noise_power: float | None = None) -> Detections:
        """Detect from a block's sample covariance, `block @ block.conj().T / antennas`."""
        return self._detect(covariance_factor(sample_covariance, self.cell.block_length), noise_power)[0]

    def _factor(self, block: ArrayLike) -> Matrix:
        return block_factor(block, self.cell.block_length, self.cell.antennas)

    def _detect(self, factor: Matrix, noise_power: float | None) -> tuple[Detections, Task, Fit]:
        cell, settings = self.cell, self.cell.detector
        power, start = cell.noise_power if noise_power is None else float(noise_power), None
        if power is None:
            power, start = noise.estimate(self._atoms, factor, cell.antennas, self._edge)
        if not 0 < power < math.inf:
            raise UserError(f"noise_power must be positive and finite, not {power}")
        energy = float(np.vdot(factor, factor).real)
        power = min(max(power, noise.LEAST_NOISE * energy), energy / noise.LEAST_NOISE)
        task = Task(self._atoms, factor / math.sqrt(power), cell.antennas, self._nominal, start)

        few, diverged = None, False
        if settings.method == "fast-bcd" and settings.threshold is None:
            few = fit_few(task.atoms, task.factor, cell.antennas, settings.ceiling)
        try:
            fit = few or METHODS[settings.method](task)
        except FloatingPointError:
            fit, diverged = fast_bcd(task.atoms, task.factor), True

        null = Null.of(fit.x, cell.antennas, task.atoms.delays)
        margins, saturated = rules.ceiling(fit, task.factor, null, self._nominal, settings.ceiling)
        if settings.threshold is not None:
            margins = rules.power_margins(fit.power, settings.threshold * self._edge)
        devices = np.flatnonzero(margins >= 0)
        ratio = np.maximum(fit.ratio[devices], 1)
        found = Detections(
            devices,
            fit.delay[devices],
            10 * np.log10(fit.power[devices]),
            cell.antennas * (ratio - 1 - np.log(ratio)),
            None if fit.probability is None else np.minimum(fit.probability[devices], 1),
            power,
            saturated or diverged,
            margins,
            fit.delay,
            partial(_finish, task, fit, power)
            if few
            else partial(np.multiply, fit.gamma(task.atoms.delays), power),
        )
        return found, task, fit


def _finish(task: Task, few: Fit, noise_power: float) -> Reals:
    return fast_bcd(task.atoms, task.factor, few).gamma(task.atoms.delays) * noise_power


class TrackingDetector(Detector):
    """A detector for the service, which knows what earlier blocks said of the noise."""

    def follow(self, block: Matrix, expected: float | None) -> tuple[Detections, float | None]:
        """Detect with the `expected` noise power unless the block contradicts it, and say what it implies."""
        factor = self._factor(block)
        if self.cell.noise_power is not None:
            return self._detect(factor, None)[0], None
        if expected is not None:
            found, task, fit = self._detect(factor, expected)
            scale, deviation = noise.refit(task.atoms, task.factor, fit, task.antennas)
            if abs(math.log(scale)) < 4 * deviation + 0.05 and not found.saturated:
                return found, found.noise_power * scale
        found = self._detect(factor, None)[0]
        return found, None if found.saturated else found.noise_power
