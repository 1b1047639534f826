"""The packets' kernels, against slow twins."""

import numpy as np
import pytest

from receiver.detection.dictionary import dictionary_of
from receiver.packets import trellis
from receiver.packets.format import coded, crc
from receiver.packets.waveforms import BurstShaper


def slow_decode(heard, run_in=48):
    """Max-log BCJR over all 128 branches, which are the values of the encoder's register."""
    n, register = len(heard) // 3, np.arange(128)
    outputs = np.array([[(each & g).bit_count() % 2 for g in (0o133, 0o171, 0o165)] for each in range(128)])
    metrics = heard.reshape(3, n).T @ (0.5 - outputs.T)
    forward, backward = {-run_in: np.zeros(64)}, {n + run_in: np.zeros(64)}
    for t in range(-run_in, n):
        forward[t + 1] = (forward[t][register % 64] + metrics[t % n]).reshape(64, 2).max(axis=1)
    for t in reversed(range(n + run_in)):
        backward[t] = (backward[t + 1][register // 2] + metrics[t % n]).reshape(2, 64).max(axis=0)
    paths = np.array([forward[t][register % 64] + metrics[t] + backward[t + 1][register // 2] for t in range(n)])
    bits = [*outputs.T, register // 64]
    return np.concatenate([paths[:, bit == 0].max(axis=1) - paths[:, bit == 1].max(axis=1) for bit in bits])


@pytest.mark.parametrize(("packets", "bits"), [(1, 32), (37, 56), (2, 536)])
def test_the_decoder_agrees_with_its_twin_and_corrects_errors(packets, bits):
    rng = np.random.default_rng(0)
    sent = rng.integers(2, size=(packets, bits), dtype=np.uint8)
    heard = (4 * (1 - 2.0 * coded(sent)) + rng.normal(scale=8**0.5, size=(packets, 3 * bits))).astype(np.float32)
    of_code, of_bits = trellis.decode(heard)
    assert np.hstack([of_code, of_bits]) == pytest.approx(np.array([slow_decode(row) for row in heard]), abs=0.02)
    assert np.mean((heard < 0) != coded(sent)) > 0.04
    assert np.array_equal(of_bits < 0, sent)


@pytest.mark.long
def test_a_million_tries_on_noise_and_overload_give_as_few_wrong_payloads_as_24_bits_explain():
    """0.06 are expected, and over 2 have a chance of 4e-5. In overload, most packets are lost."""
    rng, wrong, failed = np.random.default_rng(1), 0, 0
    for amplitude in [0, 0.55] * 60:
        data = rng.integers(2, size=(10_000, 32), dtype=np.uint8)
        heard = amplitude * (1 - 2.0 * coded(np.hstack([data, crc(data)]))) + rng.normal(size=(10_000, 168))
        bits = (trellis.decode(heard.astype(np.float32))[1] < 0).astype(np.uint8)
        holds = (crc(bits[:, :32]) == bits[:, 32:]).all(axis=1)
        wrong, failed = wrong + np.sum(holds & (bits[:, :32] != data).any(axis=1)), failed + np.sum(~holds)
    print(f"{wrong} wrong payloads, and {failed:,} failed tries")
    assert failed > 1_000_000
    assert wrong <= 2


@pytest.fixture
def shaped(sdr_cell):
    """Preambles alone, so that the detector has atoms for the same symbols."""
    cell = sdr_cell.replace(radio={"delay_spread_us": 15.0, "max_doppler_hz": 30.0})
    places = np.array([[0, 0], [0.3, 0.002], [2.5, -0.001], [4.4, 0.0025]])
    return cell, places, BurstShaper(cell)(places, np.array([0.01, 1, 100, 1000]))


def test_terms_are_the_detectors_atoms_and_components(shaped):
    cell, places, waveforms = shaped
    dictionary, devices, symbols = dictionary_of(cell), np.arange(4), cell.preambles[:4].astype(np.complex64)
    atoms, by_delay, _ = dictionary.derivatives(devices, places)
    expected = np.concatenate([atoms[:, None], dictionary.components(devices, places)], axis=1)
    assert waveforms.kinds.max() > 3
    assert np.abs(waveforms.shaped(symbols) - expected[waveforms.owners, waveforms.kinds]).max() < 0.01
    assert np.abs(waveforms.by_delay(symbols) - by_delay).max() < 0.01


def test_the_matched_filter_is_the_adjoint_of_shaping(shaped):
    rng, waveforms = np.random.default_rng(0), shaped[2]
    symbols = rng.normal(size=(4, 200)).astype(np.float32).view(np.complex64)
    heard = rng.normal(size=(len(waveforms.owners), 208)).astype(np.float32).view(np.complex64)
    matched = waveforms.matched(heard, range(100))
    assert np.vdot(waveforms.shaped(symbols), heard) == pytest.approx(np.vdot(symbols, matched), rel=1e-4)
    assert np.array_equal(waveforms.matched(heard, range(30, 70)), matched[:, 30:70])
