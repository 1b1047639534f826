"""`import emulator`, and what `receiver` exports for use beside it."""

import inspect
import json
from dataclasses import fields
from importlib import metadata

import numpy as np
import pytest

import emulator
import receiver
from emulator.options import SceneOptions
from emulator.stream.emit import chunks
from emulator.stream.record import record

REAL = {"sample_rate": 60e3, "samples_per_symbol": 4, "fractional_delay": True, "max_frequency_offset_hz": 100.0}


def test_a_scene_takes_every_option_of_the_commands():
    assert list(inspect.signature(emulator.Scene).parameters) == [
        *(each.name for each in fields(SceneOptions)),
        "active",
    ]
    assert inspect.isfunction(emulator.sweep)
    assert receiver.__version__ == metadata.version("covrx")


@pytest.mark.parametrize("radio", [{}, REAL])
def test_a_blocks_truth_is_what_the_detector_finds(cell, radio):
    cell = cell.replace(edge_snr_db=20, radio=radio, packet={"bytes": 2})
    blocks = list(emulator.Scene(cell, active=3, seed=1, gain_spread_db=3).blocks(3))
    detections = [receiver.Detector(cell).detect(each.samples) for each in blocks]
    for block, found in zip(blocks, detections, strict=True):
        assert found.payloads == block.payloads
        assert np.linalg.norm(found.channels - block.channels) < 0.1 * np.linalg.norm(block.channels)
    score = emulator.score(detections, blocks)
    assert (score.miss_rate, score.false_alarm_rate, score.packet_loss_rate, score.active_trials) == (0, 0, 0, 9)
    assert emulator.score(detections[::-1], blocks).miss_interval[0] > 0
    with pytest.raises(ValueError, match="one Detections for each block"):
        emulator.score(detections, blocks[1:])


def test_a_load_may_be_under_one(cell):
    """Of 1,000 blocks, 70 devices are expected, give or take 8."""
    assert 45 < sum(len(each.devices) for each in emulator.Scene(cell, active=0.07, seed=1).blocks(1000)) < 95


def test_channels_may_have_taps(cell):
    """Antenna 0 hears the device a symbol early, and antenna 1 a symbol late, as its mean delay is the true one."""
    cell, taps = cell.replace(antennas=2, edge_snr_db=60), np.array([[[0, 1, 0, 0], [0, 0, 0, 1]]])
    blocks = emulator.Scene(cell, active=1, channels=taps).blocks(20)
    block = next(each for each in blocks if each.delays[0] == 1)
    preamble = cell.preambles[block.devices[0]]
    for heard in block.samples[:-2, 0], block.samples[2:, 1]:
        assert abs(np.vdot(preamble, heard)) > 0.9 * np.linalg.norm(preamble) * np.linalg.norm(heard)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spread_db": -1}, "spread_db must be a finite number from 0 to 100"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"profile": 3}, "profile must be a name"),
        ({"active": [1, 2]}, "one number"),
        ({"active": 31}, "from 0 to the cell's 30"),
        ({"channels": [1, 2]}, "positions, antennas"),
    ],
)
def test_a_mistake_in_a_scene_is_named(cell, options, cause):
    with pytest.raises(ValueError, match=cause):
        emulator.Scene(cell, **options).blocks(1)


def test_a_sweep_counts_what_a_program_would(cell):
    scene = emulator.Scene(cell.replace(antennas=2, edge_snr_db=0), active=6, seed=1)
    blocks, detector = list(scene.blocks(20)), receiver.Detector(scene.cell)
    score = emulator.score((detector.detect(each.samples) for each in blocks), blocks)
    (row,) = table = emulator.sweep(scene, {"=Ours": "fast-bcd"}, blocks=20)
    assert (row["method"], row["miss_rate"], row["miss_high"]) == ("=Ours", score.miss_rate, score.miss_interval[1])
    assert score.miss_rate > 0
    assert row["ms_per_block"] > 0
    assert "=Ours" in str(table)


def test_a_recording_is_dated_and_read_block_by_block(cell, tmp_path):
    cell = cell.replace(edge_snr_db=10, radio=REAL)
    scene = emulator.Scene(cell, active=2, seed=1)
    path = record(scene.scene(2), 4, tmp_path / "air", lambda *_: None)
    assert "core:datetime" in json.loads(path.read_text())["captures"][0]
    stream, detector = (
        np.concatenate([each.samples for each in chunks(scene.scene(2), "", 4)]),
        receiver.Detector(cell),
    )
    for given in path, stream:
        assert emulator.score(map(detector.detect, receiver.read(given, cell)), scene.blocks(4)).miss_rate == 0
    with pytest.raises(ValueError, match=r"oversampled.*receiver\.read"):
        detector.detect(stream[: 4 * cell.block_length])
    with pytest.warns(UserWarning, match="block 3 is lost"):
        assert len(list(receiver.read(stream[:-50], cell))) == 3
    with pytest.raises(ValueError, match="missing"):
        receiver.read(tmp_path / "missing.cf32", cell)
