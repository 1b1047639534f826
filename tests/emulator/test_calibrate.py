import numpy as np

from emulator.air.scene import Scene
from emulator.calibrate.fit import CANDIDATES, Counts, best, count
from receiver import Detector
from receiver.detection import Caution


def test_the_fit_takes_the_fewest_misses_that_keep_to_the_ceiling():
    false_alarms = np.array([[3000, 1100, 500], [400, 110, 40]])
    assert best([Counts(false_alarms, np.array([[1000], [100]]), np.array([0.05, 0.1, 0.2]), 0.0)]) == 1


def test_the_numbers_in_use_give_the_detectors_own_false_alarms(paper_cell):
    scene = Scene(paper_cell.replace(antennas=2), 40, 0).told(noise_power=None)
    (used,) = np.flatnonzero(np.isclose(CANDIDATES, Caution()).all(axis=1))
    detector, blocks = Detector(scene.cell, false_alarm=1e-2), map(scene.draw, range(20))
    seen = sum(len(np.setdiff1d(detector.detect(block).devices, truth.devices)) for block, truth in blocks)
    assert count(scene, 20).false_alarms[0, used] == seen > 10
