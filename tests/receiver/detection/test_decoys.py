"""Decoys, the steering of the threshold, and the sensitivity. `make steer` has the long runs."""

import numpy as np
import pytest
from scipy import stats

from emulator.air.interference import Interferer
from emulator.air.propagation import gaussian
from emulator.air.scene import Scene
from receiver import Cell, Detector
from receiver.cell import template
from receiver.detection import delayed_preambles
from receiver.detection.tracked import StreamState
from receiver.detector import StreamDetector
from receiver.framing import Arrival, Block
from receiver.service.health.watch import Watch
from receiver.service.learning.tracking import LAG, Tracker
from receiver.service.workers.job import Outcome
from receiver.wire import report
from tests.scores import score


def test_seeded_decoys_are_no_devices_now_or_later(paper_cell):
    cell = paper_cell.replace(detector={"decoys": 20})
    decoys, later = cell.with_decoys().preambles[200:], cell.replace(preambles={"devices": 2000}).preambles
    assert np.abs(decoys @ later.conj().T).max() < 60
    assert (cell.fingerprint, cell.devices) == (paper_cell.fingerprint, 200)
    found = Detector(cell, false_alarm=0.2).detect(Scene(cell, 120, 1).draw(0)[0])
    assert found.decoys["tried"] == 20
    assert found.decoys["declared"] > 0
    assert found.devices.max() < len(found.margins) == len(found.gamma) == len(found.best_delays) == 200


def test_a_listed_decoy_is_counted_and_never_declared(cell):
    block, truth = Scene(cell, 4, 1).draw(0)
    found = Detector(cell.replace(detector={"decoys": [int(truth.devices[0])]})).detect(block)
    assert found.decoys == {"tried": 1, "declared": 1}
    assert np.array_equal(found.devices, truth.devices[1:])


@pytest.mark.parametrize("decoys", [-1, 2.5, True, "20", [30], [-1], [[1]]])
def test_other_decoys_are_refused(cell, decoys):
    with pytest.raises(ValueError, match=r"detector\.decoys"):
        cell.replace(detector={"decoys": decoys})


def test_init_turns_them_on_but_for_the_paper():
    counts = [len(template.parse(template.cell_text(preset=name)).decoys) for name in (None, "sdr", "paper")]
    assert counts == [20, 20, 0]


def test_they_are_declared_as_often_as_silent_devices():
    """About 300 of each."""
    cell = Cell({"devices": 60, "length": 30}, antennas=2, max_delay=1, edge_snr_db=0, detector={"decoys": 50})
    _, false_alarm, found = score(Scene(cell, 10, 1, interferers=(Interferer("cell", -9),)), 200, false_alarm=0.1)
    assert false_alarm.errors > 100
    assert sum(each.decoys["declared"] for each in found) == pytest.approx(false_alarm.errors, rel=0.25)


def steered(rate, offsets, seed=0):
    """The rate in each block, where a decoy's ratio is Gamma(8) and the threshold is out by these offsets."""
    rng, tracker, rates = np.random.default_rng(seed), Tracker(rate), []
    right = np.log(stats.gamma.isf(rate, 8))
    for turn, offset in enumerate(offsets):
        shift = (tracker.expected(turn, "s") or StreamState()).shift
        assert turn >= LAG or shift == 0
        tracker.add(
            turn, "s", StreamState(shift=shift, decoys=np.log(rng.gamma(8, size=20)) - right + offset - shift)
        )
        rates.append(stats.gamma.sf(np.exp(right - offset + shift), 8))
    return np.array(rates) / rate


@pytest.mark.parametrize("rate", [1e-2, 1e-3])
@pytest.mark.parametrize("offsets", [(0.3, -0.3), (-0.3, 0.3)])
def test_steering_meets_the_setting_both_ways_through_a_change(rate, offsets):
    rates = steered(rate, np.repeat(offsets, 1500))
    for settled in rates[300:1500], rates[1800:]:
        assert 0.5 < settled.mean() < 1.3


