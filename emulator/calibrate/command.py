"""Running the scenes, and writing the table."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np

from emulator.calibrate.fit import Series, fit
from emulator.calibrate.scenes import scenes
from emulator.calibrate.trials import RATES, trials
from receiver.detection import CalibratingDetector


def calibrated_table(blocks: int, pool: Executor, say: Callable[[str], None]) -> str:
    """The text of the detector's `calibration.toml`."""
    all_scenes = list(scenes())
    say(f"Detecting {blocks} blocks of each of {len(all_scenes)} scenes")
    runs = [run for methods in pool.map(partial(trials, blocks=blocks), all_scenes) for run in methods]
    all_series = [Series.of(run) for run in runs]
    weights = fit(all_series).round(2) + 0.0
    for rate, shares in zip(RATES, np.transpose([each.false_alarms(weights) for each in all_series]), strict=True):
        say(f"At a ceiling of {rate:g}, false alarms are {shares.mean():.2f} of it on average")
    lines = [f"# Written by `covsim calibrate --blocks {blocks}`. threshold.py defines the features."]
    for (kind, feature), weight in zip(CalibratingDetector.weights, weights.tolist(), strict=True):
        lines.append(f"{kind}.{feature} = {weight}")
    return "\n".join(lines) + "\n"
