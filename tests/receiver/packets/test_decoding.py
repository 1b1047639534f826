"""Packets through `Detector.detect`."""

from dataclasses import replace

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation, gaussian
from emulator.air.scene import Scene
from emulator.packets import one_shot, scenes, three_phases
from emulator.scoring import packet_loss, payloads_of
from receiver import Detector, transmit

# The most that each row of `covsim packets` may lose.
LIMITS = dict(zip(scenes(1), [0.002, 0.005, 0.002, 0.015, 0.01, 0.02, 0.03, 0.02], strict=True))


@pytest.fixture
def small(cell):
    return cell.replace(antennas=8, packet={"bytes": 3})


def heard(cell, sent, rng):
    """`sent` has each device's delay, payload and channel. The noise has power 1."""
    block = gaussian(rng, cell.block_length, cell.antennas)
    for device, (delay, payload, channel) in sent.items():
        symbols = cell.preambles[device] if payload is None else transmit(cell, device, payload)
        block[delay : delay + len(symbols)] += np.outer(symbols, channel)
    return block


@pytest.mark.parametrize("method", ["fast-bcd", "bcd", "cde", "bayes"])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_each_device_has_its_payload_or_none(small, method, scale):
    rng = np.random.default_rng(0)
    channels = gaussian(rng, 3, 8) * [[2], [30], [2]]
    sent = {2: (0, b"\0\0\0", channels[0]), 11: (2, b"abc", channels[1]), 29: (1, None, channels[2])}
    found = Detector(small, method=method).detect(scale * heard(small, sent, rng), noise_power=scale**2)
    assert (found.devices.tolist(), found.delays.tolist()) == ([2, 11, 29], [0, 2, 1])
    assert found.payloads == [b"\0\0\0", b"abc", None]
    assert np.abs(found.channels[:2] / scale - channels[:2]).max() < 0.4
    assert found.snr_db[:2] == pytest.approx(10 * np.log10(np.mean(np.abs(channels[:2]) ** 2, axis=1)), abs=0.5)


def test_a_cell_without_packets_has_no_payloads_and_a_quiet_block_none(cell, small):
    assert Detector(cell).detect(Scene(cell, 3, 0).draw(0)[0]).payloads is None
    assert Detector(small).detect(Scene(small, 0, 0).draw(0)[0]).payloads == []
    with pytest.raises(ValueError, match=r"packet.symbols.*\(242, 8\), not \(26, 8\)"):
        Detector(small).detect(np.ones((26, 8), complex))
    with pytest.raises(ValueError, match="covariance"):
        Detector(small).detect_covariance(np.eye(242))


def test_a_device_whose_crc_holds_is_declared_whatever_its_preamble_says(small):
    block, truth = Scene(small, 6, 0).draw(0)
    assert not len(Detector(small.replace(packet=None), threshold=1e6).detect(block[:26]).devices)
    found = Detector(small, threshold=1e6).detect(block)
    assert payloads_of(found) == dict(zip(truth.devices.tolist(), truth.payloads, strict=True))
    assert np.array_equal(np.flatnonzero(found.margins >= 0), truth.devices)
    assert np.array_equal(found.gamma[truth.devices].argmax(axis=1), truth.delays)


def test_the_packet_refines_delay_frequency_and_channel(sdr_cell):
    cell = sdr_cell.replace(packet={"bytes": 4}, noise_power=1.0)
    block, truth = Scene(cell, 30, 1).draw(0)
    errors = []
    for each in cell.preamble_part(), cell:
        found = Detector(each).detect(block[: each.block_length])
        mine = found.devices.searchsorted(truth.devices)
        pairs = (found.delays, truth.delays), (found.frequency_offsets_hz, truth.frequency_offsets_hz)
        errors.append([np.linalg.norm(a[mine] - b) for a, b in [*pairs, (found.channels, truth.channels)]])
    assert (np.array(errors[1]) < [0.8, 0.3, 0.8] * np.array(errors[0])).all()


@pytest.mark.parametrize(
    ("keys", "air"),
    [
        ({"antennas": 1, "edge_snr_db": 15}, {"active": 2}),
        ({"antennas": 300}, {}),
        ({"max_delay": 0}, {}),
        ({"max_delay": 12}, {}),
        ({"packet": {"bytes": 1, "symbols": 32}}, {"active": 3}),
        ({"packet": {"bytes": 64}}, {}),
        ({"detector": {"decoys": [0, 1]}}, {}),
        ({}, {"propagation": Propagation(60)}),
        ({}, {"propagation": Propagation(correlation=0.9)}),
        ({}, {"frontend": Frontend(gain_spread_db=20, dead_antenna=1)}),
        ({"radio": {"remove_dc": True}}, {"frontend": Frontend(dc_db=80)}),
        ({}, {"interferers": ["burst:30", "impulse:40"]}),
        ({"antennas": 2, "edge_snr_db": 10}, {"active": 2, "interferers": ["tone:30", "impulse:40"]}),
    ],
)
def test_other_cells_and_other_air(small, keys, air):
    cell = small.replace(**keys)
    interferers = tuple(Interferer.parse(each, cell) for each in air.get("interferers", ()))
    scene = replace(Scene(cell, 6, 1), **air | {"interferers": interferers})
    assert [errors.lost + errors.wrong for errors in one_shot(scene, 4)] == [0] * 4


def test_a_long_packet_finds_the_frequency_that_its_preamble_leaves_in_doubt(sdr_cell):
    """Over the packet, the preamble's estimate is out by about half a cycle."""
    assert one_shot(Scene(sdr_cell.replace(packet={"bytes": 64}), 20, 1), 1) == [(0, 20, 0)]


def test_samples_with_no_noise_are_decoded(small):
    block = np.pad(np.outer(transmit(small, 5, b"abc"), np.exp(1j * np.arange(8))), [(1, 1), (0, 0)])
    for cell in small, small.replace(noise_power=None):
        assert payloads_of(Detector(cell).detect(block))[5] == b"abc"


def test_the_packet_finds_devices_that_the_preamble_misses():
    scene = scenes(1)["With 8 antennas"]
    block, truth = scene.draw(0)
    alone = Detector(scene.cell.preamble_part()).detect(block[:104])
    assert set(truth.devices) - set(alone.devices)
    assert one_shot(scene, 1) == [(0, 90, 0)]


@pytest.mark.long
@pytest.mark.parametrize("name", LIMITS)
def test_few_packets_are_lost(name):
    """Of at least 1,200 packets in each row."""
    scene = scenes(1)[name]
    loss, wrong = packet_loss(one_shot(scene, -(-1200 // scene.active)))
    assert (loss.value <= LIMITS[name], wrong) == (True, 0)


@pytest.mark.long
def test_three_phases_lose_more_in_the_same_symbols(paper_cell):
    short, ample = (packet_loss(three_phases(Scene(paper_cell, 90, 1), 5, each))[0] for each in (320, 722))
    assert short.low > 0.1 > ample.high
