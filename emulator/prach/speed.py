"""The time that an occasion takes, beside that of an FFT correlator in NumPy."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.bench.methods import seconds
from emulator.prach.margin import Occasion
from emulator.prach.requirements import ROWS
from emulator.sweep.correlator import Correlator
from receiver.detector import Detector

_OCCASIONS, _REPEATS = 50, 5
_OVER_REQUIRED_DB = (0, 10, 20)


def lines(seed: int) -> Iterator[str]:
    """For format 0 with one device and 2 antennas, on one thread. Each occasion counts with its best time."""
    for row in ROWS[:2]:
        scene = row.scene(seed)
        calls = Detector(scene.cell).detect, Correlator(scene.cell).margins
        occasions = [Occasion.draw(row, scene, number) for number in range(_OCCASIONS)]
        for snr_db in row.snr_db + np.array(_OVER_REQUIRED_DB):
            blocks = [occasion.block(snr_db) for occasion in occasions]
            with threadpool_limits(1):
                times = [[[seconds(partial(c, block)) for c in calls] for _ in range(_REPEATS)] for block in blocks]
            ours, theirs = 1e3 * np.min(times, axis=1).mean(axis=0)
            yield (
                f"Format 0, {row.antennas} antennas, {row.channel} at {snr_db:.1f} dB: {ours:.2f} ms,"
                f" which is {ours / theirs:.1f} times the correlator's {theirs:.3f} ms"
            )
