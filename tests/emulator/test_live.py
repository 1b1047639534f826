"""`covsim live`, with its three real processes."""

import json
import re
import signal
import socket

import numpy as np
import psutil
import pytest

from emulator.air.scene import Truth
from emulator.live.summary import Scoreboard
from tests.processes import ANY_PORT, TIMEOUT_S


@pytest.mark.long
def test_two_runs_at_once_each_score_every_block(start, cell_file, tmp_path):
    paper = start("covsim", "live", "--blocks", 20, "--rate", 10, "--json", "--log", "log.jsonl")
    small = start("covsim", "live", "--blocks", 5, "--cell", cell_file, "--active", 0)
    summary = json.loads(paper.succeeds().stdout)
    assert (summary["blocks"], summary["lost_blocks"], summary["grants"]) == (20, 0, 20)
    assert (summary["active_trials"], summary["silent_trials"]) == (1800, 2200)
    assert summary["miss_rate"] < 0.005  # 0.0005 and 0.0005 are expected
    assert summary["false_alarm_rate"] < 0.005
    assert (summary["collision_rate"], summary["late_grants"], summary["first_attempts"]) == (0, 0, 1800)
    assert summary["delivered_rate"] >= 0.97
    assert 195 < summary["grant_bits"] < 207
    assert -14.5 < summary["channel_nmse_db"] < -13
    assert 0 < summary["latency_ms"]["p50"] <= summary["latency_ms"]["p99"]
    logged = [json.loads(line)["block"] for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    assert logged == list(range(20))
    assert "5 (0 lost)" in small.succeeds().stdout
    assert "no active devices" in small.stdout


@pytest.mark.parametrize(
    ("victim", "number", "status", "word"),
    [
        ("live", signal.SIGINT, 130, "interrupted"),
        ("live", signal.SIGKILL, -9, ""),
        ("run", signal.SIGKILL, 1, "the receiver died (SIGKILL)"),
        ("feedback", signal.SIGKILL, 1, "the feedback stage died"),
        ("emit", signal.SIGTERM, 1, "the emulator was stopped"),
    ],
)
@pytest.mark.long
def test_when_one_process_ends_all_do(start, cell_file, victim, number, status, word):
    live = start("covsim", "live", "--cell", cell_file, "--blocks", 100_000)
    live.says("Detecting")
    parent = psutil.Process(live.process.pid)
    children = parent.children()
    assert len(children) == 3
    next(process for process in [parent, *children] if victim in process.cmdline()).send_signal(number)
    assert live.wait() == status
    assert word in live.stderr
    assert "Traceback" not in live.stderr
    for _ in range(TIMEOUT_S * 10):
        # Where nothing adopts orphans, a process that has exited stays listed as a zombie.
        children = [p for p in psutil.wait_procs(children, 0.1)[1] if p.status() != psutil.STATUS_ZOMBIE]
    assert not children


@pytest.mark.long
def test_the_scenes_options_reach_the_emulator(start, cell_file, tmp_path):
    options = ("--blocks", 10, "--active", 5, "--path-loss", "--random-load", "--seed", 4, "--log", "log.jsonl")
    start("covsim", "live", "--cell", cell_file, *options).succeeds()
    found = [json.loads(line)["detections"] for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    assert len(set(map(len, found))) > 1
    assert max(detection["snr_db"] for block in found for detection in block) > 16


@pytest.mark.long
def test_the_sdr_preset_runs_every_impairment_together(start):
    live = start("covsim", "live", "--preset", "sdr", "--blocks", 10, "--rate", 10, "--json").succeeds()
    summary = json.loads(live.stdout)
    assert (summary["lost_blocks"], summary["active_trials"]) == (0, 600)
    assert summary["miss_rate"] <= 0.01
    assert 0 < summary["delay_rms"] < 0.05
    assert re.search("dead.* antenna=5", live.stderr)


def test_only_the_blocks_that_were_sent_are_scored(start, cell_file):
    """The receiver's blocks begin early, so the stream ends inside a sixth."""
    text = cell_file.read_text()
    (air := cell_file.with_name("air.toml")).write_text(text.replace("offset = 0", "offset = 1"))
    options = ("--cell", cell_file, "--air", air, "--blocks", 5, "--active", 0, "--json")
    summary = json.loads(start("covsim", "live", *options).succeeds().stdout)
    assert (summary["blocks"], summary["lost_blocks"], summary["grants"]) == (5, 0, 5)


def test_packets_are_delivered_on_air_that_the_receiver_is_not_told_of(start, cell_file, cell, tmp_path):
    """The devices are never late, and their preambles have a sign that changes only the fingerprint."""
    np.save(tmp_path / "air.npy", -cell.preambles)
    keys = "antennas = 32\nmax_delay = 0\nedge_snr_db = 6.0\nnoise_power = 4.074\nframe.period = 26\n"
    (tmp_path / "air.toml").write_text(keys + 'preambles.file = "air.npy"\nradio.sample_rate = 15000.0')
    air = ("--air", "air.toml", "--profile", "epa", "--doppler-hz", 10, "--phase-noise-hz", 1)
    beside = ("--interferer", "tone:-20", "--interferer", "burst:-20,chance=0.5")
    options = ("--cell", cell_file, "--blocks", 10, "--active", 5, "--json", "--log", "log.jsonl")
    summary = json.loads(start("covsim", "live", *options, *air, *beside).succeeds().stdout)
    assert (summary["misses"], summary["first_attempts"]) == (0, 50)
    assert summary["delivered"] >= 48
    reports = [json.loads(line) for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    assert {found["delay"] for report in reports for found in report["detections"]} == {0}


def test_a_childs_refusal_is_passed_on(start):
    assert "cannot write the log" in start("covsim", "live", "--log", ".").refusal()
    assert "--active" in start("covsim", "live", "--active", 201).refusal()


def test_the_emulator_alone_waits_for_its_receiver(start, cell_file):
    emitter = start("covsim", "emit", "--cell", cell_file, "--samples", ANY_PORT, "--blocks", 4, "--rate", 1000)
    receiver = start("covrx", "run", "--cell", cell_file, "--source", emitter.says(r"samples=(\S+)"))
    reports = [json.loads(line) for line in receiver.succeeds().stdout.splitlines()]
    assert [(report["block"], report["status"]) for report in reports] == [(n, "ok") for n in range(4)]
    emitter.succeeds()


def test_a_receiver_that_seeks_no_frequencies_is_scored_on_air_that_has_them():
    board = Scoreboard(4)
    board.add_truth(0, Truth(np.array([1]), np.array([2]), np.zeros(1), np.array([30.0])))
    board.add_report(
        {"block": 0, "count": 1, "status": "ok", "latency_ms": 1, "detections": [{"device": 1, "delay": 2}]}
    )
    assert (board.as_object()["misses"], board.as_object()["active_trials"]) == (0, 1)


def test_a_given_port_is_the_one_that_is_bound(start, cell_file):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        live = start("covsim", "live", "--cell", cell_file, "--blocks", 1, "--samples-port", port)
        assert live.wait() != 0
    assert f"127.0.0.1:{port}" in live.stderr
