"""Packets through the service and the emulator's commands."""

import csv
import json
import re

import pytest

from emulator.air.scene import Scene
from emulator.live.summary import Scoreboard
from receiver.cell.template import cell_text


@pytest.fixture
def cell_file(tmp_path):
    """A small cell behind a real radio."""
    path = tmp_path / "cell.toml"
    path.write_text(cell_text(8, 30, 40, 2, preset="sensors").replace("-6.1", "3.0"))
    return path


def said(meta, generator="covsim"):
    notes = json.loads(meta.read_text())["annotations"]
    notes = [note for note in notes if note["core:generator"] == generator]
    return [(note["covrx:device"], note["covrx:payload"]) for note in notes if "covrx:payload" in note]


def decoded(lines):
    reports = map(json.loads, lines.splitlines())
    return [(each["device"], each["payload"]) for report in reports for each in report.get("detections", [])]


@pytest.mark.long
def test_a_recording_gives_its_payloads_and_another_seed_a_warning(start, cell_file, tmp_path):
    start("covsim", "record", "air", "--cell", cell_file, "--blocks", 6, "--active", 5).succeeds()
    sent = said(tmp_path / "air.sigmf-meta")
    right = start("covrx", "detect", "air", "--cell", cell_file, "--workers", 2, "--annotate", "found").succeeds()
    assert sorted(each for each in decoded(right.stdout) if each[1]) == sorted(sent)
    assert sorted(said(tmp_path / "found.sigmf-meta", "covrx")) == sorted(sent)
    assert (len(sent), "[packet]" in right.stderr) == (30, False)

    cell_file.write_text(cell_file.read_text() + "seed = 2\n")
    wrong = start("covrx", "detect", "air", "--cell", cell_file).succeeds()
    assert {payload for _, payload in decoded(wrong.stdout)} == {None}
    assert wrong.stderr.count("none of their packets is decoded") == 1


def test_the_packets_of_a_lost_block_are_lost(cell):
    board, scene = Scoreboard(30), Scene(cell, 2, 0)
    for block in range(3):
        board.add_truth(block, scene.truth(block))
    truth = scene.truth(0)
    payloads = truth.payloads[0].hex(), "00" * 4
    found = [{"device": n, "delay": 0, "payload": each} for n, each in zip(truth.devices, payloads, strict=True)]
    board.add_report({"block": 0, "status": "ok", "latency_ms": 1, "detections": found})
    board.add_report({"block": 1, "status": "overload", "count": 1})
    score = board.as_object()
    assert (score["packet_loss_rate"], score["first_attempts"], score["wrong_payloads"]) == (0.75, 4, 1)


@pytest.mark.long
def test_packets_are_decoded_on_a_grid_that_is_found_or_followed(start, cell_file, tmp_path):
    (air := tmp_path / "air.toml").write_text(cell_file.read_text().replace("offset = 0 ", "offset = 333 "))
    start("covsim", "record", "air", "--cell", air, "--blocks", 30, "--active", 6).succeeds()
    aligned = start("covrx", "align", "air", "--cell", cell_file).succeeds().stdout
    assert int(re.search(r"offset = (\d+)", aligned)[1]) == pytest.approx(333, abs=1)
    drift = "--clock-ppm", 100, "--carrier-offset-hz", 200
    start("covsim", "record", "drifting", "--cell", air, "--blocks", 60, "--active", 6, *drift).succeeds()
    cell_file.write_text(cell_file.read_text().replace("# follow = false", "follow = true"))
    followed = start("covrx", "detect", "drifting", "--cell", cell_file).succeeds().stdout
    sent = said(tmp_path / "drifting.sigmf-meta")
    # The first blocks go to finding the grid, and the drift takes the last one's end out of the recording.
    assert set(sent[60:-6]) <= {each for each in decoded(followed) if each[1]} <= set(sent)


@pytest.mark.long
def test_a_cluster_gives_the_same_payloads(start, start_cluster, cell_file, tmp_path):
    start("covsim", "record", "air", "--cell", cell_file, "--blocks", 6, "--active", 5).succeeds()
    address = start_cluster(workers=1)[0]
    start("covrx", "run", "--source", "air", "--cell", cell_file, "--scheduler", address, "--log", "log").succeeds()
    found = decoded((tmp_path / "log").read_text())
    assert sorted(each for each in found if each[1]) == sorted(said(tmp_path / "air.sigmf-meta"))


@pytest.mark.long
def test_a_live_run_and_a_sweep_score_payloads(start, cell_file, tmp_path):
    live = start("covsim", "live", "--cell", cell_file, "--blocks", 8, "--rate", 8, "--active", 5, "--json")
    score = json.loads(live.succeeds().stdout)
    assert (score["packet_loss_rate"], score["first_attempts"], score["wrong_payloads"]) == (0, 40, 0)
    assert "5 readings: device" in live.stderr
    axes = "--active", 25, "--snr-db", -6, "--packet-symbols", "56,252", "--blocks", 3, "--workers", 1
    start("covsim", "sweep", "--cell", cell_file, *axes, "--out", "study").succeeds()
    short, long = csv.DictReader((tmp_path / "study/results.csv").read_text().splitlines())
    assert float(short["packet_loss_rate"]) > 0.5 > 0.05 > float(long["packet_loss_rate"])
