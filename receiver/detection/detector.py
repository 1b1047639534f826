"""The detector: from a block to the devices that it declares."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from receiver.cell import Cell
from receiver.detection import descent
from receiver.detection.covariance import block_factor, covariance_factor
from receiver.detection.kernels.algebra import Integers, Matrix, Reals
from receiver.detection.problem import Atoms, Fit
from receiver.detection.rules import power_margins
from receiver.errors import UserError

METHODS: dict[str, Callable[[Atoms, Matrix], Fit]] = {"bcd": descent.bcd, "cde": descent.cde}
PAPER_THRESHOLDS = {"bcd": 0.12, "cde": 0.1}

# Below this share of a block's energy, float64 cannot tell noise from none.
_LEAST_NOISE = 1e-13


@dataclass(frozen=True, eq=False)
class Detections:
    """What one block holds. The first four arrays run over the declared devices, in ascending order."""

    devices: Integers
    delays: Integers  # symbols
    snr_db: Reals  # per symbol and antenna
    scores: Reals  # log-likelihood ratios, active to silent
    gamma: Reals  # (devices, max_delay + 1): every power, before any threshold, in the stream's units
    noise_power: float
    margins: Reals  # (devices,): how far each lies above the rule's line, in natural logs. Declared from 0 up


class Detector:
    """Finds the active devices of a cell, and their delays. One detector can serve many threads.

    Keywords override the cell's `[detector]` table. A mistake raises `ValueError`.
    """

    def __init__(self, cell: Cell, *, method: str | None = None, threshold: float | None = None) -> None:
        given = {"method": method, "threshold": threshold}
        overrides = {key: value for key, value in given.items() if value is not None}
        self.cell = cell.replace(detector=overrides) if overrides else cell
        self._atoms = Atoms(cell.preambles, cell.max_delay)

    def detect(self, block: ArrayLike, *, noise_power: float | None = None) -> Detections:
        """Detect in a complex (length + max_delay, antennas) block.

        `noise_power` is per symbol, in the block's units, and overrides the cell's.
        """
        return self._detect(block_factor(block, self.cell.block_length, self.cell.antennas), noise_power)

    def detect_covariance(self, sample_covariance: ArrayLike, *, noise_power: float | None = None) -> Detections:
        """Detect from a block's sample covariance, `block @ block.conj().T / antennas`."""
        return self._detect(covariance_factor(sample_covariance, self.cell.block_length), noise_power)

    def _detect(self, factor: Matrix, noise_power: float | None) -> Detections:
        cell, settings = self.cell, self.cell.detector
        noise = cell.noise_power if noise_power is None else float(noise_power)
        if not 0 < noise < math.inf:
            raise UserError(f"noise_power must be positive and finite, not {noise}")
        noise = max(noise, _LEAST_NOISE * float(np.vdot(factor, factor).real))
        fit = METHODS[settings.method](self._atoms, factor / math.sqrt(noise))

        share = PAPER_THRESHOLDS[settings.method] if settings.threshold is None else settings.threshold
        margins = power_margins(fit.power, share * 10 ** (cell.edge_snr_db / 10))
        devices = np.flatnonzero(margins >= 0)
        gamma = np.zeros((cell.devices, cell.max_delay + 1))
        gamma[np.arange(cell.devices), fit.delay] = fit.power * noise
        ratio = np.maximum(fit.ratio[devices], 1)
        scores = cell.antennas * (ratio - 1 - np.log(ratio))
        return Detections(
            devices, fit.delay[devices], 10 * np.log10(fit.power[devices]), scores, gamma, noise, margins
        )
