"""The block grid of a whole capture: a guess from the correlator, then the probe from block to block."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.align import fit
from receiver.align.capture import Capture
from receiver.align.coarse import USUAL_SEARCH, Guess
from receiver.align.finder import Finder, View, finder_of
from receiver.align.fine import NOTHING, Sightings
from receiver.align.fit import Measured
from receiver.align.loudness import LOUDEST, Loudness
from receiver.align.track import GridTrack
from receiver.arrays import Integers
from receiver.cell import Cell

_FEW = 8  # devices that, if they are busy, may be mistimed and hide the many
_BUSY = 3  # sightings of each, on average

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
    devices: frozenset[int]
    contrast: float


def acquire(
    cell: Cell, samples: NDArray[Any], most_frequency: float | None = None, on_progress: Progress = lambda *_: None
) -> Alignment | None:
    """Find the grid of the most devices in complex (any number, antennas) samples. None if they could be noise.

    It lies up to `most_frequency` cycles a symbol off tune. By default it lies within the usual search, or in a
    band that stands out.
    """
    capture, finder = Capture.of(cell, samples), finder_of(cell)
    found = _acquire(finder, capture, most_frequency, (), on_progress)
    if found and len(found.devices) <= min(_FEW, found.detections / _BUSY, (cell.devices - 1) / 2):
        others = _acquire(finder, capture, most_frequency, found.devices, on_progress)
        return others if others and len(others.devices) > len(found.devices) else found
    return found


def guesses(
    finder: Finder,
    capture: Capture,
    blocks: Integers,
    frequencies: Sequence[float],
    ignored: Collection[int] = (),
    most: int | None = LOUDEST,
) -> Iterator[Guess]:
    """From these periods added up, one for each of the `most` loudest stretches. Each starts within a period."""
    origins = blocks * capture.cell.period
    for first, lags in islice(Loudness(capture, origins[0]).stretches(frequencies[0], finder.most_lags), most):
        offset = first - origins[0]
        guess = finder.correlator.search(capture, list(origins + offset), lags, frequencies, ignored)
        yield guess._replace(start=offset + guess.start)


def first_sighting(
    finder: Finder, capture: Capture, blocks: Sequence[int], guess: Guess, ignored: Collection[int] = ()
) -> Sightings:
    """The devices at a guess, in the first of these blocks that has any."""
    views = (View.within(capture, block, ignored) for block in dict.fromkeys(blocks))
    return next(
        filter(len, (finder.look(each, each.origin + guess.start, guess.frequency) for each in views)), NOTHING
    )


def _acquire(
    finder: Finder, capture: Capture, most: float | None, ignored: Collection[int], on_progress: Progress
) -> Alignment | None:
    frequencies = finder.correlator.frequencies(USUAL_SEARCH if most is None else most)
    for blocks in finder.likely_blocks(capture):
        on_progress(blocks[0], capture.periods)
        nearest = sorted(range(-1, capture.periods), key=lambda block: abs(block - np.median(blocks)))
        loudness = Loudness(capture, blocks[len(blocks) // 2] * capture.cell.period)
        # What is loud goes first, because the whole of a long period takes long.
        rounds = [(band, LOUDEST) for band in loudness.bands(0, finder.widest * (most is None))]
        for centre, count in [*rounds, (0.0, None)]:
            for guess in guesses(finder, capture, blocks, [centre + f for f in frequencies], ignored, count):
                if most is not None and abs(guess.frequency) > max(frequencies):  # the devices lie at an alias
                    continue
                seen = first_sighting(finder, capture, [*blocks, *nearest[: finder.patience]], guess, ignored)
                seen = _walk(finder, capture, seen, ignored, on_progress) if len(seen) else seen
                if len(seen) >= finder.least_detections(capture.periods):
                    return _alignment(capture.cell, seen, guess)
    return None


def _walk(
    finder: Finder, capture: Capture, first: Sightings, ignored: Collection[int], on_progress: Progress
) -> Sightings:
    """Probe each block, from the first sightings' to both ends, where their track expects the devices."""
    cell, parts, start, done = capture.cell, [first], int(first["block"][0]), 0
    for blocks in range(start + 1, capture.periods), range(start - 1, -2, -1):
        track = GridTrack(cell, first)
        for block in blocks:
            on_progress(done := done + 1, capture.periods)
            seen = finder.look(
                view := View.within(capture, block, ignored), finder.expected(view, track), track.frequency
            )
            if not len(admitted := track.admitted(seen)) and len(seen) >= min(len(track.devices(block)), 2) > 0:
                track, admitted = GridTrack(cell, seen), seen  # the clock is further off than a track allows for
            elif len(admitted):
                track.add(admitted)
            parts.append(admitted)
    return np.concatenate(parts)


def _alignment(cell: Cell, seen: Sightings, guess: Guess) -> Alignment:
    step, drift = cell.radio.samples_per_symbol, fit.drift(seen, cell.max_delay)
    positions, frequencies = seen["position"], seen["frequency"]
    if abs(drift.value) > 2 * drift.error:
        positions = positions - drift.value * seen["block"]
    low, high = fit.extent(positions)
    if high - low > cell.max_delay + 0.5:  # more than the window holds, so an end may be a false sighting
        low, high = fit.extent(positions, 0.02)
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
        frozenset(seen["device"].tolist()),
        guess.contrast,
    )
