"""From a guess to the answer: the detector follows the devices along the capture, in a wider window."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from receiver.align.capture import Capture
from receiver.align.coarse import Guess
from receiver.cell.tables import MAX_FREQUENCY_OFFSET
from receiver.detection import Detector
from receiver.detection.kernels.algebra import Reals
from receiver.errors import InvalidBlockError

FALSE_ALARM = 1e-6


class Measured(NamedTuple):
    value: float
    error: float  # the standard deviation; infinite where the capture cannot tell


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


def refine(capture: Capture, guess: Guess, on_progress: Callable[[float, float], None]) -> Alignment | None:
    """None if there are no more detections than noise could give."""
    cell, step = capture.cell, capture.cell.radio.samples_per_symbol
    seen = _follow(capture, guess, on_progress)
    if len(seen) < 2 + 30 * FALSE_ALARM * cell.devices * capture.periods:
        return None
    blocks, devices, positions, frequencies = seen.T
    drift = min(
        _drift_of_blocks(blocks, positions), _drift_of_devices(blocks, devices, positions), key=lambda d: d.error
    )
    if abs(drift.value) > 2 * drift.error:
        positions = positions - drift.value * blocks
    low, high = np.quantile(positions, [0.002, 0.998])
    start = (low + high - cell.max_delay) / 2
    if not cell.radio.fractional_delay:  # the delays are to be whole
        part = np.angle(np.exp(2j * np.pi * positions).sum()) / (2 * np.pi)
        start = part + round(start - part)
    mean = float(frequencies.mean())
    return Alignment(
        start * step,
        max(cell.max_delay - (high - low), 0) / 2 * step,
        Measured(mean, float(frequencies.std()) / math.sqrt(max(len(set(devices)) - 1, 1))),
        float(np.quantile(np.abs(frequencies - mean), 0.99)),
        Measured(drift.value * step, drift.error * step),
        len(seen),
        len(set(blocks)),
        guess.contrast,
    )


def _follow(capture: Capture, guess: Guess, on_progress: Callable[[float, float], None]) -> Reals:
    """A row for each detection: its period, device, position in symbols from the period's start, and frequency."""
    cell, step = capture.cell, capture.cell.radio.samples_per_symbol
    most = min(cell.radio.max_frequency_offset + 0.5 / cell.length, MAX_FREQUENCY_OFFSET)
    wide = cell.replace(
        max_delay=cell.max_delay + 2,
        noise_power=None,
        frame={"period": None},
        detector={"method": "fast-bcd", "false_alarm": FALSE_ALARM},
        radio={"sample_rate": step, "fractional_delay": True, "max_frequency_offset_hz": most},
    )
    detector, rows, done = Detector(wide), [np.empty((0, 4))], 0
    for blocks in range(guess.block, capture.periods), range(guess.block - 1, -2, -1):
        window = guess.start / step - 1
        for block in blocks:
            done += 1
            on_progress(done, capture.periods + 1)
            start = block * cell.period + (window * step if step > 1 else round(window))
            if not -2 * step <= start <= len(capture.samples) - cell.block_samples:
                continue
            try:
                found = detector.detect(capture.symbols(start, wide.block_length, guess.frequency))
            except InvalidBlockError:
                continue
            if len(found.devices) and found.frequency_offsets_hz is not None:
                positions = (start - block * cell.period) / step + found.delays
                columns = block, found.devices, positions, guess.frequency + found.frequency_offsets_hz
                rows.append(np.column_stack(np.broadcast_arrays(*columns)))
                lag = (positions.min() + positions.max() - wide.max_delay) / 2 - window
                window += lag * (0.3 if len(positions) >= 8 else 0.1)
    return np.concatenate(rows)


def _drift_of_blocks(blocks: Reals, positions: Reals) -> Measured:
    """From the middle of each block's delays, which holds still even if each device's delay does not."""
    numbers = np.unique(blocks)
    middles = np.array([(positions[blocks == n].min() + positions[blocks == n].max()) / 2 for n in numbers])
    return _slope(numbers - numbers.mean(), middles - middles.mean(), len(numbers) - 2)


def _drift_of_devices(blocks: Reals, devices: Reals, positions: Reals) -> Measured:
    """From each device against itself, which is far finer where devices keep their delays."""
    _, group, counts = np.unique(devices, return_inverse=True, return_counts=True)
    x, y = (each - (np.bincount(group, each) / counts)[group] for each in (blocks, positions))
    return _slope(x, y, len(blocks) - len(counts) - 1)


def _slope(x: Reals, y: Reals, freedom: int) -> Measured:
    if freedom < 3:
        return Measured(0.0, math.inf)
    slope = float(x @ y / (x @ x))
    return Measured(slope, math.sqrt(np.sum((y - slope * x) ** 2) / (freedom - 2) / (x @ x)))
