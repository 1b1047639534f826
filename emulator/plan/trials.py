"""A worker's jobs: a design's packet loss by importance sampling, and the time that its receiver takes.

Most lost packets are those in a deep fade. So each trial is a block with at least one device, whose fade is drawn
from the density q(u) ∝ 1/(u + loss) over its quantile u. A block of K devices then weighs K/Σq(uₖ). In a crowd that
is about 1, and in a quiet cell a few hundred trials measure a loss of 1 in 1,000.
"""

import math
import time
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from emulator.air.propagation import Propagation, Samples
from emulator.air.scene import Scene
from emulator.air.waveform import TAIL
from emulator.plan.needs import Design, Needs
from emulator.scoring import count_packets, payloads_of
from emulator.stream.emit import chunks
from receiver import Detector, read
from receiver.service.learning.learner import Learner
from receiver.service.workers.warming import warm

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread any run of trials evenly over the fades.
_ROUGH_DEVICES = 30  # A rough trial has these, and four for each active one.
_SEARCH_NATS = 9  # The evidence that a device needs is about this, and the logarithm of the number of devices.
_TIMED_BLOCKS = 40
_TIMED_PACKETS = 300  # In a crowd, fewer blocks hold this many, and time the receiver well enough.


@dataclass(frozen=True)
class _Faded(Propagation):
    """Rayleigh fading, in which one device's power over the antennas is at this quantile of its law."""

    quantile: float = 0.5

    def fading(self, rng: np.random.Generator, count: int, antennas: int) -> Samples:
        rows = super().fading(rng, count, antennas)
        row = rows[rng.integers(count)]
        row *= math.sqrt(special.gammaincinv(antennas, self.quantile)) / np.linalg.norm(row)
        return rows


def density(quantile: float, loss: float) -> float:
    return 1 / ((quantile + loss) * math.log1p(1 / loss))


@lru_cache(4)
def _detector(needs: Needs, design: Design, is_rough: bool) -> Detector:
    """Most of a detection goes to silent devices, so a rough trial has few of them.

    That lowers the evidence that a device needs, and its preamble is shortened to match.
    """
    cell = needs.cell(design)
    if is_rough and (devices := round(_ROUGH_DEVICES + 4 * needs.load(design))) < needs.devices:
        length = design.length * (_SEARCH_NATS + math.log(devices)) / (_SEARCH_NATS + math.log(needs.devices))
        length = max(round(length), min(design.length, round(3 * needs.load(design))))  # a crowd needs its rows
        cell = cell.replace(preambles={"devices": devices, "length": length}, detector={"decoys": 0})
    apart = (cell.block_length + 2 * TAIL + 1) * cell.radio.samples_per_symbol  # so that no neighbour is drawn
    return Detector(cell.replace(frame={"period": apart}))


def losses(needs: Needs, design: Design, is_rough: bool, seed: int, numbers: range) -> list[float]:
    """A number for each trial. Their mean is the share of packets lost, with every device at the edge."""
    detector, chance, found = _detector(needs, design, is_rough), min(needs.load(design) / needs.devices, 1), []
    cell = detector.cell
    first = np.random.default_rng(seed).random()
    with threadpool_limits(1):
        for number in numbers:
            active = 1 + int(np.random.default_rng([seed, number, 9]).binomial(needs.devices - 1, chance))
            quantile = needs.loss * ((1 + 1 / needs.loss) ** ((first + number * _GOLDEN) % 1) - 1)
            block, truth = Scene(cell, active, seed, False, _Faded(quantile=quantile)).draw(number)
            assert truth.channels is not None
            gains = np.sum(np.abs(truth.channels) ** 2, axis=1) / 10 ** (truth.snr_db / 10)
            total = sum(density(each, needs.loss) for each in special.gammainc(cell.antennas, gains).tolist())
            found.append(count_packets(truth, payloads_of(detector.detect(block)) or {}).lost / total)
    return found


def cores_needed(needs: Needs, design: Design, seed: int) -> float:
    """The time to filter, detect and decode a stream at its usual load, over the time that the stream lasts."""
    cell, load = needs.cell(design), min(needs.load(design), needs.devices)
    blocks = max(round(min(_TIMED_BLOCKS, _TIMED_PACKETS / load)), 3)
    stream = np.concatenate([each.samples for each in chunks(Scene(cell, load, seed, True), "plan", blocks)])
    with threadpool_limits(1):
        warm(cell, lambda: None)
        learner, pieces = Learner(cell), read(stream.astype(np.complex64), cell)
        learner.detect(next(pieces))  # the first builds tables
        started = time.thread_time()
        count = len([learner.detect(block) for block in pieces])
    return (time.thread_time() - started) / (count * needs.period_s(design))
