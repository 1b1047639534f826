import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emulator.air.propagation import gaussian
from emulator.air.scene import Scene
from receiver import Cell, Detector
from receiver.cell.tables import METHODS
from receiver.detection import delayed_preambles
from receiver.detection.kernels import screen
from receiver.detection.kernels.atoms import Atoms
from receiver.detection.kernels.descent import descend
from receiver.detection.kernels.scoring import steps
from receiver.detection.methods import plain

REFERENCES = sorted(Path(__file__).with_name("reference").glob("*.npz"))


@st.composite
def problems(draw):
    """Atoms and a factor, of any shape, in units of the noise."""
    devices, length, max_delay, antennas = (
        draw(st.integers(*span)) for span in [(1, 20), (1, 36), (0, 7), (1, 50)]
    )
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    atoms = Atoms(gaussian(rng, devices, length)[:, None], max_delay)
    active = np.flatnonzero(rng.random(devices) < 0.4)
    sent = all_of(atoms)[active, rng.integers(max_delay + 1, size=len(active))]
    block = sent.T @ gaussian(rng, len(active), antennas) + gaussian(rng, length + max_delay, antennas)
    return atoms, block / antennas**0.5


def all_of(atoms):
    return atoms.layout(np.complex128).atoms


def descended(atoms, factor, sweeps=500):
    return atoms.solve(descend, np.vdot(factor, factor).real, [np.eye(len(factor)), factor], True, sweeps)[1]


def spread_block(cell, seed, spread_db, active=90):
    rng = np.random.default_rng(seed)
    devices = np.sort(rng.choice(cell.devices, active, replace=False))
    delays = rng.integers(cell.max_delay + 1, size=active)
    snr_db = cell.edge_snr_db + rng.permutation(np.linspace(0, spread_db, active))
    sent = delayed_preambles(cell)[devices, delays].T * 10 ** (snr_db / 20)
    block = sent @ gaussian(rng, active, cell.antennas) + gaussian(rng, cell.block_length, cell.antennas)
    return block * cell.noise_power**0.5, devices, delays, snr_db


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
@pytest.mark.parametrize("method", ["bcd", "cde"])
def test_the_papers_methods_match_its_authors_code(path, method):
    given = np.load(path)
    keys = {"max_delay": given["max_delay"], "noise_power": given["noise_power"], "edge_snr_db": -6.1}
    detector = Detector(Cell(given["preambles"], antennas=given["block"].shape[1], **keys), method=method)
    assert np.abs(detector.detect(given["block"]).gamma - given[f"{method}_gamma"]).max() < 0.02


@settings(max_examples=60)
@given(problems())
def test_the_kernel_matches_its_plain_twin(problem):
    atoms, factor = problem
    expected = plain.bcd(all_of(atoms), factor @ factor.conj().T)
    assert np.allclose(descended(atoms, factor), expected, atol=2e-3, rtol=2e-3)


@given(problems())
def test_the_objective_never_rises(problem):
    atoms, factor = problem
    path = [np.zeros(all_of(atoms).shape[:2])] + [descended(atoms, factor, sweeps=n) for n in range(1, 7)]
    assert np.diff([plain.objective(all_of(atoms), factor @ factor.conj().T, gamma) for gamma in path]).max() < 1e-6


@given(problems())
def test_the_screen_matches_the_definition(problem):
    atoms, factor = problem
    s, outer = all_of(atoms), (factor @ factor.conj().T).astype(np.complex64)
    expected = np.sum(abs(s.conj() @ factor) ** 2, axis=2)
    assert np.allclose(screen.energies(atoms.layout(), factor.astype(np.complex64)), expected, rtol=5e-3)
    assert np.allclose(screen.forms(atoms.layout(), outer), expected, rtol=5e-3)


