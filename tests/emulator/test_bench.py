"""What the benchmark measures is not asserted, only that it measures and reports."""

import threading

import pytest

from emulator.air.scene import Scene
from emulator.bench import command, methods, pipeline, table
from emulator.live.run import Plan


@pytest.mark.long
def test_every_figure_is_measured_and_shown(cell, cell_file, monkeypatch):
    monkeypatch.setattr(pipeline, "_TRIAL_S", 0.05)
    monkeypatch.setattr(pipeline, "_BISECTIONS", 1)
    monkeypatch.setattr(pipeline, "_MOST_BLOCKS", 20)
    cell = cell.replace(radio={"sample_rate": 2600.0})
    scene = Scene(cell, 5, 0)
    results = command.measure(
        scene, Plan(cell_file, 2, [], []), [scene.varied(antennas=4)], 1, False, threading.Event()
    )
    assert list(results["methods"]) == [4, 32]
    assert set(results["methods"][4]["ratio"]) == {"fast-bcd", "bcd", "cde", "bayes"}
    assert results["real_time_factor"] == pytest.approx(results["one_worker_per_s"] / 100)
    assert command.as_text(results | {"real_time_factor": None}).startswith("Real-time factor unknown")
    text = command.as_text(results)
    assert text.startswith(f"Real-time factor {results['real_time_factor']:.2f}")
    assert all(heading in text for heading in ("geometric mean", "From memory", "Latency", "Highest rate"))


@pytest.mark.long
def test_every_row_of_the_table_is_measured(monkeypatch):
    monkeypatch.setattr(pipeline, "_MOST_BLOCKS", 4)
    rows = table.as_text(command.measure_table(0, 1, threading.Event())).splitlines()[:-2]
    assert [float(row.split()[0]) > 0 for row in rows] == [True] * 11


def test_the_table_takes_no_cell(start):
    assert "cells of its own" in start("covsim", "bench", "--table", "--preset", "sdr").refusal()


@pytest.mark.parametrize(("repetitions", "timed"), [(2, 4), (200, 2)])
def test_a_cyclic_cell_is_timed_with_the_methods_that_take_it(cell, repetitions, timed):
    cyclic = cell.replace(antennas=2, preambles={"cyclic": True, "repetitions": repetitions})
    results = methods.time_methods(Scene(cyclic, 2, 0), 1)
    assert (len(results["ms"]), results["ratio"]) == (timed, {})
