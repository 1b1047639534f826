"""The detector: from a block to the devices that it declares."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.cell import Cell
from receiver.detection import balance, rules
from receiver.detection.covariance import block_factor, checked_block, covariance_factor
from receiver.detection.detections import Detections
from receiver.detection.kernels.algebra import Matrix, Reals
from receiver.detection.methods import Solution, Solver
from receiver.errors import UserError

_MOST_BALANCINGS = 3


class Balanced(NamedTuple):
    """A block that is solved with its antennas made alike."""

    solution: Solution
    samples: Matrix  # those that were solved
    gains: Reals | None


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
        self._solver = Solver(self.cell)

    def detect(self, block: ArrayLike, *, noise_power: float | None = None) -> Detections:
        """Detect in a complex (length + max_delay, antennas) block, at one sample a symbol.

        `noise_power` is per symbol, in the block's units, and overrides the cell's. With neither, it is estimated.
        """
        return self._declare(
            self._balance(checked_block(block, self.cell), self._noise(noise_power), None).solution
        )

    def detect_covariance(self, sample_covariance: ArrayLike, *, noise_power: float | None = None) -> Detections:
        """Detect from a block's sample covariance, `block @ block.conj().T / antennas`. Antennas count as alike."""
        factor = covariance_factor(sample_covariance, self.cell.block_length, self.cell.radio.remove_dc)
        return self._declare(self._solver.solve(factor, self.cell.antennas, self._noise(noise_power)))

    def _noise(self, given: float | None) -> float | None:
        if given is not None and not 0 < float(given) < math.inf:
            raise UserError(f"noise_power must be positive and finite, not {given}")
        return self.cell.noise_power if given is None else float(given)

    def _balance(self, block: Matrix, noise_power: float | None, gains: Reals | None) -> Balanced:
        gains = balance.usable(block, gains)
        most = 0 if self.cell.detector.method in ("bcd", "cde") else _MOST_BALANCINGS  # those stay the paper's
        for balancings in range(most + 1):
            samples = balance.apply(block, gains)
            solution = self._solver.solve(block_factor(samples), samples.shape[1], noise_power)
            if balancings == most or not balance.are_unequal(samples, solution):
                break
            gains = balance.refined(samples, gains, solution)
        return Balanced(solution, samples, gains)

    def _declare(self, solution: Solution) -> Detections:
        cell, radio, fit, solver = self.cell, self.cell.radio, solution.fit, self._solver
        verdict = rules.ceiling(fit, solution.factor, solution.null, solver.nominal, cell.detector.ceiling)
        margins = verdict.margins
        if cell.detector.threshold is not None:
            margins = rules.power_margins(fit.power, cell.detector.threshold * solver.edge)
        devices = np.flatnonzero(margins >= 0)
        delays, frequencies = solution.places.T
        delays = delays.clip(0, cell.max_delay) if radio.fractional_delay else delays.astype(np.int64)
        ratio = np.maximum(fit.ratio[devices], 1)
        return Detections(
            devices,
            delays[devices],
            10 * np.log10(fit.power[devices]),
            solution.null.antennas * (ratio - 1 - np.log(ratio)),
            None if fit.probability is None else np.minimum(fit.probability[devices], 1),
            frequencies[devices] * radio.symbol_rate if radio.max_frequency_offset_hz else None,
            solution.noise_power,
            verdict.saturated or solution.is_astray,
            verdict.foreign,
            margins,
            delays,
            partial(_scaled, solution.gamma, solution.noise_power),
        )


def _scaled(gamma: Callable[[], Reals], noise_power: float) -> Reals:
    return gamma() * noise_power
