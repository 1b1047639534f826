"""Cheap crystals: offsets that are too many to screen, and too far for one matched filter."""

import re
from dataclasses import replace

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.air.waveform import burst
from receiver import Cell, Detector, Prior
from receiver.detection.dictionary import dictionary_of, wide
from receiver.framing import matched
from tests.receiver.service.test_warnings import run

RADIO = {"sample_rate": 60e3, "samples_per_symbol": 4, "fractional_delay": True, "remove_dc": True}


def crystals(hz=8680.0, length=64, **keys):
    radio = RADIO | {"max_frequency_offset_hz": hz}
    cell = Cell({"devices": 60, "length": length}, antennas=5, max_delay=3, edge_snr_db=0, radio=radio)
    return cell.replace(**keys)


def scene_of(cell, active=5, **keys):
    return Scene(cell, active, 1, propagation=Propagation(10, carrier_mhz=868), **keys)


@pytest.mark.parametrize(("hz", "rows"), [(3750.0, 1), (3751.0, 3), (8680.0, 3), (19875.0, 4)])
def test_a_block_has_the_rows_that_its_offsets_need(hz, rows):
    assert scene_of(crystals(hz)).draw(0)[0].shape == (67 * rows, 5)


def test_offsets_that_cannot_be_held_are_refused():
    with pytest.raises(ValueError, match="sample rate holds, 19875: for more, take 5 samples"):
        crystals(20e3)
    with pytest.raises(ValueError, match=r"cyclic .* quarter of the symbol rate, 3750"):
        crystals(preambles={"cyclic": True})


@pytest.mark.parametrize(("hz", "step"), [(8680.0, 4), (8680.0, 50 / 3), (19875.0, 4), (4800.0, 2.4)])
def test_an_atom_is_what_the_emulator_sends(hz, step):
    cell = crystals(radio={"max_frequency_offset_hz": hz, "samples_per_symbol": step, "sample_rate": 15e3 * step})
    place, start = np.array([[1.3, -0.9 * cell.radio.max_frequency_offset]]), 400.4
    first, sent = burst(cell, cell.preambles[:1], place[:, 0], place[:, 1], start, 1.0)
    heard = matched.symbols(cell, np.pad(sent, [(first, 400), (0, 0)]), start, cell.block_length)[:, 0]
    atom = dictionary_of(cell).atoms(np.array([0]), place)[0]
    left = heard - atom * np.exp(1j * np.angle(np.vdot(atom, heard)))
    assert np.vdot(left, left).real < 0.01 * np.vdot(atom, atom).real


@pytest.mark.parametrize(("length", "is_fractional"), [(3, True), (13, False), (31, True), (64, True)])
def test_the_scan_finds_the_highest_point_of_a_plain_transform(length, is_fractional):
    dictionary = dictionary_of(crystals(length=length, radio={"fractional_delay": is_fractional}))
    plan, rng = dictionary.plan, np.random.default_rng(1)
    bands = dictionary.filtered(rng.normal(size=(3 * (length + 3), 4)).view(complex))
    expected = np.zeros((60, plan.delays, plan.edges[-1] - plan.edges[0]))
    for band, low, high in zip(bands, plan.edges, plan.edges[1:], strict=False):
        for delay in range(plan.delays):
            products = plan.preambles.conj()[:, :, None] * band[delay :: plan.parts][:length]
            energies = (np.abs(np.fft.fft(products, len(plan.turns), axis=1)) ** 2).sum(axis=2)
            expected[:, delay, low - plan.edges[0] : high - plan.edges[0]] = energies[:, np.arange(low, high)]
    heard, every = wide._flat(bands), np.arange(60)
    points = wide.scan(plan, heard, 2, np.arange(len(bands)), every)
    energies, looked = wide.look(plan, heard, 2, every, np.tile(dictionary.bounds, (60, 1, 1)))
    for found in points, looked:
        assert expected[every, found[:, 0], found[:, 1] - plan.edges[0]] == pytest.approx(energies, rel=1e-4)
    assert energies == pytest.approx(expected.max(axis=(1, 2)), rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"hz": 3750.0},
        {"hz": 19875.0},
        {"radio": {"fractional_delay": False, "shift_hz": 5000.0}},
        {"radio": {"delay_spread_us": 10.0, "max_doppler_hz": 20.0}, "packet": {"bytes": 2}},
        {"detector": {"method": "bcd", "decoys": 5}},
    ],
    ids=str,
)
def test_devices_are_found_and_measured(keys):
    scene, false_alarms = scene_of(crystals(**keys), frontend=Frontend(dc_db=20)), 0
    detector = Detector(scene.cell)
    for number in range(6):
        block, truth = scene.draw(number)
        found = detector.detect(block)
        is_true = np.isin(found.devices, truth.devices)
        assert found.devices[is_true].tolist() == truth.devices.tolist()
        assert found.frequency_offsets_hz[is_true] == pytest.approx(truth.frequency_offsets_hz, abs=40)
        assert found.delays[is_true] == pytest.approx(truth.delays, abs=0.2)
        assert found.noise_power == pytest.approx(scene.noise_power, rel=0.25)
        assert truth.payloads == (found.payloads and [each for each in found.payloads if each])
        false_alarms += np.count_nonzero(~is_true)
    assert false_alarms <= 2


