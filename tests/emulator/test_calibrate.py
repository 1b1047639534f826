import numpy as np
import pytest

from emulator.air.scene import Scene
from emulator.calibrate.fit import Series, fit
from emulator.calibrate.trials import RATES, Trial, trials
from receiver import Detector


def test_the_fit_finds_the_stretch_that_holds_the_ceiling():
    """Silent devices whose statistics are too high by a known weight of a feature."""
    rng = np.random.default_rng(0)
    features = np.stack([np.ones(2000), np.repeat([0.0, 1.0], 1000)], axis=1)
    silent = (
        0.2 * (rng.exponential(size=(2000, 1, 500)) + np.log(RATES)[:, None]) + 0.5 * features[:, 1, None, None]
    )
    active = rng.uniform(0, 2, (2000, 20)) + 0.5 * features[:, 1:]
    all_trials = [Trial(np.tile(s, (3, 1)), q, a) for s, q, a in zip(features, silent, active, strict=True)]
    halves = [Series.of(all_trials[:1000]), Series.of(all_trials[1000:])]
    weights = fit(halves)
    assert weights[1] == pytest.approx(0.5, abs=0.05)
    assert all(0.5 < half.false_alarms(weights)[1] < 1 for half in halves)


def test_a_trial_orders_the_devices_as_the_detector_does(cell):
    scene = Scene(cell, 5, 0)
    (trial,), *_ = trials(scene, 1)
    block, truth = scene.draw(0)
    margins = np.delete(Detector(cell).detect(block).margins, truth.devices)
    assert trial.active.min() > trial.silent.max()
    assert trial.silent[0].argmax() == margins.argmax()
