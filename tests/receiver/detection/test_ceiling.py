"""The false-alarm ceiling, and the noise estimate. docs/results.md has the long runs."""

import numpy as np
import pytest
from scipy import special

from emulator.air.propagation import Channels, Propagation
from emulator.air.scene import Scene
from receiver import Detector
from receiver.detection.methods import descents
from receiver.detection.model.residual import Extent
from tests.outside import shared
from tests.scores import holds, score


@pytest.mark.parametrize("antennas", [1, 4, 16, 1024])
@pytest.mark.parametrize("rate", [1e-2, 1e-7])
def test_with_independent_antennas_the_line_is_a_gamma_quantile(antennas, rate):
    line = Extent(1).height(rate, antennas, excess=0)
    assert special.gammaincc(antennas, antennas * line) == pytest.approx(rate, rel=0.06)


@pytest.mark.parametrize("noise_power", [4.074, None])
@pytest.mark.parametrize(
    ("antennas", "active", "spread_db", "most_missed"),
    [(1, 8, 20, 0.4), (4, 0, 0, 0), (4, 45, 0, 0.1), (8, 90, 30, 0.02), (16, 120, 0, 0.05), (128, 150, 0, 0.01)],
)
def test_the_ceiling_holds(paper_cell, noise_power, antennas, active, spread_db, most_missed):
    scene = Scene(paper_cell.replace(antennas=antennas), active, 21, propagation=Propagation(spread_db))
    miss, false_alarm, _ = score(scene.told(noise_power=noise_power), 30, false_alarm=1e-2)
    assert holds(false_alarm, 1e-2)
    assert miss.errors <= most_missed * miss.trials


@pytest.mark.long
def test_the_ceiling_holds_on_measured_channels(paper_cell):
    scene = Scene(
        paper_cell.replace(antennas=42),
        90,
        21,
        propagation=Propagation(channels=Channels.load(shared("radio/measured/techtile_920MHz_42ant.npz"))),
    )
    miss, false_alarm, _ = score(scene, 100)
    assert holds(false_alarm, 1e-3)
    assert miss.errors <= 2


@pytest.mark.long
@pytest.mark.parametrize(("antennas", "most"), [(6, 0.16), (8, 0.035), (10, 0.009)])
def test_the_default_ceiling_wastes_little(paper_cell, antennas, most):
    """300 blocks. The 95% interval must reach down to the target."""
    miss, false_alarm, _ = score(Scene(paper_cell.replace(antennas=antennas), 90, 22), 300)
    assert holds(false_alarm, 1e-3)
    assert miss.low <= most


@pytest.mark.long
@pytest.mark.parametrize("noise_power", [4.074, None])
def test_a_quiet_cell_shows_almost_no_phantoms(paper_cell, noise_power):
    """At the ceiling itself, 300 blocks would show 59."""
    miss, false_alarm, _ = score(Scene(paper_cell, 2, 23).told(noise_power=noise_power), 300)
    assert miss.errors == 0
    assert false_alarm.errors <= 2


@pytest.mark.parametrize("noise_power", [4.074, None])
@pytest.mark.parametrize(("antennas", "active", "saturated"), [(16, 90, False), (8, 0, False), (8, 190, True)])
def test_too_many_devices_are_flagged(paper_cell, noise_power, antennas, active, saturated):
    scene = Scene(paper_cell.replace(antennas=antennas), active, 24)
    detector = Detector(scene.cell.replace(noise_power=noise_power))
    assert [detector.detect(scene.draw(n)[0]).saturated for n in range(5)] == [saturated] * 5


def test_a_load_that_four_antennas_can_only_seem_to_resolve_is_flagged(paper_cell):
    """Strong devices can make a wrong fit look clean. Some of these blocks are resolved, and need no flag."""
    scene = Scene(paper_cell.replace(antennas=4), 90, 24, propagation=Propagation(30))
    failed = [found for found in score(scene, 90)[2] if len(found.devices) < 0.8 * 90]
    assert len(failed) >= 3
    assert all(found.saturated for found in failed)


@pytest.mark.parametrize("method", ["bcd", "fast-bcd"])
@pytest.mark.parametrize(("active", "spread_db"), [(0, 0), (3, 60), (30, 0), (90, 0), (90, 60)])
def test_the_noise_is_estimated_and_scale_changes_no_decision(paper_cell, method, active, spread_db):
    block, truth = Scene(paper_cell, active, 25, propagation=Propagation(spread_db)).draw(0)
    detector = Detector(paper_cell.replace(noise_power=None), method=method)
    found = detector.detect(block)
    assert found.noise_power == pytest.approx(4.074, rel=0.25)
    assert len(np.setxor1d(found.devices, truth.devices)) <= 1
    for scale in (1e-9, 32767):
        scaled = detector.detect(block * scale)
        assert np.array_equal(scaled.devices, found.devices)
        assert scaled.noise_power == pytest.approx(found.noise_power * scale**2, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("spread_db", "edge_error_db"), [(40, 0), (0, 3), (0, -3)])
def test_it_beats_the_papers_bcd_outside_its_guess(paper_cell, spread_db, edge_error_db):
    """60 paired blocks at 7 antennas."""
    scene = Scene(paper_cell.replace(antennas=7), 90, 26, propagation=Propagation(spread_db))
    told = scene.told(edge_snr_db=-6.1 + edge_error_db)
    assert score(told, 60)[0].errors < score(told, 60, method="bcd")[0].errors


@pytest.mark.long
def test_known_levels_help(paper_cell):
    """40 paired blocks of a crowded cell."""
    scene = Scene(paper_cell.replace(antennas=8), 125, 27, propagation=Propagation(20))
    told = scene.told(levels_db=scene.levels_db)
    assert score(told, 40)[0].errors < 0.9 * score(scene, 40)[0].errors


def test_probabilities_mean_what_they_say(paper_cell):
    """Of about 500 doubtful detections, the share that is right lies within 0.1 of their mean probability."""
    scene, said, right = Scene(paper_cell.replace(antennas=6), 80, 28), [], []
    detector = Detector(scene.cell, method="bayes", false_alarm=0.1)
    for block, truth in map(scene.draw, range(100)):
        found = detector.detect(block)
        doubtful = (found.probabilities > 0.1) & (found.probabilities < 0.9)
        said += found.probabilities[doubtful].tolist()
        right += np.isin(found.devices[doubtful], truth.devices).tolist()
    assert len(said) > 200
    assert np.mean(right) == pytest.approx(np.mean(said), abs=0.1)


def test_a_divergence_falls_back_and_is_flagged(cell, monkeypatch):
    sound = descents.descend
    monkeypatch.setattr(descents, "descend", lambda *given: (*sound(*given)[:-1], given[2] * np.nan))
    block, truth = Scene(cell, 5, 0).draw(0)
    found = Detector(cell, method="bcd").detect(block)
    assert found.numerical_failure
    assert np.array_equal(found.devices, truth.devices)
