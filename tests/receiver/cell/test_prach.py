"""The cell's keys, its sequences, the front-end and the emulator, each against the standard's own formula."""

import json

import numpy as np
import pytest

from emulator.air.propagation import Propagation
from emulator.air.scene import Scene, Truth
from emulator.sweep.correlator import Correlator
from receiver import Cell
from receiver.cell import template, waveform
from receiver.cell.prach import FORMATS
from receiver.cell.roots import roots_of
from tests.outside import shared
from tests.receiver.cell.standard import framed, noise, prach_cell, sent, sequence


def likeness(a, b):
    return abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a).real * np.vdot(b, b).real)


@pytest.mark.parametrize(
    ("form", "root", "zone", "preamble", "expected"),
    [
        ("B4", 137, 5, 6, (70, 60)),  # a published test vector
        ("B4", 137, 14, 3, (1, 0)),  # the logical index wraps
        ("A1", 0, 0, 5, (136, 0)),
        (0, 22, 1, 32, (1, 416)),
        (0, 0, 12, 7, (710, 0)),
        (3, 837, 2, 33, (129, 26)),
    ],
)
def test_a_preamble_has_the_standards_root_and_shift(form, root, zone, preamble, expected):
    assert prach_cell(form, root, zone).prach.root_and_shift(preamble) == expected


def test_the_long_roots_are_those_of_an_independent_table():
    listed = [int(u) for u in shared("radio/prach/roots839.txt").read_text().split()]
    table = prach_cell(0, zone=0).prach
    assert [table.model_copy(update={"root_index": i}).root_and_shift(0)[0] for i in range(838)] == listed


def test_what_follows_from_a_prach_follows_a_change_too():
    cell = template.parse(template.cell_text(preset="prach"))
    assert (cell.devices, cell.block_length, cell.max_delay, cell.block_samples) == (64, 1668, 45, 3189)
    other = cell.replace(preambles={"format": "A1"}, radio={"sample_rate": 15.36e6})
    assert (other.block_length, other.max_delay, other.block_samples) == (278, 19, 1096)
    assert (
        cell.replace(preambles={"format": "A3"}).fingerprint != cell.replace(preambles={"format": "B3"}).fingerprint
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"preambles": {"restricted_set": "type_a"}}, "restricted sets, for high speeds, are not supported"),
        ({"preambles": {"high_speed_flag": True}}, "restricted sets"),
        ({"preambles": {"format": "C1"}}, "choose from 0, 1"),
        ({"preambles": {"format": 0}}, "has its own spacing"),
        ({"preambles": {"subcarrier_spacing_khz": None}}, "needs preambles.subcarrier_spacing_khz"),
        ({"preambles": {"root_index": 138}}, "at most 137"),
        ({"preambles": {"rootindex": 1}}, "did you mean preambles.root_index"),
        ({"radio": {"sample_rate": 3.84e6}}, "at least its band's width, 4,170,000"),
        ({"radio": {"sample_rate": None}}, "needs radio.sample_rate"),
        ({"radio": {"shift_hz": 2e6}}, "needs a sample rate of 8,170,000"),
        ({"radio": {"samples_per_symbol": 2}}, "sets radio.samples_per_symbol"),
        ({"max_delay": 46}, "would pass for another"),
        ({"frame": {"period": 3000}}, "at least a block, 3189"),
    ],
)
def test_a_mistake_in_a_prach_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        prach_cell().replace(**change)


def test_any_preamble_file_can_be_cyclic(tmp_path):
    np.save(tmp_path / "codes.npy", np.exp(1j * np.arange(60.0).reshape(3, 20) ** 2))
    text = 'antennas = 1\nmax_delay = 19\nedge_snr_db = 0\n[preambles]\nfile = "codes.npy"\nrepetitions = 5\n'
    (path := tmp_path / "cell.toml").write_text(text)
    with pytest.raises(ValueError, match="add cyclic = true"):
        Cell.load(path)
    path.write_text(text + "cyclic = true\n")
    cell = Cell.load(path).replace(antennas=2)
    assert (cell.block_length, cell.period, cell.replace(preambles={"repetitions": 2}).period) == (100, 100, 40)
    with pytest.raises(ValueError, match="delays wrap"):
        cell.replace(max_delay=21)