@pytest.mark.parametrize("is_joint", [False, True])
def test_the_scoring_step_matches_its_plain_twin(is_joint):
    rng = np.random.default_rng(0)
    shaped, pull = gaussian(rng, 15, 12).reshape(3, 5, 12), gaussian(rng, 5, 12)
    change, gain = steps(shaped.astype(np.complex64), pull.astype(np.complex64), is_joint)
    for n, (atom, *derivatives) in enumerate(shaped.swapaxes(0, 1)):
        across = derivatives - np.outer(derivatives @ atom.conj(), atom) / np.vdot(atom, atom)
        gram, slope = (across.conj() @ across.T).real, (across.conj() @ pull[n]).real
        assert np.allclose(
            change[n], np.linalg.solve(gram if is_joint else np.diag(gram.diagonal()), slope), rtol=1e-3
        )
        assert np.allclose(gain[n], slope**2 / gram.diagonal(), rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("active", [0, 2, 90])
def test_every_device_has_a_finite_margin_of_its_own(paper_cell, method, active):
    margins = Detector(paper_cell, method=method).detect(Scene(paper_cell, active, 1).draw(0)[0]).margins
    assert np.isfinite(margins).all()
    assert len(np.unique(margins)) > 190


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=25)
@given(st.integers(0, 30), st.integers(1, 40), st.integers(0, 1000))
def test_a_device_has_one_delay_and_the_arrays_agree(paper_cell, method, active, antennas, seed):
    cell = paper_cell.replace(antennas=antennas, preambles={"devices": 30, "length": 20})
    found = Detector(cell, method=method).detect(Scene(cell, active, seed).draw(0)[0])
    assert found.gamma.min() >= 0
    assert np.count_nonzero(found.gamma, axis=1).max() <= 1
    assert np.all(np.diff(found.devices) > 0)
    assert np.array_equal(found.devices, np.flatnonzero(found.margins >= 0))
    assert len(found.devices) == len(found.delays) == len(found.snr_db) == len(found.scores)


def test_a_score_is_the_log_likelihood_ratio(cell):
    cell = cell.replace(detector={"decoys": 0})
    block, _ = Scene(cell, 8, 1).draw(0)
    found = Detector(cell, method="bcd").detect(block)
    atoms, gamma = delayed_preambles(cell), found.gamma / cell.noise_power
    covariance = block @ block.conj().T / (cell.antennas * cell.noise_power)
    assert len(found.devices) == 8
    for device, score in zip(found.devices, found.scores, strict=True):
        without = gamma * (np.arange(cell.devices) != device)[:, None]
        fall = plain.objective(atoms, covariance, without) - plain.objective(atoms, covariance, gamma)
        assert score == pytest.approx(cell.antennas * fall, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("spread_db", "active"), [(20, 90), (40, 90), (60, 90), (60, 2)])
