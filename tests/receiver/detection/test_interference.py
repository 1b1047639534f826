"""Cleaning interference out of single blocks. docs/results.md has the long runs."""

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from receiver import Detector
from receiver.cell import template
from tests.scores import holds, score

SDR = template.parse(template.cell_text(preset="sdr"))


def beside(cell, *interferers, active=60, spread_db=20, **frontend):
    parsed = tuple(Interferer.parse(each, cell) for each in interferers)
    return Scene(cell, active, 31, False, Propagation(spread_db), Frontend(**frontend), interferers=parsed)


@pytest.mark.parametrize("is_continuous", [False, True])
@pytest.mark.parametrize(
    ("interferer", "kind", "inr_db"),
    [
        ("tone:0", "tone", 0),
        ("tone:40", "tone", 40),
        ("impulse:40", "impulse", 40),
        ("noise:0", "direction", 0),
        ("noise:40", "direction", 40),
        ("chirp:20", "direction", 20),
        ("burst:30,symbols=52", "direction", 27),
    ],
)
def test_each_kind_is_taken_out_and_told(paper_cell, is_continuous, interferer, kind, inr_db):
    miss, false_alarm, found = score(beside(SDR if is_continuous else paper_cell, interferer), 5)
    assert miss.errors <= 2
    assert holds(false_alarm, 1e-3)
    strongest = [max(each.interference, key=lambda told: told["inr_db"]) for each in found]
    assert {each["kind"] for each in strongest} == {kind}
    assert np.median([each["inr_db"] for each in strongest]) == pytest.approx(inr_db, abs=2.5)
    assert not any(each.foreign for each in found)


@pytest.mark.parametrize("method", ["fast-bcd", "bayes", lambda problem: plain_powers(problem)])
def test_several_at_once_beside_unequal_gains(paper_cell, method):
    scene = beside(
        paper_cell.replace(noise_power=None), "tone:30", "noise:20", "burst:20", active=30, gain_spread_db=10
    )
    miss, false_alarm, _ = score(scene, 3, method=method)
    assert miss.errors <= 1
    assert holds(false_alarm, 1e-3)


def plain_powers(problem):
    cell = problem.cell.replace(antennas=problem.samples.shape[1], radio={"remove_dc": False})
    return Detector(cell, method="bcd").detect(problem.samples, noise_power=problem.noise_power).gamma


def test_the_papers_method_is_left_as_it_is(paper_cell):
    miss, _, found = score(beside(paper_cell, "tone:20", spread_db=0), 1, method="bcd")
    assert miss.value > 0.5
    assert found[0].interference == []


@pytest.mark.parametrize("antennas", [1, 2])
def test_a_tone_and_an_impulse_cost_no_antenna(antennas):
    cell, active = SDR.replace(antennas=antennas), 8 * antennas
    clean = score(beside(cell, active=active), 30)[0]
    miss, false_alarm, found = score(beside(cell, "tone:30,hz=1234", "impulse:35", active=active), 30)
    assert miss.errors <= 2 * clean.errors < miss.trials / 2
    assert holds(false_alarm, 1e-3)
    assert all(each.interference[0]["frequency_hz"] == pytest.approx(1234, abs=5) for each in found)


def test_a_null_counts_in_the_sensitivity(paper_cell):
    cell = paper_cell.replace(antennas=4)
    clean, nulled = (score(beside(cell, *others, active=10), 5)[2] for others in ([], ["noise:30"]))
    assert 1 < np.mean([b.sensitivity_db - a.sensitivity_db for a, b in zip(clean, nulled, strict=True)]) < 3


def test_coloured_noise_is_fitted(paper_cell):
    miss, false_alarm, found = score(beside(paper_cell, "coloured:10", active=15, spread_db=0), 8)
    assert miss.value < 0.05
    assert holds(false_alarm, 1e-3)
    assert all(each.interference[0]["kind"] == "coloured" for each in found)


@pytest.mark.parametrize("others", [[], ["noise:30"]])
def test_a_strong_device_of_our_own_is_never_nulled(others):
    miss, _, found = score(beside(SDR, *others, active=3, spread_db=45), 15)
    assert miss.errors == 0
    assert [len(each.interference) for each in found] == [len(others)] * 15


@pytest.mark.parametrize("active", [1, 4, 60])
@pytest.mark.parametrize("mistake", [{"preambles": {"seed": 2}}, {"frame": {"offset": 30}}])
def test_wrong_preambles_and_a_wrong_offset_are_still_noticed(paper_cell, mistake, active):
    scene = beside(paper_cell.replace(noise_power=None), active=active).told(**mistake)
    assert all(each.foreign for each in score(scene, 4)[2][1:])


@pytest.mark.parametrize(("antennas", "correlation"), [(1, 0), (4, 0), (16, 0), (16, 0.7)])
def test_clean_air_shows_none(paper_cell, antennas, correlation):
    cell = paper_cell.replace(antennas=antennas, noise_power=None)
    scene = Scene(cell, 4 * antennas, 31, False, Propagation(20, correlation=correlation))
    assert not any(each.interference for each in score(scene, 30)[2])


def test_the_ceiling_holds_beside_a_burst_that_is_too_weak_to_null(paper_cell):
    """Silent devices absorb it. A null law that they could hide it from gives 2.5 times the ceiling."""
    miss, false_alarm, _ = score(beside(paper_cell, "burst:3", spread_db=0), 150)
    assert miss.value < 0.002
    assert false_alarm.value < 1e-3
