"""A detector's error rates on a scene."""

from scipy import stats

from emulator.scoring import count_errors, rates
from receiver import Detector


def score(scene, blocks, **options):
    """The misses, the false alarms, and each block's detections."""
    detector, errors, all_found = Detector(scene.cell, **options), [], []
    for block, truth in map(scene.draw, range(blocks)):
        all_found.append(found := detector.detect(block))
        errors.append(count_errors(truth, found.devices, found.delays, scene.cell.devices))
    return *rates(errors), all_found


def holds(false_alarm, ceiling):
    """A rate at the ceiling would fail this one time in 1,000."""
    return false_alarm.errors <= stats.poisson.ppf(0.999, ceiling * false_alarm.trials)
