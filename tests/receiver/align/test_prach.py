"""`covrx align` and `frame.follow` on a PRACH, whose occasions are mostly empty."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.stream.emit import chunks
from receiver import Chunk, Detector
from receiver.align.command import align
from receiver.cell import template
from receiver.errors import UserError
from receiver.framing import Block, Framer
from receiver.service.intake.follower import Follower
from receiver.sources import Hints
from tests.receiver.cell.standard import framed, prach_cell

CITY = Propagation(10, profile="TDLC300", doppler_hz=100)


def air(cell, blocks, active=lambda n: 2 * (n % 3 == 1), propagation=CITY, frontend=None, seed=1):
    """The samples, and each block's truth."""
    scene = Scene(cell, 0, seed, False, propagation, frontend or Frontend())
    truths = [replace(scene, active=active(n)).truth(n) for n in range(blocks)]
    return np.concatenate([chunk.samples for chunk in chunks(scene, "s", blocks, truths.__getitem__)]), truths


def aligned(cell, samples, folder):
    samples.astype("<c8").tofile(folder / "air.cf32")
    return align(cell, [str(folder / "air.cf32")], Hints(), 200, None)


@pytest.mark.parametrize(
    "cell",
    [
        prach_cell(frame={"period": 7680}),
        prach_cell("A1", 9, 11, 15, 3.84e6, frame={"period": 3840}, shift_hz=5e5),
        prach_cell(0, 22, 1, rate=1.92e6, frame={"period": 3840}),
        prach_cell(0, 200, 12, rate=1.92e6, antennas=1, frame={"period": 3840}),
    ],
    ids=["B4", "A1 off centre", "0", "0 with one antenna"],
)
def test_the_offset_that_align_prints_gives_the_right_preambles(cell, tmp_path):
    cell = cell.replace(edge_snr_db=8)
    samples, truths = air(cell, 12)
    cell = cell.replace(frame=tomllib.loads(aligned(cell, samples[1234:], tmp_path))["frame"])
    found = [list(Detector(cell).detect(block).devices) for block in framed(cell, samples[1234:])]
    assert found[:10] == [list(truth.devices) for truth in truths[1:11]]


def test_align_says_where_the_band_lies(tmp_path):
    cell = prach_cell("A2", 0, 11, 15, frame={"period": 3840}).replace(edge_snr_db=8)
    samples, _ = air(cell.replace(radio={"shift_hz": -2e6}), 4, lambda _: 1)
    with pytest.raises(UserError, match=r"set radio.shift_hz = -(19|20)\d{5}\b"):
        aligned(cell.replace(radio={"shift_hz": 2e6}), samples, tmp_path)


def test_align_finds_nothing_in_noise(tmp_path):
    cell = prach_cell("A1", 0, 11, 15, 3.84e6, frame={"period": 1920})
    with pytest.raises(UserError, match="no PRACH burst"):
        aligned(cell, air(cell, 6, lambda _: 0)[0], tmp_path)


def test_other_cyclic_preambles_have_nothing_to_align(cell, tmp_path):
    with pytest.raises(UserError, match="search them all"):
        align(cell.replace(preambles={"cyclic": True}), [], Hints(), 200, None)


@pytest.mark.parametrize("form", ["B4", "A1"])
def test_follow_locks_and_keeps_up_with_a_drifting_clock(form):
    cell = prach_cell(form, frame={"period": 7680, "follow": True}).replace(edge_snr_db=8)
    samples, truths = air(cell, 60, frontend=Frontend(clock_ppm=60, carrier_offset_hz=900))
    pieces = Framer(cell, grid=Follower(cell)).push(Chunk("s", 0, samples[5000:], end=True))
    detector, blocks = Detector(cell), [piece for piece in pieces if isinstance(piece, Block)]
    assert len(blocks) > 45
    for block in blocks:
        assert list(detector.detect(block.samples).devices) == list(
            truths[round((block.number * 7680 + block.moved + 5000) / 7680)].devices
        )


def test_the_command_follows_a_prach(start, tmp_path):
    text = template.cell_text(preset="prach")
    samples, truths = air(template.parse(text).replace(edge_snr_db=8), 40, active=lambda _: 2)
    samples[1234:].astype("<c8").tofile(tmp_path / "air.cf32")
    (tmp_path / "cell.toml").write_text(text.replace("# follow = false", "follow = true"))
    command = start("covrx", "detect", "air.cf32", "--cell", "cell.toml").succeeds()
    reports = [json.loads(line) for line in command.stdout.splitlines()]
    found = [[each["device"] for each in report["detections"]] for report in reports if report["status"] == "ok"]
    assert sum(truth.devices.tolist() in found for truth in truths) >= 25
