"""Multipath and motion. docs/results.md has the long runs."""

import numpy as np
import pytest

from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from receiver.cell import template
from receiver.detection.tracked import StreamState
from receiver.detector import StreamDetector
from tests.scores import holds, score

CELL = template.parse(template.cell_text(preset="sdr")).replace(radio={"sample_rate": 720e3})
AIRS = {
    "delay_spread_us": (1.0, Propagation(20, profile="ETU"), "echoes"),
    "max_doppler_hz": (520.0, Propagation(20, doppler_hz=520), "doppler"),  # 0.3 cycle a block
}


@pytest.mark.parametrize("key", AIRS)
@pytest.mark.parametrize(("method", "error"), [("fast-bcd", 0.5), ("fast-bcd", 2), ("bayes", 1)])
def test_a_rough_setting_finds_the_weak_beside_the_strong(key, method, error):
    value, propagation, _ = AIRS[key]
    scene = Scene(CELL, 30, 41, False, propagation, interferers=(Interferer("tone", 20),))
    miss, false_alarm, found = score(scene.told(radio={key: value * error}), 8, method=method)
    assert miss.errors <= 1 < 5 < score(scene, 12)[0].errors
    assert holds(false_alarm, 1e-3)
    assert abs(np.mean([each.snr_db - scene.levels_db[each.devices] for each in found[:1]])) < 2


def test_the_delay_is_the_power_weighted_mean():
    """At a million symbols a second, the strongest path comes 0.4 symbol before it."""
    cell = CELL.replace(max_delay=8, radio={"sample_rate": 4e6, "delay_spread_us": 1.0})
    scene = Scene(cell.replace(edge_snr_db=10), 4, 41, False, Propagation(profile="ETU"))
    errors = [each.delays - scene.truth(n).delays for n, each in enumerate(score(scene, 10)[2])]
    assert abs(np.mean(errors)) < 0.15


def test_still_devices_lose_nothing_by_it():
    scene = Scene(CELL, 60, 41, False, Propagation(20))
    plain, allowing = (score(scene.told(radio=radio), 5) for radio in ({}, {key: AIRS[key][0] for key in AIRS}))
    assert allowing[0].errors <= plain[0].errors + 1
    assert np.median([b.noise_power / a.noise_power for a, b in zip(plain[2], allowing[2], strict=True)]) > 0.75


@pytest.mark.parametrize("key", AIRS)
@pytest.mark.parametrize("active", [5, 30])
def test_the_symptom_shows_until_the_key_is_set(key, active):
    value, propagation, kind = AIRS[key]
    blocks = [Scene(CELL, active, 41, False, propagation).draw(n)[0] for n in range(5)]
    for radio, expected in ({}, {kind}), ({key: value}, set()):
        detector = StreamDetector(CELL.replace(radio=radio))
        kinds = [{each.kind for each in detector.track(block, StreamState(), "always")[2]} for block in blocks]
        assert kinds.count(expected) >= 4


@pytest.mark.parametrize(
    ("radio", "cause"),
    [
        ({"delay_spread_us": 100.0}, "twelfth of a preamble"),
        ({"max_doppler_hz": 1e5}, "cycles a block"),
        ({"sample_rate": None, "max_frequency_offset_hz": 0.0, "max_doppler_hz": 1.0}, "needs radio.sample_rate"),
    ],
)
def test_a_setting_beyond_reach_is_refused(radio, cause):
    with pytest.raises(ValueError, match=cause):
        CELL.replace(radio=radio)


@pytest.mark.parametrize("method", ["bayes", "bcd"])
def test_motion_is_fitted_with_whole_delays_and_a_known_noise_power(paper_cell, method):
    scene = Scene(paper_cell.replace(radio={"sample_rate": 15e3}), 60, 41, False, Propagation(20, doppler_hz=40))
    told, untold = (
        score(each, 5, method=method)[0] for each in (scene.told(radio={"max_doppler_hz": 40.0}), scene)
    )
    assert told.value < 0.05 < 0.15 < untold.value