def test_shifts_of_one_root_are_found_to_be_so():
    roots = roots_of(prach_cell().preambles)
    assert (len(roots.sequences), list(roots.of[:5]), list(roots.shifts[:4])) == (
        22,
        [0, 0, 0, 1, 1],
        [0, 93, 47, 0],
    )


@pytest.mark.parametrize(
    ("form", "zone", "rate", "shift_hz", "spacing_hz", "prefix"),
    [
        ("B4", 14, 7.68e6, 0.0, 30e3, 468),
        ("A1", 14, 4.17e6, 0.0, 30e3, 144),  # one sample a symbol
        ("C0", 14, 10e6, -2.4e6, 30e3, 620),  # a repetition is 333⅓ samples
        (0, 1, 1.92e6, 123_456.0, 1250, 3168),
    ],
)
def test_the_front_end_the_emulator_and_the_export_agree_with_the_standard(
    form, zone, rate, shift_hz, spacing_hz, prefix
):
    cell = prach_cell(form, 3, zone, rate=rate, antennas=1, frame={"offset": 40}, shift_hz=shift_hz)
    symbols, repetitions = sequence(cell.length, *cell.prach.root_and_shift(5)), FORMATS[str(form)].repetitions
    times = (np.arange(cell.block_samples + 200) - 40) / rate

    def air(late_s, hz):
        return sent(times - late_s, symbols, spacing_hz, prefix / 30.72e6, repetitions, hz)

    block = framed(cell, air(3 / cell.radio.symbol_rate, shift_hz)[:, None])[0][:, 0]
    assert likeness(block, np.tile(np.roll(cell.preambles[5], 3), repetitions)) > 0.999
    assert np.mean(np.abs(block) ** 2) == pytest.approx(rate / cell.prach.band_hz, rel=0.01)

    truth = Truth(np.array([5]), np.array([2.3]), np.zeros(1), np.array([300.0]), np.ones((1, 1)))
    first, signal = Scene(cell, 1, 0).signal(truth, 40)
    emulated = np.pad(signal[:, 0], (100 + first, 200))[100:][: len(times)]
    assert likeness(emulated, air(2.3 / cell.radio.symbol_rate, shift_hz + 300)) > 1 - 1e-6

    metadata, data = waveform.export(cell, 5, None)
    exported = np.frombuffer(data, "<c8")
    times = np.arange(len(exported)) / json.loads(metadata)["global"]["core:sample_rate"]
    assert likeness(exported, air(0, 0)) > 0.999


def test_the_front_end_keeps_the_noise_power_and_drops_the_subcarriers_beside_the_band():
    cell, rng = prach_cell(rate=15.36e6, shift_hz=-3e6), np.random.default_rng(1)
    times = np.arange(cell.block_samples) / cell.sample_rate
    beside = np.exp(2j * np.pi * np.outer(times, -3e6 + 30e3 * np.arange(72, 172))) @ noise(rng, 100, 2)
    block = framed(cell, noise(rng, len(times), 2) + 100 * beside)[0]
    assert np.mean(np.abs(block) ** 2) == pytest.approx(1, abs=0.06)  # 3.5 standard deviations


def test_the_correlator_finds_a_device_and_keeps_its_rate_on_noise():
    cell = prach_cell("A2").replace(edge_snr_db=0, detector={"false_alarm": 0.01})
    correlator, rng = Correlator(cell), np.random.default_rng(2)
    block, truth = Scene(cell, 1, 3, propagation=Propagation(rician_db=100)).draw(0)
    margins, delays = correlator.margins(block)
    assert margins.argmax() == truth.devices[0]
    assert delays[margins.argmax()] == pytest.approx(truth.delays[0], abs=0.3)
    declared = sum((correlator.margins(noise(rng, 556, 2))[0] >= 0).sum() for _ in range(400))
    assert 0.6 * 256 < declared < 1.15 * 256  # of 25,600 trials: fair, and not over its ceiling
