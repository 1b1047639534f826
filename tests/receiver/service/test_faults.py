"""What happens to a base station in months, done to real processes."""

import fcntl
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
from operator import itemgetter
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq

from emulator.air.scene import Scene
from receiver.cell import template
from receiver.feedback import grant
from receiver.framing import Chunk
from receiver.wire import iq, report
from receiver.wire.sockets import Subscriber
from tests.processes import ANY_PORT, TIMEOUT_S, eventually, get, metrics, receive


def logged(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def assert_accounted(reports, blocks):
    assert [each["block"] for each in reports] + [blocks] == np.cumsum([0] + [r["count"] for r in reports]).tolist()


@pytest.fixture
def send(sender, cell):
    """Sends `count` blocks, from block `first` on, as one chunk."""
    block = Scene(cell, 4, 0).draw(0)[0]

    def send(first, count=1, end=False):
        sender.send(iq.encode(Chunk("s", 26 * first, np.tile(block, (count, 1)), end), cell.fingerprint))

    return send


def test_overload_is_shed_in_bounded_memory_and_ends_with_the_load(start, tmp_path):
    """The search takes over 10 ms a block, and blocks come at 1,000 a second."""
    (tmp_path / "slow.toml").write_text(
        template.cell_text().replace("# fractional_delay = false", "fractional_delay = true")
    )
    cell = template.parse((tmp_path / "slow.toml").read_text())
    block = Scene(cell, 90, 0).draw(0)[0]
    with zmq.Context() as context, context.socket(zmq.XPUB) as sender:
        source = f"tcp://127.0.0.1:{sender.bind_to_random_port('tcp://127.0.0.1')}"
        options = "--log", "log.jsonl", "--http", 0, "--max-wait", 0.2
        receiver = start("covrx", "run", "--cell", "slow.toml", "--source", source, *options)
        url, process, sizes, depths = receiver.says(r"http=(\S+)"), psutil.Process(receiver.process.pid), [], []
        assert sender.poll(TIMEOUT_S * 1000)
        sender.recv()

        def send(first, count, end=False):
            sender.send_multipart(
                iq.encode(Chunk("s", 104 * first, np.tile(block, (count, 1)), end), cell.fingerprint)
            )

        def reported():
            return sum(value for name, value in metrics(url).items() if name.startswith("covrx_blocks_total"))

        for tick in range(30):
            send(100 * tick, 100)
            sender.poll(100)
            sizes.append(process.memory_info().rss)
            depths.append(metrics(url)["covrx_queue_depth"])
        eventually(lambda: reported() == 3000)
        for number in range(3000, 3005):
            send(number, 1)
            eventually(lambda: reported() == number + 1)  # noqa: B023
        send(3005, 0, end=True)
        receiver.succeeds()
    reports = logged(tmp_path / "log.jsonl")
    assert_accounted(reports, 3005)
    assert {each["status"] for each in reports} == {"ok", "overload"}
    assert sum(each["count"] for each in reports if each["status"] == "overload") > 2000
    assert [each["status"] for each in reports[-5:]] == ["ok"] * 5
    assert 0 < max(depths) < 1500
    assert max(sizes) - sizes[0] < 25e6  # the samples come to 40 MB


def test_a_file_is_never_shed_however_slow_the_reader(start, cell_file):
    start("covsim", "record", "scene", "--cell", cell_file, "--blocks", 300, "--active", 4).succeeds()
    run = start("covrx", "run", "--cell", cell_file, "--source", "scene", "--max-wait", 0).succeeds()
    assert [json.loads(line)["status"] for line in run.stdout.splitlines()] == ["ok"] * 300


def test_a_stalled_subscriber_stalls_nothing(start_receiver, sender, cell, tmp_path):
    """Blocks of zeros cost no detection, so 14,000 reports soon overflow every queue."""
    receiver = start_receiver("--reports", f"ipc://{tempfile.mkdtemp()}/r", "--log", "log.jsonl", "--max-wait", 600)
    endpoint = receiver.says(r"reports=(\S+)")
    with zmq.Context() as context, context.socket(zmq.SUB) as stalled:
        stalled.rcvhwm, stalled.linger = 1, 0
        stalled.subscribe(b"")
        stalled.connect(endpoint)
        zeros, sent = np.zeros((26, 32), np.complex64), 0
        while not stalled.poll(50):
            sender.send(iq.encode(Chunk("s", 26 * sent, zeros), cell.fingerprint))
            sent += 1
        for first in range(sent, sent + 14_000, 1000):
            sender.send(iq.encode(Chunk("s", 26 * first, np.tile(zeros, (1000, 1))), cell.fingerprint))
        sender.send(iq.encode(Chunk("s", 26 * (sent + 14_000), zeros[:0], end=True), cell.fingerprint))
        receiver.succeeds()
    assert_accounted(logged(tmp_path / "log.jsonl"), sent + 14_000)
    Path(endpoint.removeprefix("ipc://")).unlink(missing_ok=True)
    Path(endpoint.removeprefix("ipc://")).parent.rmdir()


@pytest.mark.long
def test_any_process_can_start_first_and_be_killed(start, cell_file, tmp_path):
    with tempfile.TemporaryDirectory() as folder:
        samples, reports, grants = (f"ipc://{folder}/{name}" for name in ("samples", "reports", "grants"))
        lines = {
            "feedback": ("covrx", "feedback", "--reports", reports, "--grants", grants),
            "receiver": (
                "covrx",
                "run",
                "--source",
                samples,
                "--reports",
                reports,
                "--log",
                "log.jsonl",
                "--follow",
            ),
            "emulator": ("covsim", "emit", "--samples", samples, "--grants", grants, "--active", 4, "--rate", 100),
        }
        running = {}
        for name, line in lines.items():  # against the flow
            running[name] = start(*line, "--cell", cell_file)
            running[name].says("ready|waiting")
        for victim in [None, *lines]:
            if victim:
                running[victim].close()
                running[victim] = start(*lines[victim], "--cell", cell_file)
                running[victim].says("ready|waiting")
            stream = running["emulator"].says(r"sending .*stream=(\w+)")  # grants of the last may still come
            with Subscriber(grants, grant.TOPIC, grant.read) as heard:
                eventually(lambda due=("ok", stream): itemgetter("status", "stream")(receive(heard)) == due)
            assert all(each.process.poll() is None for each in running.values())
        for each in running.values():
            each.process.terminate()
            each.succeeds()
    assert len({each["stream"] for each in logged(tmp_path / "log.jsonl")}) == 2


def test_a_jump_of_a_billion_blocks_is_one_report(start_receiver, send):
    receiver = start_receiver()
    send(0)
    send(10**9 + 1, end=True)
    reports = [json.loads(line) for line in receiver.succeeds().stdout.splitlines()]
    assert [(each["status"], each["count"]) for each in reports] == [("ok", 1), ("incomplete", 10**9), ("ok", 1)]


def test_sigterm_accounts_for_every_block_within_its_deadline(start_receiver, send, tmp_path):
    receiver = start_receiver("--log", "log.jsonl", "--max-wait", 600, "--drain", 3, "--http", 0)
    send(0, 9000)
    eventually(lambda: metrics(receiver.says(r"http=(\S+)"))["covrx_detections_total"])
    receiver.process.terminate()
    receiver.succeeds()
    assert_accounted(logged(tmp_path / "log.jsonl"), 9000)


def test_a_signal_while_compiling_ends_it_cleanly(start, cell_file, sender, tmp_path):
    line = ("run", "--cell", cell_file, "--source", sender.endpoint, "--record", "saved")
    receiver = start("covrx", *line, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cold")})
    receiver.says("compiling")
    receiver.process.terminate()
    assert "stopped before the detector was ready" in receiver.succeeds().stderr
    assert not list(tmp_path.glob("saved*"))  # or the next start would be refused


@pytest.mark.parametrize(("drain", "signals", "status"), [(0.5, 1, 1), (600, 2, 128 + signal.SIGTERM)])
def test_a_drain_that_is_stuck_ends_at_its_deadline_or_a_second_signal(
    cell_file, sender, send, drain, signals, status
):
    """Nothing reads its stdout."""
    line = ["run", "--cell", cell_file, "--source", sender.endpoint, "--drain", str(drain), "--max-wait", "600"]
    with subprocess.Popen([sys.executable, "-m", "receiver", *line], stdout=subprocess.PIPE) as process:
        try:
            fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, 4096)
            assert sender.has_subscriber(iq.TOPIC, TIMEOUT_S)
            send(0, 500)
            os.read(process.stdout.fileno(), 1)
            process.terminate()
            if signals == 2:
                eventually(lambda: process.terminate() or process.poll() is not None)
            assert process.wait(TIMEOUT_S) == status
        finally:
            process.kill()


def test_after_kill_9_the_log_has_all_that_was_published(start_receiver, sender, send, tmp_path):
    receiver, sent = start_receiver("--log", "log.jsonl", "--reports", ANY_PORT, "--max-wait", 600), 0
    with Subscriber(receiver.says(r"reports=(\S+)"), report.TOPIC, report.decode) as subscriber:
        while not subscriber.receive():
            send(sent)
            sent += 1
        send(sent, 3000)
        published = [receive(subscriber) for _ in range(50)]
        receiver.close()
        published += iter(subscriber.receive, None)
    whole = (tmp_path / "log.jsonl").read_text().rpartition("\n")[0] + "\n"
    assert all(each in map(json.loads, whole.splitlines()) for each in published)

    (tmp_path / "log.jsonl").write_text(whole + '{"v":1,"stre')
    eventually(lambda: not sender.has_subscriber(iq.TOPIC))
    restarted = start_receiver("--log", "log.jsonl")
    send(5000, end=True)
    assert "torn" in restarted.succeeds().stderr
    assert [each["block"] for each in logged(tmp_path / "log.jsonl")] == [*range(whole.count("\n")), 5000]
    assert (tmp_path / "log.jsonl.torn").read_text() == '{"v":1,"stre\n'


def test_a_full_disk_is_counted_and_detection_goes_on(start_receiver, send, tmp_path):
    """A limit on the size of files cuts a write short as a full disk does."""
    receiver = start_receiver("--log", "log.jsonl", "--http", 0, "--max-wait", 600)
    url = receiver.says(r"http=(\S+)")
    resource.prlimit(receiver.process.pid, resource.RLIMIT_FSIZE, (3000, resource.RLIM_INFINITY))
    send(0, 30)
    eventually(lambda: metrics(url)['covrx_blocks_total{status="ok"}'] == 30)
    missing = metrics(url)["covrx_log_failures_total"]
    assert len(logged(tmp_path / "log.jsonl")) == 30 - missing < 10

    resource.prlimit(receiver.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    send(30, end=True)
    assert f"unlogged={missing:.0f}" in receiver.succeeds().stderr
    assert "missing from the log" in receiver.stderr
    assert logged(tmp_path / "log.jsonl")[-1]["block"] == 30


def test_the_log_rotates_and_keeps_only_so_many(start_receiver, send, tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/r.jsonl.4").touch()
    receiver = start_receiver("--log", "logs/r.jsonl", "--log-max-mb", 0.005, "--log-keep", 3, "--max-wait", 600)
    send(0, 100, end=True)
    receiver.succeeds()
    files = sorted((tmp_path / "logs").iterdir(), reverse=True)
    assert [file.name for file in files] == ["r.jsonl.3", "r.jsonl.2", "r.jsonl.1", "r.jsonl"]
    assert all(file.stat().st_size <= 5000 for file in files)
    blocks = [each["block"] for file in files for each in logged(file)]
    assert blocks == list(range(blocks[0], 100))
    assert 30 < len(blocks) < 60


def test_a_message_over_the_limit_is_counted_and_the_stream_goes_on(start_receiver, sender, send):
    receiver = start_receiver()
    sender.send([iq.TOPIC, b"", bytes(64 * 2**20 + 1)])
    receiver.says("over 64 MiB")
    while receiver.process.poll() is None and not receiver.stdout:
        send(0, end=True)
        sender.has_subscriber(iq.TOPIC)
    assert json.loads(receiver.succeeds().stdout)["status"] == "ok"
    assert "malformed=1" in receiver.stderr


def test_metrics_count_what_happened_and_health_follows_the_samples(start_receiver, sender, send):
    url = start_receiver("--http", "127.0.0.1:0", "--max-silence", 0.5, "--max-wait", 600).says(r"http=(\S+)")
    eventually(lambda: get(f"{url}/health") == (503, "no samples yet\n"))
    sender.send([iq.TOPIC, b"junk"])
    send(0, 3)
    send(5, 2)
    seen = eventually(lambda: (now := metrics(url))['covrx_blocks_total{status="ok"}'] == 5 and now)
    assert seen['covrx_blocks_total{status="incomplete"}'] == 2
    assert seen['covrx_blocks_total{status="overload"}'] == 0
    assert (seen["covrx_malformed_messages_total"], seen["covrx_noise_power"]) == (1, 4.074)
    eventually(lambda: metrics(url)["covrx_latency_seconds_count"] == 5)
    assert metrics(url)["covrx_detections_total"] == 20

    eventually(lambda: "no samples for" in get(f"{url}/health")[1])
    assert (get(f"{url}/health")[0], metrics(url)["covrx_healthy"]) == (503, 0)
    numbers = iter(range(7, 10**6))
    eventually(lambda: send(next(numbers)) or get(f"{url}/health") == (200, "ok\n"))
    assert get(f"{url}/other")[0] == 404
    assert get(f"{url}/metrics", Host="rebound.example")[0] == 403
