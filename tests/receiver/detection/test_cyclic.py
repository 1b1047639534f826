"""The cyclic dictionary and the FFT screen, each against its plain formula."""

import tracemalloc

import numpy as np
import pytest

from emulator.air.scene import Scene
from receiver import Cell, Detector
from receiver.cell import pulse
from receiver.detection.dictionary import dictionary_of
from receiver.detection.dictionary.correlation import is_cheaper
from receiver.detection.model.covariance import Covariance
from tests.receiver.cell.standard import noise, prach_cell


def codes(length=31, repetitions=3, max_delay=31, antennas=4, **radio):
    table = {"devices": 5, "length": length, "cyclic": True, "repetitions": repetitions}
    radio = {"sample_rate": 1.0, "max_frequency_offset_hz": 0.01} | radio
    return Cell(table, antennas=antennas, max_delay=max_delay, edge_snr_db=0, radio=radio)


def plain_atom(cell, device, delay, frequency):
    length, rows = cell.length, np.arange(cell.block_length)
    k = np.arange(-length, length)
    spectrum = np.fft.fft(cell.preambles[device])[k] * pulse.spectrum(k / length, cell.radio.rolloff) / length
    periodic = np.exp(2j * np.pi * np.outer(rows - delay, k) / length) @ spectrum
    return periodic * np.exp(2j * np.pi * frequency * (rows - len(rows) / 2))


CYCLIC = [codes(), codes(32, 1, 5, rolloff=0.5), codes(3, 7, 2), codes(fractional_delay=False), prach_cell("A1", 5)]


@pytest.mark.parametrize("cell", CYCLIC)
@pytest.mark.parametrize("place", [(0, 0), (-0.4, 0.003), (17.77, -0.01), (70.5, 0)])
def test_an_atom_and_its_derivatives_follow_the_formula(cell, place):
    found = dictionary_of(cell).derivatives(np.array([4]), np.array([place], float))[:, 0]
    steps = 1e-6 * np.eye(2)
    slopes = [(plain_atom(cell, 4, *place + step) - plain_atom(cell, 4, *place - step)) / 2e-6 for step in steps]
    atom = plain_atom(cell, 4, *place)
    phase = np.exp(1j * np.angle(np.vdot(atom, found[0])))
    for ours, plain, error in zip(found, [atom, *slopes], [1e-4, 1e-3, 1e-4], strict=True):
        assert np.linalg.norm(ours - phase * plain) < error * np.linalg.norm(plain)


def wide(**radio):
    return Cell({"devices": 3, "length": 300}, antennas=2, max_delay=200, edge_snr_db=0, radio=radio)


@pytest.mark.parametrize(
    "cell", [*CYCLIC, codes(300, 2, 300), prach_cell(0, zone=12), wide(), wide(fractional_delay=True)]
)
def test_the_screen_is_each_atom_against_the_block(cell):
    dictionary, rng = dictionary_of(cell), np.random.default_rng(0)
    w, points = noise(rng, cell.block_length, 2), dictionary.points
    assert cell.cycle.cyclic or is_cheaper(cell.length, cell.max_delay + 1, 2)
    atoms = dictionary.atoms(np.full(len(points), cell.devices - 1), points).conj()
    plain = (np.abs(atoms @ w) ** 2).sum(axis=1)
    tails = 0.1 if cell.radio.fractional_delay and not cell.cycle.cyclic else 1e-4  # which that screen leaves out
    assert dictionary.energies(w)[-1] == pytest.approx(plain, abs=tails * plain.max())
    assert dictionary.forms(w @ w.conj().T)[-1] == pytest.approx(plain, abs=tails * plain.max())


@pytest.mark.parametrize("method", ["fast-bcd", "bcd", "cde", "bayes", "own"])
@pytest.mark.parametrize("delay", [0.1, 12.4, 30.9])
def test_every_method_finds_a_delay_that_wraps(method, delay):
    def strongest(problem):
        powers = (np.abs(problem.atoms.conj() @ problem.samples) ** 2).mean(axis=2) / problem.atoms.shape[2] ** 2
        return powers * (powers == powers.max())

    cell, rng = codes(), np.random.default_rng(1)
    block = np.outer(plain_atom(cell, 3, delay, 0.004), 3 * noise(rng, 1, 4)) + noise(rng, 93, 4)
    found = Detector(cell, method=strongest if method == "own" else method).detect(block)
    assert list(found.devices) == [3]
    assert found.delays[0] == pytest.approx(delay, abs=0.05)
    assert found.frequency_offsets_hz[0] == pytest.approx(0.004, abs=5e-4)
    assert np.unravel_index(found.gamma.argmax(), (5, 32)) in [(3, round(delay)), (3, 31 - round(delay))]


@pytest.mark.parametrize("method", ["bcd", "cde"])
def test_a_method_that_needs_the_whole_covariance_refuses_a_long_block(method):
    with pytest.raises(ValueError, match="use fast-bcd"):
        Detector(codes(1023, 10, max_frequency_offset_hz=0), method=method)


def test_an_own_method_is_not_given_more_atoms_than_memory_holds():
    cell = codes(1023, 40, 1023, 1, max_frequency_offset_hz=0)
    with pytest.raises(ValueError, match="lower max_delay"):
        Detector(cell, method=lambda problem: None).detect(noise(np.random.default_rng(0), cell.block_length, 1))


def test_the_null_law_on_the_comb_is_that_of_the_folded_block():
    cell, rng = codes(max_frequency_offset_hz=0), np.random.default_rng(3)
    dictionary, power, factor = dictionary_of(cell), np.array([0.1, 3.0]), noise(rng, 93, 4)
    atoms = dictionary.atoms(np.array([0, 1]), np.array([[2.5, 0], [7.0, 0]]))
    narrowed = dictionary.among_atoms(Covariance.of(atoms, power, factor, 4)).residual
    fold = np.tile(np.eye(31), 3) / 3**0.5
    folded = Covariance.of(atoms @ fold.T, power, fold @ factor, 4).residual
    for name in "mean", "excess", "mean_inverse", "free_rows", "rows", "noise_scale":
        assert getattr(narrowed, name) == pytest.approx(getattr(folded, name), rel=1e-3, abs=1e-4)


def test_a_short_preamble_that_repeats_often_needs_no_square_matrix():
    """One of its 8,192 rows a side would take 512 MB."""
    table = {"devices": 4, "length": 16, "cyclic": True, "repetitions": 512}
    scene = Scene(Cell(table, antennas=2, max_delay=4, edge_snr_db=0), 2, 1)
    (block, truth), detector = scene.draw(0), Detector(scene.cell)
    detector.detect(block)
    tracemalloc.start()
    found = detector.detect(block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.devices.tolist() == truth.devices.tolist()
    assert peak < 50e6
