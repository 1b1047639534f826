"""The detector of the service, which is told what earlier blocks said of the stream and its devices."""

import math
from typing import Literal, NamedTuple

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.detection.clean.observation import observe
from receiver.detection.clean.revision import better_gains
from receiver.detection.decide.diagnosis import Symptom, examine
from receiver.detection.detector import PreambleDetector, Solved
from receiver.detection.prior import Prior

Scrutiny = Literal["never", "if odd", "always"]  # whether to examine a block, which costs a part of a detection


class StreamState(NamedTuple):
    """What blocks say of a stream."""

    noise_power: float | None = None  # None where it is not tracked
    gains: Reals | None = None  # of the antennas; None where they are alike
    shift: float = 0.0  # of the threshold, in natural logs
    decoys: Reals | None = None  # one block's margins of its decoys over the shifted threshold, where they steer it
    prior: Prior | None = None  # of the devices
    is_young: bool = False  # too few of the stream's blocks have been seen to know its noise and its antennas
    is_site: bool = False  # of a network, which needs to know of every device and not only the declared


class Tracked(NamedTuple):
    solved: Solved
    state: StreamState
    symptoms: set[Symptom] | None  # None where the block was not examined


class TrackedDetector(PreambleDetector):
    def track(self, block: Matrix, expected: StreamState, scrutiny: Scrutiny) -> Tracked:
        """Detect with the `expected` state unless the block contradicts it, and say what it implies."""
        solved, noise_power = self._with_noise(block, expected)
        task, fit, verdict, found = solved
        gains = task.observation.gains
        is_odd = gains is not None or found.saturated or found.foreign
        is_examined = scrutiny == "always" or (scrutiny == "if odd" and is_odd)
        if gains is not None and not np.isin(gains, (0, 1)).all():
            gains = better_gains(task.observation, fit.residual)
        is_steered = len(self.cell.decoys) and self.cell.detector.threshold is None
        state = StreamState(
            noise_power, gains, expected.shift, verdict.plain_margins[self.cell.decoys] if is_steered else None
        )
        return Tracked(solved, state, examine(task, fit, found) if is_examined else None)

    def _with_noise(self, block: Matrix, expected: StreamState) -> tuple[Solved, float | None]:
        observation = observe(block, self.cell, expected.gains)
        is_tracked = self.cell.noise_power is None
        if is_tracked and expected.noise_power is not None:
            _, fit, _, found = solved = self.solve(
                observation, expected.noise_power, expected.prior, expected.shift
            )
            implied = fit.noise * max(fit.residual.noise_scale, 0.05)
            deviation = (fit.residual.antennas * fit.residual.free_rows) ** -0.5
            if abs(math.log(implied / found.noise_power)) < 4 * deviation + 0.05:
                return solved, None if found.saturated else implied
        solved = self.solve(observation, self.cell.noise_power, expected.prior, expected.shift)
        return solved, solved.found.noise_power if is_tracked and not solved.found.saturated else None
