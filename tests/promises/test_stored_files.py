"""What users stored with the release opens whole."""

import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from emulator.sweep.journal import Journal
from receiver import Cell
from receiver.feedback import decode, encode

pytestmark = pytest.mark.usefixtures("release")
CELLS = ["paper", "sdr", "small", "qpsk", "own"]


def found_in(report):
    return [(each["device"], each["delay"]) for each in report["detections"]]


@pytest.mark.parametrize("name", CELLS)
def test_a_cell_file_means_what_it_did(name, facts):
    cell, attributes = Cell.load(f"{name}.toml"), facts["cells"][name]["attributes"]
    assert {key: getattr(cell, key) for key in attributes} == attributes


def test_preambles_and_levels_are_the_same():
    for name, array in ("small", "gaussian"), ("qpsk", "qpsk"), ("own", "qpsk"):
        assert np.array_equal(Cell.load(f"{name}.toml").preambles, np.load(f"{array}.npy"))
    assert np.array_equal(Cell.load("own.toml").levels_db, np.loadtxt("levels.txt"))


@pytest.mark.parametrize("name", CELLS)
def test_a_grant_has_the_same_bits(name, facts):
    cell, stored = Cell.load(f"{name}.toml"), facts["cells"][name]
    grant = encode(cell, delays={3: 2, 17: 0, 29: 1.3})
    assert [grant.bits.hex(), grant.pilot_bits, grant.timing_bits] == stored["grant"]
    for device, assignment in stored["assignments"].items():
        decoded = decode(cell, bytes.fromhex(stored["grant"][0]), int(device))
        assert decoded == grant.assignments[int(device)] == tuple(assignment.values())
        assert {key: getattr(decoded, key) for key in assignment} == assignment


def test_a_recording_gives_the_same_reports_and_its_log_goes_on(start, logged):
    before = json.loads(Path("scene.sigmf-meta").read_text())
    detect = start("covrx", "detect", "scene", "--cell", "small.toml", "--annotate", "scene").succeeds()
    reports = [json.loads(line) for line in detect.stdout.splitlines()]
    for old, new in zip(logged, reports, strict=True):
        assert {key: type(new[key]) for key in old} == {key: type(value) for key, value in old.items()}
        assert all(new[key] == old[key] for key in ("v", "stream", "block", "index", "count", "status"))
        assert found_in(new) == found_in(old)
        for was, now in zip(old["detections"], new["detections"], strict=True):
            assert was.keys() <= now.keys()
            assert now["snr_db"] == pytest.approx(was["snr_db"], abs=1)
    after = json.loads(Path("scene.sigmf-meta").read_text())
    assert before["global"].items() <= after["global"].items()
    assert all(each in after["annotations"] for each in before["annotations"])

    stored = Path("reports.jsonl").read_text()
    start("covrx", "run", "--cell", "small.toml", "--source", "scene", "--log", "reports.jsonl").succeeds()
    appended = Path("reports.jsonl").read_text()
    assert appended.startswith(stored)
    assert len(appended.splitlines()) == 2 * len(logged)


def test_a_log_has_the_same_summary(start):
    def assert_within(old, new):
        if isinstance(old, dict):
            for key, value in old.items():
                assert_within(value, new[key])
        elif isinstance(old, list):
            for pair in zip(old, new, strict=True):
                assert_within(*pair)
        else:
            assert old == new

    summary = start("covrx", "summary", "reports.jsonl", "--json").succeeds()
    assert_within(json.loads(Path("summary.json").read_text()), json.loads(summary.stdout))


def test_a_journal_opens_with_every_line():
    stored = Path("sweep/journal.jsonl").read_text()
    journal = Journal(Path("sweep"))
    for entry in map(json.loads, stored.splitlines()):
        point = SimpleNamespace(key=entry["point"])
        if "tuning" in entry:
            assert list(journal.tuning(point)) == entry["tuning"]
        else:
            batch = journal.batch(point, range(*entry["blocks"]))
            assert [list(errors) for errors in batch.errors] == entry["errors"]
    assert Path("sweep/journal.jsonl").read_text() == stored


@pytest.mark.long
def test_a_sweep_goes_on_in_its_folder_and_keeps_its_columns(start):
    def columns():
        return [
            next(csv.reader(Path(f"sweep/{name}.csv").read_text().splitlines())) for name in ("results", "tradeoff")
        ]

    stored, before = Path("sweep/journal.jsonl").read_text(), columns()
    points = "--active", 3, "--antennas", "2,8", "--methods", "fast-bcd,cs", "--blocks", 10
    start("covsim", "sweep", "--cell", "small.toml", "--out", "sweep", *points, "--workers", 1).succeeds()
    assert Path("sweep/journal.jsonl").read_text().startswith(stored)
    assert all(set(old) <= set(new) for old, new in zip(before, columns(), strict=True))
