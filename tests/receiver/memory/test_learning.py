"""The memory with the detector, from a cold start."""

import numpy as np
import pytest

from emulator.air.deployment import Deployment
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.scoring import count_errors, rates
from receiver import Cell, Detector, Prior
from receiver.detection.clean.observation import observe
from receiver.detection.detector import PreambleDetector
from receiver.memory import Sightings
from receiver.service.learning.learner import Learner
from tests.remembering import scenes

SMALL = Cell({"devices": 60, "length": 40}, antennas=4, max_delay=3, edge_snr_db=0, detector={"memory": True})
RICE = Propagation(10, rician_db=10)


def errors_of(scene, blocks, memory=True):
    learner = Learner(scene.cell.replace(detector={"memory": memory}))
    found = ((learner.detect(block), truth) for block, truth in map(scene.draw, range(blocks)))
    return [count_errors(truth, each.devices, each.delays, scene.cell.devices) for each, truth in found]


@pytest.mark.long
@pytest.mark.parametrize(("name", "most"), [("Rayleigh", 0.07), ("Rice", 0.005), ("Rice, two antennas", 0.01)])
def test_a_crowd_is_heard_by_few_antennas(name, most):
    misses, false_alarms = rates(errors_of(scenes(1, None)[name], 600)[300:])
    assert misses.value < most
    assert false_alarms.value < 1.5e-3


@pytest.mark.long
def test_it_costs_nothing_where_nothing_lasts():
    told, blind = (rates(errors_of(scenes(1, None)["Redrawn"], 300, each)[100:])[0] for each in (True, False))
    assert told.value < 1.1 * blind.value


def test_a_block_whose_noise_estimate_collapses_leaves_no_nan_to_learn():
    scene = scenes(1, None)["Rayleigh"]
    found = Detector(scene.cell).detect(scene.draw(177)[0])
    assert not np.isnan([found.margins, found.evidence]).any()


def test_devices_that_move_or_arrive_are_found_and_only_the_moved_are_flagged():
    plan = Deployment(moving=0.15, arriving=0.15, change_at=100)
    scene, learner = Scene(SMALL.replace(antennas=8), 20, 1, propagation=RICE, deployment=plan), None
    learner, flagged, misses = Learner(scene.cell), set(), 0
    for block, truth in map(scene.draw, range(150)):
        found = learner.detect(block)
        flagged |= set(learner.changed)
        misses += count_errors(truth, found.devices, found.delays, 60).misses * (truth.block >= 100)
    assert misses <= 2
    assert flagged == set(np.flatnonzero(scene.population.moves))


def test_a_jammer_is_still_nulled_among_known_devices():
    scene = Scene(SMALL.replace(antennas=8), 20, 1, propagation=RICE, deployment=Deployment())
    learner, rng, misses = Learner(scene.cell), np.random.default_rng(0), 0
    for block, truth in map(scene.draw, range(90)):
        is_jammed = truth.block >= 70
        jammer = 10 * rng.normal(size=(len(block), 2)).view(complex) * np.exp(1j * np.arange(8) ** 2)
        found = learner.detect(block + is_jammed * jammer)
        assert not learner.changed
        if is_jammed:
            assert "direction" in [each["kind"] for each in found.interference]
            misses += count_errors(truth, found.devices, found.delays, 60).misses
    assert misses <= 4


def test_a_decoded_packet_teaches_beyond_doubt_and_with_less_noise():
    scene = Scene(SMALL.replace(packet={"bytes": 1}), 6, 1, propagation=RICE, deployment=Deployment())
    (block, truth), part = scene.draw(0), scene.cell.preamble_part()
    solved = PreambleDetector(part).solve(observe(block[: part.block_length], part), None)
    everyone = np.arange(60)
    plain = Sightings.of(scene.cell, solved, solved.found, everyone).records
    decoded = Sightings.of(scene.cell, solved, Detector(scene.cell).detect(block), everyone).records
    assert np.flatnonzero(decoded["evidence"] == np.inf).tolist() == truth.devices.tolist()
    assert (decoded["cavity"] < plain["cavity"] / 3)[truth.devices].all()
    power = ((decoded["ratio"] - 1) * decoded["cavity"])[truth.devices]
    assert power == pytest.approx(np.mean(np.abs(truth.channels) ** 2, axis=1) * scene.noise_power, rel=0.15)


@pytest.mark.parametrize(("decoys", "rows"), [(2, [60, 61]), ([0, 30], [0, 30])])
def test_decoys_borrow_the_rows_of_real_devices(decoys, rows):
    cell, delays = SMALL.replace(detector={"decoys": decoys}), np.arange(60.0)
    delays[[each for each in rows if each < 60]] = np.nan
    assert len(set(Prior(delay=delays).arrays(cell)["delay"][rows]) & set(delays[np.isfinite(delays)])) == 2


def test_a_prior_that_is_changed_in_place_is_read_again():
    block, delays = Scene(SMALL, 20, 1).draw(0)[0], np.zeros(60)
    detector, prior = Detector(SMALL), Prior(delay=delays)
    before = detector.detect(block, prior=prior).evidence
    delays += 2
    after = detector.detect(block, prior=prior).evidence
    assert not np.allclose(before, after)
    assert np.array_equal(after, Detector(SMALL).detect(block, prior=prior).evidence)


def test_a_level_can_refer_to_a_noise_power_of_its_own():
    scene, detector = Scene(SMALL, 20, 1), Detector(SMALL.replace(noise_power=1.0))
    usual = detector.detect(scene.draw(0)[0], prior=Prior(snr_db=np.zeros(60)))
    own = detector.detect(scene.draw(0)[0], prior=Prior(snr_db=np.full(60, -20), noise_power=100))
    assert own.evidence == pytest.approx(usual.evidence, abs=0.01)
    with pytest.raises(ValueError, match="noise_power must be one positive"):
        detector.detect(scene.draw(0)[0], prior=Prior(noise_power=np.ones(60)))