def test_strong_devices_hide_no_weak_ones(paper_cell, method, spread_db, active):
    cell = paper_cell.replace(antennas=32)
    block, devices, delays, snr_db = spread_block(cell, 5, spread_db, active)
    found = Detector(cell, method=method).detect(block.astype(np.complex64))
    right = np.isin(found.devices, devices)
    assert np.array_equal(found.devices[right], devices)
    assert np.array_equal(found.delays[right], delays)
    assert np.abs(found.snr_db[right] - snr_db).max() < 5
    assert np.count_nonzero(~right) <= 1
    assert np.isfinite(found.scores).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_units_change_nothing(paper_cell, method, scale):
    block, _ = Scene(paper_cell, 90, 2).draw(0)
    detector = Detector(paper_cell, method=method)
    plainly = detector.detect(block)
    scaled = detector.detect((block * scale).astype(np.complex64), noise_power=paper_cell.noise_power * scale**2)
    assert np.array_equal(scaled.devices, plainly.devices)
    assert np.allclose(scaled.gamma / scale**2, plainly.gamma, atol=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise_power", [1e-30, 1e30])
def test_an_absurd_noise_power_gives_finite_results(cell, method, noise_power):
    found = Detector(cell, method=method).detect(Scene(cell, 5, 0).draw(0)[0], noise_power=noise_power)
    assert np.isfinite(found.gamma).all()
    assert np.isfinite(found.scores).all()


@pytest.mark.parametrize("antennas", [1, 8, 26, 200])
def test_the_covariance_gives_what_its_block_gives(cell, antennas):
    cell = cell.replace(antennas=antennas)
    block, _ = Scene(cell, 4, 3).draw(0)
    detector = Detector(cell, method="bcd")
    from_covariance = detector.detect_covariance(block @ block.conj().T / antennas)
    assert np.allclose(from_covariance.gamma, detector.detect(block).gamma, atol=0.02)


ODD_BLOCKS = {
    "no noise": lambda rng, cell, shape: (
        np.pad(cell.preambles[:2].T, ((0, cell.max_delay), (0, 0))) @ gaussian(rng, min(cell.devices, 2), shape[1])
    ),
    "constant": lambda rng, cell, shape: np.ones(shape),
    "one sample": lambda rng, cell, shape: np.eye(1, shape[0] * shape[1]).reshape(shape),
    "one live antenna": lambda rng, cell, shape: gaussian(rng, *shape) * np.eye(1, shape[1]),
    "strong tone": lambda rng, cell, shape: gaussian(rng, *shape) + 1e6 * np.exp(1j * np.arange(shape[0]))[:, None],
    "huge": lambda rng, cell, shape: 1e90 * gaussian(rng, *shape),
    "tiny": lambda rng, cell, shape: 1e-90 * gaussian(rng, *shape),
}


@pytest.mark.parametrize("method", [*METHODS, "search"])
@pytest.mark.parametrize("kind", ODD_BLOCKS)
@pytest.mark.filterwarnings("error")
def test_no_block_in_any_cell_breaks_the_detector(method, kind):
    rng = np.random.default_rng(0)
    for (devices, length, max_delay), antennas, noise_power in itertools.product(
        [(2, 2, 1), (30, 24, 2), (90, 8, 0)], [1, 8, 40], [None, 1.0]
    ):
        keys = {"antennas": antennas, "max_delay": max_delay, "noise_power": noise_power}
        searched = {"fractional_delay": True, "sample_rate": 1.0, "max_frequency_offset_hz": 0.02}
        keys |= {"radio": searched} if method == "search" else {"detector": {"method": method}}
        cell = Cell({"devices": devices, "length": length}, edge_snr_db=0, **keys)
        found = Detector(cell).detect(ODD_BLOCKS[kind](rng, cell, (cell.block_length, antennas)) + 0j)
        assert all(np.isfinite(each).all() for each in (found.gamma, found.scores, found.snr_db, found.noise_power))


def test_a_long_preamble_needs_nothing_square():
    cell = Cell({"devices": 20, "length": 30_000}, antennas=2, max_delay=2, edge_snr_db=-20)
    block, truth = Scene(cell, 3, 0).draw(0)
    found = Detector(cell).detect(block)
    assert np.array_equal(found.devices, truth.devices)
    assert np.array_equal(found.gamma[found.devices].argmax(axis=1), truth.delays)
    with pytest.raises(ValueError, match="use fast-bcd"):
        Detector(cell, method="bcd")


def test_detect_is_pure_and_thread_safe(paper_cell):
    blocks = [Scene(paper_cell, 90, 4).draw(n)[0] for n in range(8)]
    copies = [block.copy() for block in blocks]
    detector = Detector(paper_cell)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(detector.detect, blocks))
    assert all(np.array_equal(a.gamma, detector.detect(b).gamma) for a, b in zip(together, blocks, strict=True))
    assert np.array_equal(blocks, copies)


def test_bad_input_is_named(cell):
    detector, block = Detector(cell), Scene(cell, 4, 3).draw(0)[0]
    for call, cause in [
        (lambda: detector.detect(block.T), "transpose it"),
        (lambda: detector.detect(block * np.nan), "NaN"),
        (lambda: detector.detect(block * 1e200), "above 1e100"),
        (lambda: detector.detect(block.real), "real-valued"),
        (lambda: Detector(cell, threshold=0.1, false_alarm=0.01), "two rules"),
        (lambda: detector.detect(block * 0), "all zero"),
        (lambda: detector.detect(block, noise_power=0), "noise_power"),
        (lambda: detector.detect(block, noise_power=np.ones(2)), "noise_power"),
        (lambda: detector.detect(block, noise_power=1 + 1j), "noise_power"),
        (lambda: detector.detect_covariance(block @ block.T), "Hermitian"),
        (lambda: Detector(cell, method="bdc"), "method = 'bdc'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