def test_a_tone_is_removed_and_told_at_its_frequency():
    cell = crystals(packet={"bytes": 2})
    block, truth = scene_of(cell, interferers=(Interferer.parse("tone:25,hz=12000", cell),)).draw(0)
    found = Detector(cell).detect(block)
    assert [each for each in found.payloads if each] == truth.payloads
    (tone,) = found.interference
    assert tone["frequency_hz"] == pytest.approx(12000, abs=10)


def test_known_devices_need_no_scan_and_one_that_has_moved_is_still_found(monkeypatch):
    scene, scanned, scan = scene_of(crystals()), [], wide.scan
    monkeypatch.setattr(wide, "scan", lambda *arguments: scanned.append(1) or scan(*arguments))
    detector, (block, truth), hz = Detector(scene.cell), scene.draw(0), np.linspace(-8000, 8000, 60)
    hz[truth.devices] = truth.frequency_offsets_hz
    assert detector.detect(block, prior=Prior(frequency_offset_hz=hz)).devices.tolist() == truth.devices.tolist()
    assert not scanned
    hz[truth.devices[0]] *= -1
    assert detector.detect(block, prior=Prior(frequency_offset_hz=hz)).devices.tolist() == truth.devices.tolist()


def test_strangers_take_turns_and_the_report_says_so(monkeypatch):
    monkeypatch.setattr(wide, "_BUDGET", 1e5)
    cell = crystals(offsets_hz=np.append(np.zeros(10), np.full(50, np.nan)))
    (_, reports), (_, again) = (run(scene_of(cell), 4, workers=workers) for workers in (1, 2))
    assert all(20 < report["unsearched"] < 50 for report in reports)
    assert [each["detections"] for each in reports] == [each["detections"] for each in again]
    assert "unsearched" not in run(scene_of(crystals()), 1)[1][0]


def test_the_levels_file_gives_offsets(tmp_path):
    (tmp_path / "levels.csv").write_text("frequency_offset_hz,device,snr_db\n-8100.5,2,3\n,0,1\n40 Hz,1,2\n")
    text = (
        "antennas=2\nmax_delay=1\nedge_snr_db=0\n[preambles]\ndevices=3\nlength=8\n[detector]\nlevels='levels.csv'"
    )
    (tmp_path / "cell.toml").write_text(text)
    cell = Cell.load(tmp_path / "cell.toml").replace(radio=RADIO | {"max_frequency_offset_hz": 8680.0})
    np.testing.assert_equal([cell.levels_db, cell.offsets_hz], [[1, 2, 3], [np.nan, 40, -8100.5]])
    assert Scene(cell, 3, 1).truth(0).frequency_offsets_hz[1:].tolist() == [40, -8100.5]
    (tmp_path / "levels.csv").write_text("device,snr_db,frequency_offset_hz\n0,1,5\n1,1,2 ppm\n2,1,0\n")
    with pytest.raises(ValueError, match="line 3: '2 ppm' must be one number"):
        Cell.load(tmp_path / "cell.toml")


def test_a_crystal_times_the_symbols_too():
    cell, none = crystals(), np.zeros(1)
    _, fast = burst(cell, cell.preambles[:1], none, none, 0, 1.0, clocks=np.array([1e-3]))
    _, slowly_sampled = burst(cell, cell.preambles[:1], none, none, 0, 1 / 1.001)
    assert fast[1 : 1 + 300] == pytest.approx(slowly_sampled[:300], abs=0.005)


@pytest.mark.parametrize("told_hz", [37.5, 3000.0, 6000.0])
def test_devices_outside_the_search_are_named_with_a_value_that_holds_them(told_hz):
    warnings, _ = run(scene_of(crystals()), 16, crystals(told_hz))
    advice = [each for each in warnings if "outside the frequencies searched" in each]
    assert 8680 <= float(re.search(r"max_frequency_offset_hz = (\d+)", advice[-1])[1]) <= 11000


@pytest.mark.parametrize("hz", [37.5, 8680.0])
def test_strong_devices_within_the_search_and_interference_are_not_named(hz):
    cell = crystals(hz)
    interferers = tuple(Interferer.parse(each, cell) for each in ("tone:30,hz=11000", "cell:10", "impulse:30"))
    scene = replace(scene_of(cell, interferers=interferers), propagation=Propagation(40))
    assert not [each for each in run(scene, 12)[0] if "outside the frequencies" in each]


@pytest.mark.long
def test_false_alarms_stay_under_the_ceiling():
    scene = scene_of(crystals(edge_snr_db=-6, detector={"false_alarm": 0.01}))
    detector, blocks = Detector(scene.cell), [scene.draw(number) for number in range(300)]
    count = sum(len(np.setdiff1d(detector.detect(block).devices, truth.devices)) for block, truth in blocks)
    assert 0.002 < count / (300 * 55) < 0.01
