"""The detector of the service, which is told what earlier blocks said of the noise and of the antennas."""

import math
from typing import Literal, NamedTuple

import numpy as np

from receiver.cell import Cell
from receiver.detection import balance, noise
from receiver.detection.covariance import checked_block
from receiver.detection.detections import Detections
from receiver.detection.detector import Balanced, Detector
from receiver.detection.kernels.algebra import Matrix, Reals
from receiver.detection.offgrid.shapes import Shapes
from receiver.detection.symptoms import Symptom, examine

Scrutiny = Literal["never", "if odd", "always"]  # whether to examine a block, which costs nearly a detection


class Levels(NamedTuple):
    """What blocks say of a stream."""

    noise_power: float | None = None  # None where it is not tracked
    gains: Reals | None = None  # of the antennas; None where they are alike


class Followed(NamedTuple):
    found: Detections
    levels: Levels
    symptoms: set[Symptom] | None  # None where the block was not examined


class FollowingDetector(Detector):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._shapes = Shapes(cell)

    def follow(self, block: Matrix, expected: Levels, scrutiny: Scrutiny) -> Followed:
        """Detect with the `expected` levels unless the block contradicts them, and say what it implies."""
        balanced, found, noise_power = self._with_noise(checked_block(block, self.cell), expected)
        is_odd = balanced.gains is not None or found.saturated or found.foreign
        is_examined = scrutiny == "always" or (scrutiny == "if odd" and is_odd)
        symptoms = examine(self.cell, self._shapes, balanced, found) if is_examined else None
        gains = balanced.gains
        if gains is not None and not np.isin(gains, (0, 1)).all():
            gains = balance.refined(balanced.samples, gains, balanced.solution)
        return Followed(found, Levels(noise_power, gains), symptoms)

    def _with_noise(self, block: Matrix, expected: Levels) -> tuple[Balanced, Detections, float | None]:
        cell = self.cell
        is_tracked = cell.noise_power is None and not cell.radio.is_off_grid  # a search finds it along the way
        if is_tracked and expected.noise_power is not None:
            balanced = self._balance(block, expected.noise_power, expected.gains)
            found, solution = self._declare(balanced.solution), balanced.solution
            scale, deviation = noise.refit(
                self._solver.atoms, solution.factor, solution.fit, solution.null.antennas
            )
            if abs(math.log(scale)) < 4 * deviation + 0.05 and not found.saturated:
                return balanced, found, found.noise_power * scale
        balanced = self._balance(block, cell.noise_power, expected.gains)
        found = self._declare(balanced.solution)
        return balanced, found, found.noise_power if is_tracked and not found.saturated else None
