"""Strong devices that are not quite the model, and backgrounds that are not white and steady."""

import numpy as np
import pytest

from emulator.air.propagation import gaussian
from receiver import Cell, Detector
from receiver.rate import Rate
from tests.scores import holds

LENGTH, ROWS = 64, 68
TIMES = np.arange(LENGTH)
NOISE_LIKE = gaussian(np.random.default_rng(1), 100, LENGTH)


def hear(antennas, snrs_db, sent=None, air=None, sight=0, preambles=NOISE_LIKE, blocks=20, **radio):
    """The misses, the false alarms and the detections. The first device's preamble goes through `sent`, each block
    through `air`, and the first `sight` devices share a direction.
    """
    rng, misses, pairs, found = np.random.default_rng(2), 0, [], []
    detector = Detector(Cell(preambles, antennas=antennas, max_delay=4, edge_snr_db=0, radio=radio))
    for _ in range(blocks):
        block, devices = gaussian(rng, ROWS, antennas), rng.choice(len(preambles), len(snrs_db), replace=False)
        for rank, (device, snr_db) in enumerate(zip(devices, snrs_db, strict=True)):
            waveform = sent(preambles[device], rng) if sent and not rank else preambles[device]
            turns = rng.random() + 0.15 * np.arange(antennas) if rank < sight else rng.random(antennas)
            block[rng.integers(5) :][:LENGTH] += 10 ** (snr_db / 20) * np.outer(
                waveform, np.exp(2j * np.pi * turns)
            )
        found.append(each := detector.detect(air(block, rng) if air else block))
        misses += len(set(devices) - set(each.devices))
        pairs.append((len(set(each.devices) - set(devices)), max(len(preambles) - len(devices), 1)))
    return misses, Rate.of_pairs(pairs), found


def in_band(values, share):
    return np.fft.ifft(np.fft.fft(values, axis=0) * (abs(np.fft.fftfreq(len(values))) < share / 2)[:, None], axis=0)


@pytest.mark.parametrize(
    "sent",
    [
        lambda s, _: s / np.maximum(1, abs(s) / 1.4) * np.minimum(1, (TIMES + 1) / 4),
        lambda s, rng: s * np.exp(0.05j * rng.normal(size=LENGTH).cumsum()),
        lambda s, _: s * np.exp(0.6j * np.pi * TIMES / LENGTH),
    ],
    ids=["clipping", "phase noise", "off frequency"],
)
def test_a_strong_devices_distortion_buries_nobody(sent):
    misses, false_alarm, found = hear(4, [35, 3, 3, 3, 3], sent)
    assert misses <= 2
    assert holds(false_alarm, 1e-3)
    assert np.median([each.noise_power for each in found]) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(
    ("antennas", "air"),
    [
        (1, lambda x, rng: x + 10 * in_band(gaussian(rng, ROWS, 1), 0.3)),
        (1, lambda x, rng: x + 10 * gaussian(rng, ROWS, 1) * (np.arange(ROWS) < 20)[:, None]),
        (4, lambda x, _: x * np.where(np.arange(ROWS) < 20, 1, 0.25 * np.exp(0.7j))[:, None]),
    ],
    ids=["a part of the band", "a part of the block", "a step of the gain"],
)
def test_an_uneven_background_is_weighted(antennas, air):
    misses, false_alarm, _ = hear(antennas, [3] * 4, air=air)
    assert misses <= 4
    assert holds(false_alarm, 1e-3)


def test_the_ceiling_holds_where_the_noise_fills_only_the_preambles_band():
    def air(block, rng):
        return block + 3 * in_band(gaussian(rng, ROWS, 1), 0.6)

    assert holds(hear(1, [], air=air, preambles=in_band(NOISE_LIKE.T, 0.6).T, blocks=60)[1], 1e-3)


def test_devices_in_one_direction_are_not_nulled():
    misses, _, found = hear(8, [0] * 15, sight=12)
    assert misses <= 2
    assert not any(each.interference for each in found)


def test_the_image_of_a_chirp_is_no_device():
    chirps = np.exp(1j * np.pi * np.outer(np.arange(-15, 16, 2), TIMES**2) / 67)
    misses, false_alarm, _ = hear(2, [30], air=lambda x, _: x + 0.03 * x.conj(), preambles=chirps)
    assert misses == 0
    assert false_alarm.errors <= 1


def test_a_constant_preamble_is_heard_by_its_ends_without_dc():
    assert hear(8, [10], preambles=np.ones((1, LENGTH), complex), remove_dc=True)[0] == 0
