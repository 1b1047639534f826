"""The memory in the service, and the file that keeps it."""

import json
import subprocess
import sys

import numpy as np
import pytest

from emulator.air.deployment import Deployment
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.stream.emit import chunks
from emulator.stream.record import record
from receiver.errors import UserError
from receiver.service.learning.learner import Learner
from receiver.service.learning.state import kept
from receiver.wire import iq
from tests.processes import eventually


def deployed(cell, **plan):
    return Scene(cell, 10, 1, propagation=Propagation(10, rician_db=10), deployment=Deployment(**plan))


@pytest.fixture
def state(tmp_path, cell):
    """A file that knows every device."""
    learner, scene = Learner(cell), deployed(cell)
    for number in range(60):
        learner.detect(scene.draw(number)[0])
    with kept(tmp_path / "state", cell) as memory:
        memory.restore(learner.memory.saved())
    return tmp_path / "state"


def test_more_devices_keep_what_was_learnt(state, cell):
    with kept(state, cell) as memory:
        before = memory.prior()
    with kept(state, cell.replace(preambles={"devices": 40})) as memory:
        after = memory.prior()
    assert before.delay.tolist() == deployed(cell).population.standing(np.arange(30), 0).delays.tolist()
    for name in "delay", "snr_db", "channel":
        assert np.array_equal(getattr(after, name)[:30], getattr(before, name))
        assert np.isnan(getattr(after, name)[30:]).all()


@pytest.mark.parametrize(
    ("spoil", "keys", "message"),
    [
        (lambda data: data[:-100], {}, "is damaged"),
        (lambda data: data[:14], {}, "is damaged"),
        (lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:], {}, "is damaged"),
        (lambda data: b"antennas = 4\n", {}, "not a receiver's memory"),
        (lambda data: data.replace(b"memory 1", b"memory 2", 1), {}, "format 2, of a later covrx"),
        (bytes, {"preambles": {"seed": 2}}, "another cell"),
        (bytes, {"preambles": {"devices": 20}}, "another cell"),
        (bytes, {"antennas": 8}, "another cell"),
        (bytes, {"detector": {"memory": False}}, "set memory = true"),
    ],
)
def test_a_file_that_cannot_be_used_is_left_alone(state, cell, spoil, keys, message):
    state.write_bytes(data := spoil(state.read_bytes()))
    with pytest.raises(UserError, match=message), kept(state, cell.replace(**keys)):
        pass
    assert state.read_bytes() == data


def test_a_place_that_cannot_be_used_is_told_at_once(tmp_path, cell):
    with kept(tmp_path / "taken", cell):
        for name, message in ("taken", "another process"), ("no/folder", "cannot keep"), (".", "not a plain file"):
            with pytest.raises(UserError, match=message), kept(tmp_path / name, cell):
                pass


def test_what_was_learnt_survives_a_kill(start_receiver, sender, tmp_path, cell):
    def saved():
        (tmp_path / "copy").write_bytes((tmp_path / "state").read_bytes())
        with kept(tmp_path / "copy", cell) as memory:
            return memory.prior()

    receiver = start_receiver("--state", "state", "--log", "log", "--follow", "--max-wait", 60)
    for chunk in chunks(deployed(cell), "air", 40):
        sender.send(iq.encode(chunk, cell.fingerprint))
    eventually(saved)
    receiver.process.kill()
    receiver.process.wait()
    with kept(tmp_path / "state", cell) as memory:
        assert memory.prior()


@pytest.mark.long
def test_a_replay_is_the_same_for_any_workers_and_a_restart_knows_the_devices(tmp_path, cell, cell_file):
    def detect(name, *options):
        command = [sys.executable, "-m", "receiver", "detect", f"{name}.sigmf-meta", "--cell", cell_file, *options]
        lines = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout.splitlines()
        return [json.loads(line)["detections"] for line in lines]

    record(deployed(cell), 100, tmp_path / "before", lambda *_: None)
    record(moved := deployed(cell, moving=0.2, change_at=0), 12, tmp_path / "after", lambda *_: None)
    assert detect("before", "--workers=1") == detect("before", "--workers=3", "--state=state")
    flagged = {each["device"] for block in detect("after", "--state=state") for each in block if "changed" in each}
    assert flagged == set(np.flatnonzero(moved.population.moves))
