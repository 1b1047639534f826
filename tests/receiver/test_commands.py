"""`covrx` as real processes, fed by a sender in the test."""

import errno
import json
import re
import signal

import numpy as np
import pytest
from scipy.io import loadmat

from emulator.air.scene import Scene
from receiver import Cell, terminal
from receiver.feedback import decode
from receiver.framing import Chunk
from receiver.wire import iq, report
from receiver.wire.envelope import pack, unpack
from receiver.wire.sockets import Subscriber
from tests.processes import ANY_PORT, TIMEOUT_S, receive


def test_bad_input_loses_only_what_it_touches(start_receiver, sender, cell, tmp_path):
    receiver = start_receiver("--log", "log.jsonl", "--max-wait", 60)
    blocks, truths = zip(*map(Scene(cell, 4, 0).draw, range(8)), strict=True)
    blocks[4][3, 3], blocks[5][:] = np.nan, 0
    samples = np.concatenate(blocks)
    for index in [0, 20, 20, 40, 80, 100, 120, 0, 140, 160, 180, 200]:  # 60 to 80 is lost, in blocks 2 and 3
        sender.send([b"iq", b"junk"])
        sender.send(iq.encode(Chunk("s", index, samples[index : index + 20], index == 200), cell.fingerprint))
    receiver.succeeds()

    reports = [json.loads(line) for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    lost = {2: "incomplete", 4: "invalid", 5: "invalid"}
    assert [(r["block"], r["count"], r["status"]) for r in reports] == [
        (block, 2 if block == 2 else 1, lost.get(block, "ok")) for block in [0, 1, 2, 4, 5, 6, 7]
    ]
    for line in reports:
        assert (line["v"], line["stream"], line["index"]) == (1, "s", 26 * line["block"])
        assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z", line["time"])
        assert line["latency_ms"] > 0
        assert ("detections" in line) == (line["status"] == "ok")
        if line["status"] == "ok":
            truth = truths[line["block"]]
            found = [(d["device"], d["delay"]) for d in line["detections"]]
            assert found == list(zip(truth.devices, truth.delays, strict=True))
    assert "malformed=12 ignored_chunks=2" in receiver.stderr
    assert receiver.stdout == ""


def test_following_outlasts_a_stream_and_silence_is_told(start_receiver, sender, cell):
    receiver = start_receiver("--follow")
    for stream in "ab":
        sender.send(iq.encode(Chunk(stream, 0, Scene(cell, 4, 0).draw(0)[0], end=True), cell.fingerprint))
    receiver.says("no samples")
    receiver.process.send_signal(signal.SIGINT)
    assert [json.loads(line)["stream"] for line in receiver.succeeds().stdout.splitlines()] == ["a", "b"]


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_loses_no_block(start_receiver, start_cluster, sender, cell):
    address, workers, _ = start_cluster()
    receiver = start_receiver("--scheduler", address, "--max-wait", 60)
    blocks, truths = zip(*map(Scene(cell, 4, 0).draw, range(60)), strict=True)
    for number, block in enumerate(blocks):
        sender.send(iq.encode(Chunk("s", 26 * number, block, end=number == 59), cell.fingerprint))
        if number == 20:
            workers[0].process.kill()
    reports = [json.loads(line) for line in receiver.succeeds().stdout.splitlines()]
    assert [[d["device"] for d in r["detections"]] for r in reports] == [list(truth.devices) for truth in truths]


@pytest.mark.long
def test_a_cluster_that_is_gone_gives_lost_blocks(start_receiver, start_cluster, sender, cell):
    address, workers, _ = start_cluster()
    receiver = start_receiver("--scheduler", address)
    for worker in workers:
        worker.close()
    sender.send(iq.encode(Chunk("s", 0, Scene(cell, 4, 0).draw(0)[0], end=True), cell.fingerprint))
    assert json.loads(receiver.succeeds().stdout)["status"] == "overload"
    assert "the cluster did not detect a block" in receiver.stderr


def test_another_cells_stream_is_refused(start_receiver, sender, cell):
    receiver = start_receiver()
    sender.send(iq.encode(Chunk("s", 0, np.ones((5, 32))), cell.replace(preambles={"seed": 2}).fingerprint))
    assert "other preambles" in receiver.refusal()


def test_mistakes_on_the_command_line_get_one_line(start, sender, cell_file):
    run = ("covrx", "run", "--cell", cell_file, "--source")
    commands = {
        "already in use": start(*run, sender.endpoint, "--reports", sender.endpoint),
        "cannot write the log": start(*run, sender.endpoint, "--log", "."),
        "which is no log": start(*run, sender.endpoint, "--log", cell_file),
        "a name each": start("covrx", "init", "a.npy", "--preambles", "a.npy"),
        "own preambles": start("covrx", "init", "--cell", cell_file, "--devices", 5, "--preambles", "a.npy"),
        "No such option": start(*run, sender.endpoint, "--lag"),
        "Missing option": start("covrx", "run"),
        "absent.toml": start("covrx", "run", "--cell", "absent.toml", "--source", sender.endpoint),
        "exists": start("covrx", "init"),
    }
    for cause, command in commands.items():
        assert cause in command.refusal()
        assert command.stderr.count("\n") == 1


def test_feedback_gives_each_device_its_own_pilot(start, sender, cell_file):
    feedback = start("covrx", "feedback", "--cell", cell_file, "--reports", sender.endpoint, "--grants", ANY_PORT)
    with Subscriber(feedback.says(r"grants=(\S+)"), b"grant", unpack) as grants:
        assert sender.has_subscriber(report.TOPIC, TIMEOUT_S)
        detections = [{"device": 3, "delay": 2}, {"device": 17, "delay": 0}]
        while not grants.receive():  # until our subscription has arrived
            sender.send(pack(report.TOPIC, {"stream": "s", "block": 0, "status": "incomplete"}))
        sender.send([report.TOPIC, b"junk"])
        sender.send(pack(report.TOPIC, {"stream": "s", "block": 9, "status": "ok", "detections": detections}))
        while (granted := receive(grants))["block"] != 9:
            pass
    decoded = [decode(Cell.load(cell_file), granted["bits"], device) for device in (3, 17, 4)]
    assert [own and (own.pilot, own.timing_advance) for own in decoded] == [(0, 2), (1, 0), None]
    assert granted["assignments"] == [
        {"device": 3, "pilot": 0, "timing_advance": 2, "snr_db": 6.0},
        {"device": 17, "pilot": 1, "timing_advance": 0, "snr_db": 6.0},
    ]
    feedback.process.terminate()
    assert "malformed=1" in feedback.succeeds().stderr


def test_init_writes_a_cell_and_exports_its_preambles(start, tmp_path):
    start("covrx", "init", "--devices", 7, "--kind", "qpsk", "--preambles", "own.npy").succeeds()
    start("covrx", "init", "--cell", "cell.toml", "--preambles", "own.mat").succeeds()
    preambles = Cell.load(tmp_path / "cell.toml").preambles
    assert preambles.shape == (7, 100)
    assert np.array_equal(np.load(tmp_path / "own.npy"), preambles)
    assert np.array_equal(loadmat(tmp_path / "own.mat")["preambles"], preambles)


@pytest.mark.parametrize("name", ["covrx", "covsim"])
def test_no_line_of_the_help_is_cut_off(start, name):
    commands = start(name, "--help").succeeds().stdout.partition("Commands:")[2]
    assert commands.strip().endswith(".")
    assert "..." not in commands


def test_nan_is_no_number(start, cell_file):
    assert "--drain" in start("covrx", "run", "--cell", cell_file, "--source", "x", "--drain", "nan").refusal()


def test_nan_is_refused_where_no_range_stops_it():
    app = terminal.new_app("")

    @app.command(cls=terminal.Command)
    def wait(drain: float = 0.0):
        return drain

    assert app(["wait", "--drain", "2"], standalone_mode=False) == 2
    with pytest.raises(ValueError, match="--drain must be a number"):
        app(["wait", "--drain", "nan"], standalone_mode=False)


def test_a_live_source_says_that_it_ignores_a_flag_for_files(start_receiver):
    assert "--sample-rate is for files" in start_receiver("--sample-rate", 1e6).stderr


@pytest.mark.parametrize(
    "error",
    [
        MemoryError("Unable to allocate 1.43 GiB"),
        OSError(errno.ENOMEM, "Cannot allocate memory", "big.npy"),
        ImportError("libllvmlite.so: failed to map segment from shared object"),
        RuntimeError("can't start new thread"),
    ],
)
def test_too_little_memory_is_one_line(capsys, error):
    def app(**_):
        raise error

    with pytest.raises(SystemExit, match="2"):
        terminal.run_app(app, "covrx")
    assert re.fullmatch(r"covrx: out of memory .*--workers.*\n", capsys.readouterr().err)
