"""The detector on a PRACH: the standard's rows, crowds, and what must not appear."""

import csv
import json

import numpy as np
import pytest

from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.prach import table
from emulator.prach.margin import Occasion, Outcome, last_passed, measure
from emulator.prach.requirements import ROWS
from emulator.scoring import count_errors, rates
from emulator.sweep.correlator import Correlator
from receiver import Detector
from tests.outside import shared
from tests.receiver.cell.standard import framed, noise, prach_cell, sent, sequence
from tests.scores import holds, score

CITY = {"profile": "TDLC300", "doppler_hz": 100}


def row(*keys):
    return next(each for each in ROWS if each[:4] == keys)


def test_the_rows_are_those_of_an_independent_table():
    listed = list(csv.reader(shared("radio/prach/requirements.csv").read_text().splitlines()))[1:]
    assert [(f, float(khz), int(m), channel, float(snr)) for f, khz, m, channel, snr in listed] == [
        (each.format, each.spacing_khz, each.antennas, each.channel, each.snr_db) for each in ROWS
    ]


@pytest.mark.parametrize("keys", [("0", 1.25, 2, False), ("A1", 15, 2, True), ("C0", 30, 4, True)])
def test_a_row_passes_in_100_occasions(keys):
    outcome = measure(row(*keys), 100, 3)
    assert 0.5 < outcome.margin_db < 5
    assert outcome.with_others + outcome.on_noise <= 1


@pytest.mark.long
def test_noise_alone_declares_in_under_one_occasion_of_1000():
    detector, rng = Detector(row("C0", 30, 4, False).cell()), np.random.default_rng(4)
    assert sum(len(detector.detect(noise(rng, 139, 4)).devices) > 0 for _ in range(10_000)) < 10


@pytest.mark.parametrize("true", [-200, -13, 0, 58, 59])
def test_an_occasions_margin_is_found_to_the_step(true):
    assert last_passed(lambda steps: steps <= true, 60) == true


def test_the_table_counts_a_row_that_fails():
    text = "\n".join(table.lines(ROWS[:2], [Outcome(1.5, 0, 1), Outcome(-0.2, 0, 2)], 1000))
    assert "1 of 2 rows pass" in text
    assert "3 of 2,000 occasions: 0.150%" in text
    with pytest.raises(ValueError, match="choose from 0, A1"):
        table.chosen("B4,B1")


@pytest.mark.long
def test_the_command_prints_each_rows_margin(start):
    lines = start("covsim", "prach", "--formats", "c0", "--occasions", 3, "--workers", 1).succeeds().stdout
    assert (lines.count("| C0 |"), "no certification" in lines) == (8, True)


@pytest.mark.parametrize("form", [0, 1, 2, 3, "A1", "A2", "A3", "B1", "B2", "B3", "B4", "C0", "C2"])
def test_every_format_is_heard_from_the_standards_own_waveform(form):
    cell, rng = prach_cell(form, 17, 9, shift_hz=1e6), np.random.default_rng(5)
    prach, times = cell.prach, np.arange(cell.block_samples + 50) / cell.sample_rate
    symbols, prefix_s = sequence(cell.length, *prach.root_and_shift(41)), float(cell.prefix) / prach.band_hz
    wave = sent(times - 1.7e-6, symbols, prach.spacing_hz, prefix_s, prach.repetitions, 1e6 + 250)
    found = Detector(cell).detect(framed(cell, np.outer(wave, [1, 1j]) + noise(rng, len(times), 2))[0])
    assert list(found.devices) == [41]
    assert found.delays[0] / prach.band_hz == pytest.approx(1.7e-6, abs=0.1 / prach.band_hz)


def test_a_crowd_of_unequal_powers_hides_from_a_correlator_and_not_from_us():
    cell = prach_cell(antennas=4).replace(edge_snr_db=-12)
    scene, correlator, theirs = Scene(cell, 8, 6, False, Propagation(30, **CITY)), Correlator(cell), []
    for block, truth in map(scene.draw, range(8)):
        margins, delays = correlator.margins(block)
        theirs.append(count_errors(truth, np.flatnonzero(margins >= 0), delays[margins >= 0], 64))
    miss, false_alarm, _ = score(scene, 8)
    assert (miss.errors <= 4, false_alarm.errors, rates(theirs)[0].errors > 20) == (True, 0, True)  # of 64


@pytest.mark.parametrize(
    ("keys", "snr_db"), [(("0", 1.25, 2, False), 40), (("C0", 30, 2, True), 30), (("A2", 30, 2, False), 20)]
)
def test_a_strong_device_at_the_edge_of_its_zone_makes_no_neighbour_appear(keys, snr_db):
    scene = row(*keys).scene(7)
    detector = Detector(scene.cell)
    results = {Occasion.draw(row(*keys), scene, number).result(detector, snr_db) for number in range(12)}
    assert results == {(True, False)}


def test_motion_makes_no_other_shift_of_a_long_root_appear():
    cell = prach_cell(0, 200, 12, rate=1.92e6).replace(edge_snr_db=8)
    miss, false_alarm, _ = score(Scene(cell, 2, 1, False, Propagation(10, **CITY)), 30)
    assert (miss.errors, false_alarm.errors) == (0, 0)


@pytest.mark.parametrize("snr_db", [-10, 0, 15])
def test_another_cells_preamble_is_neither_our_devices_nor_tones(snr_db):
    theirs = Scene(prach_cell(root=60, antennas=4).replace(edge_snr_db=snr_db), 1, 1, False, Propagation(**CITY))
    for number in range(4):
        found = Detector(prach_cell(antennas=4)).detect(theirs.draw(number)[0])
        assert not len(found.devices)
        assert "tone" not in [each["kind"] for each in found.interference]


@pytest.mark.parametrize("hz", [300e3, 311e3], ids=["on a subcarrier", "between two"])
def test_a_real_tone_is_taken_out(hz):
    tone = Interferer.parse(f"tone:20,hz={hz}", prach_cell())
    scene = Scene(prach_cell().replace(edge_snr_db=-3), 2, 8, interferers=(tone,))
    miss, false_alarm, found = score(scene, 4)
    assert not miss.errors
    assert holds(false_alarm, scene.cell.detector.ceiling)
    assert all(each.interference[0]["frequency_hz"] == pytest.approx(hz, abs=300) for each in found)


def test_an_offset_that_would_turn_one_preamble_into_another_is_refused():
    with pytest.raises(ValueError, match="under half a subcarrier, 625"):
        prach_cell(0, zone=1, max_frequency_offset_hz=700.0)


@pytest.mark.long
def test_the_preset_is_emulated_detected_and_granted(start, tmp_path):
    live = start("covsim", "live", "--preset", "prach", "--blocks", 6, "--rate", 5, "--json", "--log", "log.jsonl")
    summary = json.loads(live.succeeds().stdout)
    assert (summary["blocks"], summary["grants"], summary["false_alarm_rate"]) == (6, 6, 0)
    assert summary["miss_rate"] < 0.25
    first = json.loads((tmp_path / "log.jsonl").read_text().splitlines()[0])["detections"][0]
    assert first["delay_us"] == pytest.approx(first["delay"] / 4.17, abs=1e-3)
