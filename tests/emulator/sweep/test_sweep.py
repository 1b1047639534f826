import csv
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from emulator.air.interference import Interferer
from emulator.air.propagation import gaussian
from emulator.air.scene import Scene
from emulator.sweep import lasso, trials
from emulator.sweep.journal import Journal
from emulator.sweep.methods import method_of
from emulator.sweep.plots import write_figures
from emulator.sweep.results import Result, varied_axes
from emulator.sweep.run import run
from emulator.sweep.study import Point, Stopping, points_of
from emulator.sweep.tradeoff import unpacked
from tests.processes import eventually
from tests.receiver.detection.test_own_method import MATCHED

# A small cell at a low SNR, so that every point has errors to count.
STUDY = ("--antennas", "2,4", "--snr-db", -3, "--methods", "bcd,cde", "--blocks", 610, "--seed", 3)


def sweep(points, stopping, folder, workers=2):
    with ThreadPoolExecutor(workers) as pool:
        return [Result.of(tally, ()) for tally in run(points, stopping, Journal(folder), pool, lambda *_: None)]


def counts(folder):
    """results.csv without its last column, which is a time."""
    return "\n".join(line.rpartition(",")[0] for line in (folder / "results.csv").read_text().splitlines())


def wait_for_batches(folder, count):
    journal = folder / "journal.jsonl"
    eventually(lambda: journal.exists() and journal.read_text().count("\n") >= count)


@pytest.mark.parametrize(
    ("method", "miss", "false_alarm"),
    [
        ("bcd", (0.0546, 0.0082), (0.1174, 0.0100)),
        ("cde", (0.0592, 0.0081), (0.1043, 0.0076)),
        ("sync", (0.0099, 0.0024), (0.0450, 0.0042)),
    ],
)
def test_rates_agree_with_the_authors_code(paper_cell, tmp_path, method, miss, false_alarm):
    """100 blocks at 6 antennas. The 95% intervals of the two must overlap."""
    point = Point(Scene(paper_cell.replace(antennas=6), 90, 11), method, paper=True)
    (result,) = sweep([point], Stopping(100, 100, 1), tmp_path)
    for rate, (theirs, half_width) in [(result.miss, miss), (result.false_alarm, false_alarm)]:
        assert rate.low - half_width <= theirs <= rate.high + half_width


@pytest.mark.long
def test_the_genie_holds_its_false_alarm_rate_and_beats_bcd_there(cell, tmp_path):
    """3,000 blocks with 20 silent devices: 60 false alarms expected, and 3.5σ is 27."""
    points = points_of(Scene(cell, 0, 0), {"antennas": [4], "active": [10], "edge_snr_db": [-3]}, ["genie", "bcd"])
    genie, bcd = sweep(points, Stopping(3000, 3000, 1), tmp_path)
    assert abs(genie.false_alarm.errors - 60) < 27
    assert genie.miss.high < bcd.miss_at[1e-3].value
    assert [genie.false_alarm.value, genie.miss.value] in [pytest.approx(row) for row in genie.curve.tolist()]


def test_the_lasso_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    a, block, rho = gaussian(rng, 22, 36), gaussian(rng, 22, 5), 9.0
    rows = lasso.solve(a, block, rho)
    gradient, norms = a.conj().T @ (block - a @ rows), np.linalg.norm(rows, axis=1)
    assert 5 < np.count_nonzero(norms) < 36
    assert np.allclose(gradient[norms > 0], rho * rows[norms > 0] / norms[norms > 0, None], atol=0.02)
    assert np.linalg.norm(gradient[norms == 0], axis=1).max() < rho + 0.02


def test_tuning_uses_no_measured_block(cell, monkeypatch):
    point, seen = Point(Scene(cell, 5, 0), "cs", paper=False), []
    spy = replace(method_of(point), tune=lambda given: seen.extend(tuple(each.truth.devices) for each in given))
    monkeypatch.setattr(trials, "method_of", lambda _: spy)
    trials.tune(point)
    assert len(seen) == 40
    assert not set(seen) & {tuple(point.scene.draw(n)[1].devices) for n in range(40)}


def test_cs_finds_devices_whose_delays_are_fractional(cell, tmp_path):
    """125 active devices and 625 silent. Tuned on delays that had to be equal, it missed them all."""
    point = Point(Scene(cell.replace(antennas=8, radio={"fractional_delay": True}), 5, 0), "cs", paper=False)
    (result,) = sweep([point], Stopping(25, 25, 1), tmp_path)
    assert result.miss.value < 0.1
    assert result.false_alarm.value < 0.1


