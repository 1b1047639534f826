"""What the benchmark measures is not asserted, only that it measures and reports."""

import threading

from emulator.bench import command, pipeline
from emulator.live.run import Plan
from emulator.scene import Scene


def test_every_figure_is_measured_and_shown(cell, cell_file, monkeypatch):
    monkeypatch.setattr(pipeline, "_TRIAL_S", 0.05)
    monkeypatch.setattr(pipeline, "_BISECTIONS", 1)
    monkeypatch.setattr(pipeline, "_MOST_BLOCKS", 20)
    results = command.measure(Scene(cell, 5, 0), Plan(cell_file, 2, [], []), [4], 1, False, threading.Event())
    assert list(results["methods"]) == [4, 32]
    assert set(results["methods"][4]["ratio"]) == {"fast-bcd", "bcd", "cde", "bayes"}
    text = command.as_text(results)
    assert all(heading in text for heading in ("geometric mean", "From memory", "Latency", "Highest rate"))
