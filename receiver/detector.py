"""The detector that users and the service hold: a block's preambles are detected, and then its packets decoded."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell
from receiver.detection.clean.block import checked_block
from receiver.detection.clean.observation import observe, observe_covariance
from receiver.detection.decide.diagnosis import Symptom
from receiver.detection.detections import Detections
from receiver.detection.detector import Solved
from receiver.detection.methods.own import OwnMethod
from receiver.detection.prior import Prior
from receiver.detection.tracked import Scrutiny, StreamState, TrackedDetector
from receiver.errors import UserError
from receiver.memory import Sightings
from receiver.packets.decoder import PacketDecoder


class Detector:
    """Finds the active devices of a cell, their delays and any payloads. One detector can serve many threads.

    Keywords override the cell's `[detector]` table. `method` is a registered name, or your own function of a
    `Problem`. A mistake raises `ValueError`.
    """

    def __init__(
        self,
        cell: Cell,
        *,
        method: str | OwnMethod | None = None,
        threshold: float | None = None,
        false_alarm: float | None = None,
    ) -> None:
        given = {"method": None if callable(method) else method, "threshold": threshold, "false_alarm": false_alarm}
        overrides = {key: value for key, value in given.items() if value is not None}
        self.cell = cell.replace(detector=overrides) if overrides else cell
        self._preambles = TrackedDetector(self.cell.preamble_part(), method if callable(method) else None)
        self._packets = PacketDecoder(self.cell) if self.cell.packet else None

    def detect(
        self, block: ArrayLike, *, noise_power: float | None = None, prior: Prior | None = None
    ) -> Detections:
        """Detect in a complex (cell.block_rows, antennas) block. That is one row a symbol, unless offsets are wide.

        `noise_power` is per symbol, in the block's units, and overrides the cell's. With neither, it is estimated.
        `prior` is what you believe of the devices.
        """
        whole, preambles = self._split(block)
        solved = self._preambles.solve(observe(preambles, self._preambles.cell), self._noise(noise_power), prior)
        return self._with_packets(whole, solved, prior)

    def detect_covariance(
        self, sample_covariance: ArrayLike, *, noise_power: float | None = None, prior: Prior | None = None
    ) -> Detections:
        """Detect from a block's sample covariance, `block @ block.conj().T / antennas`. Antennas count as alike."""
        if self._packets:
            raise UserError("packets cannot be decoded from a covariance: pass the block itself to detect")
        observation = observe_covariance(sample_covariance, self.cell)
        return self._preambles.solve(observation, self._noise(noise_power), prior).found

    def _noise(self, given: float | None) -> float | None:
        if given is None:
            return self.cell.noise_power
        number = np.asarray(given)
        if number.size != 1 or number.dtype.kind not in "iuf" or not 0 < number.item() < math.inf:
            raise UserError(f"noise_power must be one positive, finite, real number, not {given!r:.40}")
        return float(number.item())

    def _split(self, block: ArrayLike) -> tuple[Matrix, Matrix]:
        """The whole block, and its preambles' rows. The first stage checks a block that has no others."""
        whole = checked_block(block, self.cell) if self._packets else np.asarray(block)
        return whole, whole[: self._preambles.cell.block_rows] if self._packets else whole

    def _with_packets(self, block: Matrix, solved: Solved, prior: Prior | None) -> Detections:
        if not self._packets:
            return solved.found
        again = partial(self._preambles.solve, noise_power=solved.task.noise_power, prior=prior, cleans=False)
        return self._packets.decode(block, solved, again)


class Weighed(NamedTuple):
    """What a block says of every device, whether or not it is declared."""

    evidence: Reals  # with the seeded decoys' after the devices'
    delays: Reals
    snr_db: Reals
    hz: Reals

    @classmethod
    def of(cls, cell: Cell, solved: Solved, found: Detections) -> "Weighed":
        fit, count = solved.fit, cell.devices
        power = ((fit.ratio - fit.residual.mean) * fit.cavity)[:count]
        snr_db = 10 * np.log10((power / found.noise_power).clip(1e-6))
        hz = fit.places[:count, 1] * cell.radio.symbol_rate
        snr_db[found.devices] = found.snr_db
        if found.frequency_offsets_hz is not None:
            hz[found.devices] = found.frequency_offsets_hz
        return cls(np.append(found.evidence, fit.evidence[count:]), found.best_delays, snr_db, hz)


class Heard(NamedTuple):
    """One block of a stream."""

    found: Detections
    state: StreamState  # what it shows of the stream
    symptoms: set[Symptom] | None  # None where it was not examined
    sightings: Sightings | None  # None where there is no memory to learn from it
    weighed: Weighed | None  # at a site


class StreamDetector(Detector):
    """The service's, which is told what earlier blocks have shown."""

    def track(self, block: Matrix, expected: StreamState, scrutiny: Scrutiny) -> Heard:
        whole, preambles = self._split(block)
        solved, state, symptoms = self._preambles.track(preambles, expected, scrutiny)
        found = self._with_packets(whole, solved, expected.prior)
        teaches = self.cell.detector.memory and not found.numerical_failure
        sighted = np.arange(self.cell.devices) if expected.is_site else None
        sightings = Sightings.of(self.cell, solved, found, sighted) if teaches else None
        weighed = Weighed.of(self.cell, solved, found) if expected.is_site else None
        return Heard(found, state, symptoms, sightings, weighed)