def test_a_point_stops_at_its_errors_or_its_cap_with_any_number_of_workers(cell, tmp_path):
    cell = cell.replace(detector={"threshold": 0.2})
    points = points_of(Scene(cell, 0, 0), {"antennas": [4, 32], "edge_snr_db": [0]}, ["cde"])
    stopping = Stopping(least=25, most=410, errors=40)
    hard, easy = sweep(points, stopping, tmp_path / "a", workers=1)
    assert 25 < hard.blocks < 410 == easy.blocks
    assert min(hard.miss.errors, hard.false_alarm.errors) >= 40
    (shorter,) = sweep(points[:1], Stopping(hard.blocks - 25, hard.blocks - 25, 1), tmp_path / "a")
    assert min(shorter.miss.errors, shorter.false_alarm.errors) < 40
    again, untimed = sweep(points, stopping, tmp_path / "b", workers=5), {"ms_per_block": None}
    assert [each.row() | untimed for each in again] == [hard.row() | untimed, easy.row() | untimed]


def test_work_is_filed_under_all_that_it_depends_on(cell):
    cells = [cell.replace(**keys) for keys in ({}, {"detector": {"threshold": 0.5}}, {"preambles": {"seed": 9}})]
    scenes = [*(Scene(each, 5, 0) for each in cells), Scene(cell, 6, 0), Scene(cell, 5, 1)]
    keys = {Point(s, method, paper).key for s in scenes for method in ("bcd", "cde") for paper in (True, False)}
    assert len(keys) == 20


def test_a_load_that_follows_the_cell_is_no_axis(cell, tmp_path):
    points = points_of(Scene(cell, 0, 0), {"devices": [10, 20], "max_delay": [0, 9]}, ["bcd"])
    assert varied_axes(sweep(points, Stopping(1, 1, 1), tmp_path)) == ["devices", "max_delay"]


@pytest.mark.long
def test_the_paper_command_writes_its_tables_and_figures(start, tmp_path):
    start("covsim", "sweep", "--paper", "--antennas", 16, "--devices", 40, "--blocks", 5, "--out", "out").succeeds()
    rows = list(csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines()))
    assert {row["method"] for row in rows} >= {"bcd", "cde", "cs", "sync", "genie", "fast-bcd"}
    for row in rows:
        assert (row["antennas"], row["blocks"], row["active_trials"]) == ("16", "5", "90")
        assert float(row["miss_low"]) <= float(row["miss_rate"]) < min(float(row["miss_high"]), 0.2)
    for name in ("miss", "false_alarm", "tradeoff"):
        assert (tmp_path / f"out/{name}.png").read_bytes().startswith(b"\x89PNG")


def test_misses_are_plotted_against_the_interferers_level(cell, tmp_path, monkeypatch):
    panels = {}
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: panels.update({path.stem: figure.axes}))
    scene = Scene(cell, 0, 0, interferers=(Interferer("noise"),))
    points = points_of(scene, {"active": [5], "interferer_db": [-10, 40]}, ["bcd", "fast-bcd", "paper"])
    results = sweep(points, Stopping(4, 4, 1), tmp_path)
    write_figures(results, tmp_path)
    (panel,) = panels["miss"]
    assert panel.get_xlabel() == "Interferer's level over the noise, dB"
    assert panel.get_xticks().tolist() == [-10, 40]
    assert results[0].miss.value == 0 < results[3].miss.value


