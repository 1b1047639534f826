"""The block grid of a whole capture: a guess from the correlator, then the probe from block to block."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.align import fit
from receiver.align.bursts import BurstProbe
from receiver.align.capture import Capture
from receiver.align.coarse import USUAL_SEARCH, Correlator, Guess
from receiver.align.fine import FALSE_ALARM, NOTHING, Probe, Sightings
from receiver.align.fit import Measured
from receiver.cell import Cell

_LAGS = 850  # over all the periods that are correlated, unless one has more
_PATIENCE = 24  # blocks around a guess's own, in one of which devices must be seen before all are probed

Progress = Callable[[float, float], None]


@dataclass(frozen=True)
class Alignment:
    start: float  # of the first period's block, in samples from the capture's start
    slack: float  # samples by which it could move either way, and still hold every delay seen
    frequency: Measured  # the devices' mean, in cycles a symbol
    frequency_spread: float  # the furthest that one is from it
    drift: Measured  # samples a period
    detections: int
    blocks: int
    contrast: float


def acquire(
    cell: Cell, samples: NDArray[Any], most_frequency: float = USUAL_SEARCH, on_progress: Progress = lambda *_: None
) -> Alignment | None:
    """Find the grid in complex (any number, antennas) samples, up to `most_frequency` cycles a symbol off tune.

    None if there are no more detections than noise could give.
    """
    if cell.prach:
        return _acquire_bursts(Capture.of(cell, samples), most_frequency, on_progress)
    capture, correlator, probe = Capture.of(cell, samples), Correlator(cell), Probe(cell)
    for blocks in likely_blocks(capture):
        guess = correlator.search(capture, list(blocks * cell.period), correlator.frequencies(most_frequency))
        first = int(np.median(blocks))
        nearest = sorted(range(-1, capture.periods), key=lambda block: abs(block - first))[:_PATIENCE]
        if not is_confirmed(capture, probe, [*blocks, *nearest], guess):
            continue
        seen = _walk(capture, probe, first, guess, on_progress)
        if len(seen) >= 2 + 30 * FALSE_ALARM * cell.devices * capture.periods:
            return _alignment(cell, seen, guess)
    return None


def _acquire_bursts(capture: Capture, most_frequency: float, on_progress: Progress) -> Alignment | None:
    """Most occasions of a PRACH are empty, and other traffic is louder, so each period is searched in turn."""
    cell, probe = capture.cell, BurstProbe(capture.cell)
    for block in range(capture.periods):
        on_progress(block, capture.periods)
        guess = probe.find(capture, block, probe.correlator.frequencies(most_frequency))
        if guess and len(seen := _walk(capture, probe, block, guess, on_progress)):
            return _alignment(cell, seen, guess)
    return None


def likely_blocks(capture: Capture, lags: int = _LAGS) -> Iterator[NDArray[np.int64]]:
    """The loudest periods, where traffic is likeliest. Then the first, in case an interferer was loud."""
    cell = capture.cell
    count = min(math.ceil(lags * cell.radio.samples_per_symbol / cell.period), 8)
    starts = (np.arange(capture.periods) * cell.period).astype(int)
    energy = np.add.reduceat(np.sum(np.abs(capture.samples) ** 2, axis=1), starts)
    near = np.flatnonzero(np.abs(np.arange(len(energy)) - energy.argmax()) <= count)
    loudest, first = np.sort(near[np.argsort(-energy[near])][:count]), np.arange(min(count, len(energy)))
    yield loudest
    if not np.array_equal(loudest, first):
        yield first


def is_confirmed(capture: Capture, probe: Probe, blocks: Iterable[int], guess: Guess) -> bool:
    """Whether the detector finds a device where the correlator has guessed, in any of these blocks."""
    cell = capture.cell
    position = guess.start / cell.radio.samples_per_symbol
    looks = (probe.look(capture, b, b * cell.period, position, guess.frequency) for b in dict.fromkeys(blocks))
    return any(map(len, looks))


def _walk(
    capture: Capture, probe: Probe | BurstProbe, first: int, guess: Guess, on_progress: Progress
) -> Sightings:
    """Probe each block, from the guess's to both ends, and keep the window on the devices."""
    cell, parts, done = capture.cell, [NOTHING], 0
    for blocks in range(first, capture.periods), range(first - 1, -2, -1):
        position = guess.start / cell.radio.samples_per_symbol
        for block in blocks:
            done += 1
            on_progress(done, capture.periods + 1)
            if len(seen := probe.look(capture, block, block * cell.period, position, guess.frequency)):
                parts.append(seen)
                lag = (seen["position"].min() + seen["position"].max() - cell.max_delay) / 2 - position
                position += lag * (0.3 if len(seen) >= 8 else 0.1)
    return np.concatenate(parts)


def _alignment(cell: Cell, seen: Sightings, guess: Guess) -> Alignment:
    step, drift = cell.radio.samples_per_symbol, fit.drift(seen)
    positions, frequencies = seen["position"], seen["frequency"]
    if abs(drift.value) > 2 * drift.error:
        positions = positions - drift.value * seen["block"]
    low, high = fit.extent(positions)
    start = (low + high - cell.max_delay) / 2
    if not cell.radio.fractional_delay:
        start = fit.with_whole_delays(start, positions)
    mean = float(frequencies.mean())
    return Alignment(
        start * step,
        max(cell.max_delay - (high - low), 0) / 2 * step,
        Measured(mean, float(frequencies.std()) / math.sqrt(max(len(set(seen["device"])) - 1, 1))),
        float(np.quantile(np.abs(frequencies - mean), 0.99)),
        Measured(drift.value * step, drift.error * step),
        len(seen),
        len(set(seen["block"])),
        guess.contrast,
    )
