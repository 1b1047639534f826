"""Continuous delays and frequencies, DC, and unequal antennas, in single blocks."""

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.propagation import Propagation, gaussian
from emulator.air.scene import Scene
from emulator.scoring import count_errors, delay_squares, hits, rates
from receiver import Detector
from receiver.cell import pulse
from receiver.detection.kernels.shaping import Shaper


def score(scene, blocks, **keywords):
    detector, drawn = Detector(scene.cell, **keywords), [scene.draw(n) for n in range(blocks)]
    pairs = [(truth, detector.detect(block)) for block, truth in drawn]
    return *rates([count_errors(t, f.devices, f.delays, scene.cell.devices) for t, f in pairs]), pairs


def test_an_atom_and_its_derivatives_are_those_of_the_formula(paper_cell):
    def plain(delay, frequency):
        rows = np.arange(104)
        shaped = pulse.raised_cosine(rows[:, None] - np.arange(100) - delay, 0.35) @ paper_cell.preambles[7]
        return shaped * np.exp(2j * np.pi * frequency * (rows - 52))

    for place in [(-0.5, 0.0), (0.0, 0.01), (2.3, -0.2), (4.5, 0.003)]:
        atom, by_delay, by_frequency = Shaper(paper_cell)(np.array([7]), np.array([place]), True)
        assert np.allclose(atom, plain(*place), atol=0.01)
        assert np.allclose(by_delay, (plain(place[0] + 1e-6, place[1]) - plain(*place)) / 1e-6, atol=0.05)
        assert np.allclose(by_frequency, (plain(place[0], place[1] + 1e-8) - plain(*place)) / 1e-8, atol=3)


@pytest.mark.parametrize(("method", "blocks"), [("fast-bcd", 40), ("bayes", 8), ("bcd", 8)])
def test_all_impairments_at_once(sdr_cell, method, blocks):
    """At 40 blocks, 2,400 active and 5,600 silent trials."""
    scene = Scene(sdr_cell, 60, 1, False, Propagation(20), Frontend(dc_db=20))
    miss, false_alarm, pairs = score(scene, blocks, method=method)
    assert miss.high < 0.01
    assert false_alarm.low < 1e-3
    assert sum(delay_squares(t, f.devices, f.delays) for t, f in pairs) / miss.trials < 0.03**2
    for truth, found in pairs:
        true, declared = hits(truth, found.devices, found.delays)
        assert np.std(found.frequency_offsets_hz[declared] - truth.frequency_offsets_hz[true]) < 5
        assert abs(np.mean(found.snr_db[declared] - truth.snr_db[true])) < 1.5
        assert np.array_equal(found.gamma[found.devices].argmax(axis=1), found.delays.round())
        assert not (found.saturated or found.foreign)


@pytest.mark.parametrize("samples_per_symbol", [1, 2.4])
def test_offsets_of_several_cycles_with_whole_delays(paper_cell, samples_per_symbol):
    radio = {"samples_per_symbol": samples_per_symbol, "sample_rate": 15000.0 * samples_per_symbol}
    cell = paper_cell.replace(radio=radio | {"max_frequency_offset_hz": 600.0})
    miss, false_alarm, pairs = score(Scene(cell, 40, 1, False, Propagation(20)), 6)
    assert miss.errors <= 1
    assert false_alarm.errors <= 3
    assert pairs[0][1].delays.dtype.kind == "i"


def test_the_ceiling_holds_where_it_is_tightest(sdr_cell):
    """Equal powers and few antennas: 4,200 trials at 1e-2."""
    miss, false_alarm, _ = score(Scene(sdr_cell.replace(antennas=8), 60, 1), 30, false_alarm=1e-2)
    assert false_alarm.low < 1e-2
    assert miss.high < 0.1


def test_a_crowd_that_passes_for_noise_is_flagged(sdr_cell):
    assert sum(found.saturated for _, found in score(Scene(sdr_cell, 150, 1), 5)[2]) >= 4


def test_the_scale_of_a_block_changes_no_decision(sdr_cell):
    block, detector = Scene(sdr_cell, 20, 1).draw(0)[0], Detector(sdr_cell)
    found = [detector.detect(block * scale) for scale in (1, 1e-9, 1e9)]
    found.append(detector.detect_covariance((block + 30) @ (block + 30).conj().T / 16))
    for other in found[1:]:
        assert np.array_equal(other.devices, found[0].devices)
        assert np.allclose(other.delays, found[0].delays, atol=0.01)


@pytest.mark.parametrize("method", ["fast-bcd", "bcd", "cde", "bayes"])
def test_dc_of_any_size_is_removed(paper_cell, method):
    scene = Scene(paper_cell.replace(radio={"remove_dc": True}), 60, 1, frontend=Frontend(dc_db=60))
    miss, false_alarm, _ = score(scene, 5, method=method)
    assert miss.errors + false_alarm.errors <= 3
    with pytest.raises(ValueError, match="constant"):
        Detector(scene.cell).detect(np.full((104, 16), 0.3 + 0.1j))


@pytest.mark.parametrize("antennas", [16, 128])
@pytest.mark.parametrize("fault", ["gains", "noise", "zero", "stuck", "roaring"])
def test_one_block_copes_with_a_faulty_array(paper_cell, antennas, fault):
    cell = paper_cell.replace(antennas=antennas, noise_power=None)
    frontend = {"gains": Frontend(gain_spread_db=20), "noise": Frontend(noise_spread_db=12)}.get(fault, Frontend())
    errors = 0
    for number in range(3):
        block, truth = Scene(cell, 80, 1, frontend=frontend).draw(number)
        faulty = {
            "zero": 0,
            "stuck": 40 + 9j,
            "roaring": 300 * gaussian(np.random.default_rng(number), 104, 1)[:, 0],
        }
        block[:, 3] = faulty.get(fault, block[:, 3])
        found = Detector(cell).detect(block)
        counted = count_errors(truth, found.devices, found.delays, 200)
        errors += counted.misses + counted.false_alarms
    assert errors <= 3