def test_a_young_stream_does_not_lower_its_threshold_past_the_ceiling():
    assert np.mean([steered(1e-3, [-0.1] * 150, seed)[60:] for seed in range(40)]) < 0.9


@pytest.mark.parametrize("others", [(), (Interferer("cell", -6),)])
@pytest.mark.parametrize("antennas", [2, 16])
def test_a_device_at_the_sensitivity_is_found_nine_times_in_ten(paper_cell, antennas, others):
    """To within 2 dB, over 60 blocks, to each of which one more device is added."""
    scene = Scene(paper_cell.replace(antennas=antennas, edge_snr_db=0), antennas, 5, interferers=others)
    detector, atoms, rng, hits = Detector(scene.cell), delayed_preambles(scene.cell), np.random.default_rng(0), []
    for block, truth in map(scene.draw, range(60)):
        device = rng.choice(np.delete(np.arange(200), truth.devices))
        sent = np.outer(atoms[device, 2], gaussian(rng, 1, antennas)) * scene.noise_power**0.5
        snr_db = detector.detect(block).sensitivity_db
        hits.append(
            [device in detector.detect(block + sent * 10 ** ((snr_db + db) / 20)).devices for db in (-2, 2)]
        )
    assert np.mean(hits, axis=0)[0] < 0.92
    assert np.mean(hits, axis=0)[1] > 0.88


@pytest.mark.parametrize("others", [(), (Interferer("cell", -6),)])
def test_deafness_is_told_where_another_cell_passes_for_noise(paper_cell, others):
    scene = Scene(paper_cell.replace(noise_power=None), 30, 1, interferers=others)
    watch = Watch(scene.cell)
    for number, found in enumerate(score(scene, 12)[2]):
        assert found.sensitivity_db < scene.cell.edge_snr_db
        watch.add(Outcome(report.of_detections(scene.cell, Block("s", number, None, Arrival()), found)))
    watch.finish()
    assert (("deaf", None) in watch.troubles) == bool(others)


@pytest.mark.parametrize(("blocks", "margin"), [((10, 11), 5.0), (range(10, 600), 5.0), (range(10, 600, 2), 0.3)])
def test_a_transmitter_on_a_decoy_is_named_and_deafens_nobody(blocks, margin):
    rng, tracker, right = np.random.default_rng(0), Tracker(1e-3), np.log(stats.gamma.isf(1e-3, 8))
    for turn in range(600):
        shift = (tracker.expected(turn, "s") or StreamState()).shift
        assert turn < 100 or abs(shift) < 0.2
        margins = np.log(rng.gamma(8, size=20)) - right
        margins[7] = margin if turn in blocks else margins[7]
        tracker.add(turn, "s", StreamState(shift=shift, decoys=margins - shift))
    assert tracker.decoys_in_use == [7]


def test_the_threshold_is_not_steered_down_where_the_edge_is_heard(paper_cell):
    """Of 49,800 silent trials, the ceiling would allow 50 to pass."""
    scene = Scene(paper_cell.replace(antennas=5, preambles={"devices": 500, "length": 128}), 2, 1)
    detector, false_alarms = StreamDetector(scene.cell), 0
    for block, truth in map(scene.draw, range(100)):
        found = detector.track(block, StreamState(shift=-0.5), "never").found
        assert np.isin(truth.devices, found.devices).all()
        false_alarms += len(found.devices) - 2
    assert false_alarms <= 8


def test_the_noise_is_tracked_in_a_continuous_search(sdr_cell):
    scene, detector = Scene(sdr_cell, 20, 1), StreamDetector(sdr_cell)
    said = detector.track(scene.draw(0)[0], StreamState(), "never").state
    assert said.noise_power == pytest.approx(scene.noise_power, rel=0.15)
    assert detector.track(scene.draw(1)[0], said, "never").found.noise_power == said.noise_power
    assert detector.track(3 * scene.draw(1)[0], said, "never").found.noise_power > 7 * said.noise_power