@pytest.mark.parametrize("decoys", [7, [0, 1, 2, 3, 29]])
@pytest.mark.parametrize("has_fresh_preambles", [False, True])
def test_every_method_is_scored_on_the_same_devices_and_on_no_decoy(cell, tmp_path, decoys, has_fresh_preambles):
    """With the ceiling at 0.2, the genie and the correlator would declare some of the listed decoys."""
    (tmp_path / "mine.py").write_text(MATCHED)
    methods = ["fast-bcd", "genie", "correlator", "cs", f"{tmp_path}/mine.py:matched"]
    scene = Scene(cell.replace(detector={"decoys": decoys, "false_alarm": 0.2}), 0, 0, air=cell)
    silent = 29 if decoys == 7 else 24
    points = points_of(scene, {"active": [1]}, methods, paper=has_fresh_preambles)
    for point in points:
        batch = trials.run_batch(point, range(10))
        misses, active, false_alarms, tried = np.sum(batch.errors, axis=0)
        assert (misses, active, tried) == (0, 10, 10 * silent), point.method
        scores = np.concatenate([of_silent for _, of_silent in unpacked(batch.scores)])
        assert false_alarms <= len(scores) <= tried
        if point.method in methods[:3]:  # the others rank by their powers, and not by their margins
            assert np.count_nonzero(scores >= 0) == false_alarms
    assert len({tuple(t.truth.devices[0] for t in trials._trials(each, range(10))) for each in points}) == 1


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return 1 / 0", r"raised ZeroDivisionError: division by zero \(mine.py, line 2\)"),
        ("raise SystemExit(0)", r"raised SystemExit: 0 \(mine.py, line 2\)"),
        ("return problem.samples.real", "must return powers as"),
    ],
)
def test_a_mistake_in_an_own_method_names_it_and_its_line(cell, tmp_path, body, cause):
    (tmp_path / "mine.py").write_text(f"def f(problem):\n    {body}\n")
    (point,) = points_of(Scene(cell, 0, 0), {}, [f"{tmp_path}/mine.py:f"])
    with pytest.raises(ValueError, match=f"the method .*/mine.py:f {cause}"):
        trials.run_batch(point, range(1))


@pytest.mark.long
def test_an_own_method_gives_the_same_counts_in_local_workers_and_on_a_cluster(
    start, start_cluster, cell_file, tmp_path
):
    address, *_ = start_cluster(workers=1)
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/mine.py").write_text(MATCHED)
    command = ("covsim", "sweep", "--cell", cell_file, "--methods", "lab/mine.py:matched,lab.mine:matched")
    start(*command, "--blocks", 30, "--out", "local", "--workers", 1).succeeds()
    start(*command, "--blocks", 30, "--out", "remote", "--scheduler", address).succeeds()
    local, remote = (counts(tmp_path / name) for name in ("local", "remote"))
    assert local == remote
    assert len({line.partition(",")[2] for line in local.splitlines()[1:]}) == 1


def test_mistakes_get_one_line(start):
    mistakes = {
        "no method 'vamp'": ("--methods", "vamp"),
        "between commas": ("--antennas", "4;8"),
        "antennas = 0": ("--antennas", "0"),
        "leave out --cell": ("--paper", "--cell", "x.toml"),
    }
    commands = {cause: start("covsim", "sweep", "--out", "out", *options) for cause, options in mistakes.items()}
    for cause, command in commands.items():
        assert cause in command.refusal()


@pytest.mark.long
def test_a_resumed_sweep_and_a_cluster_that_loses_a_worker_give_the_same_counts(
    start, start_cluster, cell_file, tmp_path
):
    command = ("covsim", "sweep", "--cell", cell_file, *STUDY, "--out")
    whole = start(*command, "whole", "--workers", 1)

    interrupted = start(*command, "resumed")
    wait_for_batches(tmp_path / "resumed", 10)
    interrupted.process.send_signal(signal.SIGINT)
    assert interrupted.wait() == 130
    assert "resume" in interrupted.stderr
    assert counts(tmp_path / "resumed").count("\n") == 4  # what it had, of each point
    with (tmp_path / "resumed/journal.jsonl").open("a") as journal:
        journal.write('{"torn')
    start(*command, "resumed").succeeds()
    assert (tmp_path / "resumed/journal.jsonl").read_text().count("\n") == 4 * 25 + 1  # no batch is done twice
    whole.succeeds()

    address, workers, _ = start_cluster()
    remote = start(*command, "remote", "--scheduler", address)
    wait_for_batches(tmp_path / "remote", 10)
    workers[0].process.kill()
    assert remote.process.poll() is None
    remote.succeeds()

    tables = [counts(tmp_path / name) for name in ("whole", "resumed", "remote")]
    assert tables[0].count(",610,") == 4
    assert tables[0] == tables[1] == tables[2]


@pytest.mark.long
def test_a_presets_faults_and_load_follow_the_axes(start, tmp_path):
    axes = "--antennas", "4,8", "--devices", 30, "--length", 24
    start("covsim", "sweep", "--preset", "sdr", *axes, "--blocks", 1, "--workers", 1, "--out", "out").succeeds()
    rows = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    assert [(row["antennas"], row["active"]) for row in rows] == [("4", "9"), ("8", "9")]


def test_the_levels_that_the_receiver_is_told_are_part_of_a_point(cell):
    scenes = (Scene(cell, 4, 0).told(levels_db=[level] * cell.devices) for level in (6, 9))
    assert len({Point(scene, "bayes", False).key for scene in scenes}) == 2
