"""One row's trial: how far under the required SNR 99% of the occasions are still detected."""

import heapq
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.air.scene import Scene, Truth
from emulator.air.waveform import Samples, add_overlap, gaussian
from emulator.prach.requirements import MOST_MISSED, Row
from receiver.detector import Detector
from receiver.framing import matched

_STEP_DB = 0.1
_LEAST, _MOST = -200, 60  # steps of margin


class Outcome(NamedTuple):
    margin_db: float
    with_others: int  # occasions that also declared a preamble that was not sent
    on_noise: int  # occasions of noise alone that declared anything


def measure(row: Row, occasions: int, seed: int) -> Outcome:
    """Each occasion keeps its channel and noise at every SNR, and so has a margin of its own.

    The row's margin is the first percentile of those. So an occasion is tried once, at that percentile so far, and
    its own margin is searched for only if it fails there.
    """
    scene, with_others, on_noise = row.scene(seed), 0, 0
    detector = Detector(scene.cell)
    worst = [-_MOST] * (math.floor(MOST_MISSED * occasions) + 1)  # a heap of the least margins, negated
    with threadpool_limits(1):
        for number in range(occasions):
            occasion, bound = Occasion.draw(row, scene, number), -worst[0]
            is_found, has_others = occasion.result(detector, row.snr_db - bound * _STEP_DB)
            with_others += has_others
            on_noise += len(detector.detect(occasion.noise).devices) > 0
            if not is_found:
                heapq.heapreplace(worst, -last_passed(partial(occasion.passes, detector, row.snr_db), bound))
    return Outcome(round(-worst[0] * _STEP_DB, 1), with_others, on_noise)


class Occasion(NamedTuple):
    """Behind the front-end, which is linear."""

    signal: Samples  # at 0 dB
    noise: Samples
    truth: Truth
    delay: float

    @classmethod
    def draw(cls, row: Row, scene: Scene, number: int) -> "Occasion":
        cell, rng = scene.cell, np.random.default_rng([scene.seed, number, *str(row).encode()])
        truth, delay = row.sent(scene, number, rng)
        margin = matched.margin(cell)
        noise = gaussian(rng, cell.block_samples + 2 * margin, cell.antennas)
        signal = np.zeros_like(noise)
        add_overlap(signal, 0, *scene.signal(truth, margin))
        signal, noise = (matched.symbols(cell, each, margin, cell.block_length) for each in (signal, noise))
        return cls(signal, noise, truth, delay)

    def block(self, snr_db: float) -> Samples:
        return np.asarray(self.signal * 10 ** (snr_db / 20) + self.noise)

    def result(self, detector: Detector, snr_db: float) -> tuple[bool, bool]:
        """Whether the preamble is declared with the right timing, and whether any other is declared."""
        found = detector.detect(self.block(snr_db))
        is_sent = found.devices == self.truth.devices[0]
        is_timely = np.abs(found.delays - self.delay) <= self.truth.right_within
        return bool((is_sent & is_timely).any()), not is_sent.all()

    def passes(self, detector: Detector, required_db: float, steps: int) -> bool:
        return self.result(detector, required_db - steps * _STEP_DB)[0]


def last_passed(passes: Callable[[int], bool], failed: int) -> int:
    """The largest margin that passes, in steps, below one that has failed: by ever longer strides, then halves."""
    stride = 4
    while (passed := max(failed - stride, _LEAST)) > _LEAST and not passes(passed):
        failed, stride = passed, 2 * stride
    while failed - passed > 1:
        middle = (passed + failed) // 2
        passed, failed = (middle, failed) if passes(middle) else (passed, middle)
    return passed
