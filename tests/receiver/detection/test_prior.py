"""A prior in, and evidence and channels out. `make priors` has the long runs."""

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from receiver import Cell, Detector, Prior
from receiver.cell.tables import METHODS
from receiver.detection import delayed_preambles
from tests.priors import channel_error_db, told_the_truth
from tests.scores import holds


def test_true_delays_and_levels_resolve_a_crowd_at_four_antennas(paper_cell):
    scene = Scene(paper_cell.replace(antennas=4), 90, 31, propagation=Propagation(10))
    miss, false_alarm = told_the_truth(scene, 30)
    assert miss.low < 0.07
    assert holds(false_alarm, 1e-3)
    assert told_the_truth(scene, 10, fields=())[0].low > 0.2


@pytest.mark.parametrize("wrong", [0.1, 1.0])
def test_a_device_that_contradicts_its_prior_is_still_found(paper_cell, wrong):
    miss, false_alarm = told_the_truth(Scene(paper_cell, 90, 31, propagation=Propagation(10)), 20, wrong=wrong)
    assert miss.value < 0.01
    assert holds(false_alarm, 1e-3)


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_prior_helps_a_continuous_search_and_keeps_its_ceiling(sdr_cell, cyclic):
    cell = sdr_cell.replace(
        antennas=2, edge_snr_db=-9, preambles={"cyclic": cyclic}, detector={"false_alarm": 0.01}
    )
    scene = Scene(cell, 15, 31, propagation=Propagation(3))
    miss, false_alarm = told_the_truth(scene, 40)
    assert miss.value < 0.7 * told_the_truth(scene, 40, fields=())[0].value
    assert holds(false_alarm, 0.01)


def test_a_steady_channel_helps_through_the_cleaning(paper_cell):
    """Beside a jammer, which is nulled: 1,800 active trials."""
    scene = Scene(paper_cell.replace(antennas=4, edge_snr_db=-13), 30, 31, interferers=(Interferer("noise", 20),))
    miss, false_alarm = told_the_truth(scene, 60, fields=("delay", "channel"))
    assert miss.value < 0.7 * told_the_truth(scene, 60, fields=("delay",))[0].value
    assert holds(false_alarm, 1e-3)


@pytest.mark.parametrize("activity", [0.0, 1.0])
def test_certainty_is_overruled_by_the_block(cell, activity):
    block, truth = Scene(cell, 5, 0).draw(0)
    found = Detector(cell).detect(block, prior=Prior(activity=np.full(30, activity)))
    assert np.array_equal(found.devices, truth.devices)


@pytest.mark.parametrize("method", METHODS)
def test_a_prior_that_knows_nothing_changes_nothing(cell, method):
    block, unknown = Scene(cell, 5, 0).draw(0)[0], np.full(30, np.nan)
    prior = Prior(activity=unknown, delay=unknown, snr_db=unknown, channel=np.full((30, 32), np.nan))
    detector = Detector(cell, method=method)
    assert np.allclose(detector.detect(block, prior=prior).margins, detector.detect(block).margins)


@pytest.mark.parametrize("method", ["fast-bcd", "bcd"])
@pytest.mark.parametrize("keys", [{}, {"radio": {"fractional_delay": True}}, {"preambles": {"cyclic": True}}])
def test_evidence_has_the_sign_of_the_truth(method, keys):
    cell = Cell({"devices": 30, "length": 60}, antennas=8, max_delay=2, edge_snr_db=0).replace(**keys)
    block, truth = Scene(cell, 3, 0).draw(0)
    found = Detector(cell, method=method).detect(block)
    assert np.array_equal(np.flatnonzero(found.evidence > 3), truth.devices)
    assert np.median(found.evidence) < 0
    assert found.channels.shape == (len(found.devices), 8)


def test_channels_are_as_good_as_the_preambles_allow(paper_cell):
    assert channel_error_db(Scene(paper_cell, 90, 31), 10) < -7.5


@pytest.mark.parametrize("method", ["fast-bcd", "bcd"])
@pytest.mark.parametrize("antennas", [8, 128])
def test_channels_rebuild_the_block_at_its_own_antennas(paper_cell, method, antennas):
    cell, frontend = paper_cell.replace(antennas=antennas, edge_snr_db=10), Frontend(gain_spread_db=10)
    block = Scene(cell, 10, 31, frontend=frontend).draw(0)[0] * (np.arange(antennas) != 3)
    found = Detector(cell, method=method).detect(block)
    rebuilt = delayed_preambles(cell)[found.devices, found.delays].T @ found.channels
    assert np.linalg.norm(block - rebuilt) ** 2 < 0.02 * np.linalg.norm(block) ** 2


def test_a_channels_phase_is_that_at_the_blocks_start(sdr_cell):
    cell = sdr_cell.replace(edge_snr_db=20, radio={"max_frequency_offset_hz": 300.0})
    assert channel_error_db(Scene(cell, 5, 31), 3) < -20


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"delay": np.zeros(29)}, "a row for each device"),
        ({"channel": np.zeros(30)}, r"\(30, 32\)"),
        ({"activity": np.full(30, 1.5)}, "from 0 to 1"),
        ({"snr_db": np.full(30, np.inf)}, "use NaN"),
        ({"delay": np.full(30, 1j)}, "real numbers"),
        ({"delay": ["soon"] * 30}, "real numbers"),
    ],
)
def test_a_bad_prior_is_named(cell, keys, cause):
    with pytest.raises(ValueError, match=cause):
        Detector(cell).detect(Scene(cell, 5, 0).draw(0)[0], prior=Prior(**keys))
