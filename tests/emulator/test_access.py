"""Phases 2 and 3, with reports made up to hold one fault each."""

import numpy as np
import pytest

from emulator.access import figure
from emulator.access.exchange import exchange
from emulator.access.loop import Devices
from emulator.access.slot import Slot
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from receiver.feedback.grant import Scheduler


def grant_for(cell, truth, block=0, skip=0, late_by=0):
    """The first `skip` devices are missed, and the next one's delay is wrong by `late_by`."""
    rows = list(zip(truth.devices.tolist(), truth.delays.tolist(), truth.snr_db.tolist(), strict=True))[skip:]
    detections = [{"device": device, "delay": delay, "snr_db": snr_db} for device, delay, snr_db in rows]
    detections[0]["delay"] += late_by if detections[0]["delay"] < 2 else -late_by
    return Scheduler(cell).grant(
        {"stream": "s", "block": block, "count": 1, "status": "ok", "detections": detections}
    )


def run(scene, number=0, **faults):
    truth = scene.truth(number)
    return truth, exchange(scene.cell, truth, grant_for(scene.cell, truth, **faults), np.random.default_rng(number))


@pytest.mark.parametrize(
    ("antennas", "active", "spread_db", "fractional"),
    [(16, 90, 0, False), (4, 30, 0, False), (64, 150, 0, False), (16, 3, 0, False), (16, 60, 20, True)],
)
def test_the_spreading_suits_the_antennas_and_the_load(paper_cell, antennas, active, spread_db, fractional):
    cell = paper_cell.replace(antennas=antennas, radio={"fractional_delay": fractional})
    scene, blocks = Scene(cell, active, 1, False, Propagation(spread_db)), 900 // active
    assert sum(len(run(scene, number)[1].delivered) for number in range(blocks)) >= 0.98 * blocks * active


def test_the_channel_error_is_that_of_theory_and_plain_qpsk_fails(paper_cell, monkeypatch):
    monkeypatch.setattr(Slot, "of", lambda *_: Slot(90, 1))
    done = run(Scene(paper_cell, 90, 1))[1]
    assert done.channel_error / done.channel_energy == pytest.approx(1 / (1 + 90 / 4.074), rel=0.12)
    assert not done.delivered


def test_a_wrong_delay_loses_that_packet(paper_cell):
    truth, done = run(Scene(paper_cell, 20, 1), late_by=1)
    assert done.delivered == set(truth.devices[1:])


@pytest.mark.parametrize("code", ["set", "hash"])
def test_a_missed_device_keeps_silent_or_collides(paper_cell, code):
    truth, done = run(Scene(paper_cell.replace(grant={"code": code}), 40, 1), skip=5)
    assert done.delivered <= set(truth.devices[5:])
    assert (done.collided, len(done.delivered)) == (0, 35) if code == "set" else done.collided > 5
    assert code == "set" or len(done.delivered) < 35


def test_the_devices_of_lost_and_late_grants_try_again_and_a_late_grant_is_not_used(paper_cell):
    scene, seen = Scene(paper_cell.replace(grant={"deadline": 2}), 10, 1), []
    devices = Devices(scene, "s", seen.append)
    truths = [devices.wake(block) for block in range(3)]
    devices.hear({"stream": "s", "block": 1, "count": 1, "status": "overload"})
    devices.hear(grant_for(scene.cell, truths[2], 2, skip=1))
    devices.hear(grant_for(scene.cell, truths[0], 0) | {"stream": "another"})
    truths += [devices.wake(block) for block in range(3, 6)]
    devices.hear(grant_for(scene.cell, truths[0], 0))
    devices.hear(grant_for(scene.cell, truths[5], 5))

    told = [(each.block, each.status, each.delivered, each.delivered_retries) for each in seen]
    assert told == [(1, "overload", 0, 0), (2, "ok", 9, 0), (0, "late", 0, 0), (5, "ok", 9, 1)]
    assert all(np.array_equal(truths[n].devices, truths[n + 3].devices) for n in (0, 1))
    assert truths[2].devices[0] in truths[5].devices


def test_the_figure_counts_the_pilots_symbols(paper_cell, tmp_path):
    scene = Scene(paper_cell, 90, 1)
    curves = figure.measure(scene, 2, lambda *_: None)
    (symbols, alone), (with_pilots, orthogonal) = curves[figure.PREAMBLES][0], curves[figure.PILOTS][0]
    assert (symbols, round(with_pilots)) == (104, 194)
    assert curves[figure.BOTH][0][1] < orthogonal < alone - 3
    figure.draw(curves, scene, 2, tmp_path / "pilots.png")
    assert (tmp_path / "pilots.png").read_bytes().startswith(b"\x89PNG")
