"""The warning at start that the workers cannot keep up."""

import itertools

import numpy as np
import pytest
from structlog.testing import capture_logs

from receiver import Detector
from receiver.cell import template
from receiver.service.workers import capacity
from receiver.service.workers.job import Outcome


@pytest.mark.parametrize(
    ("sample_rate", "block_rate", "workers", "advice"),
    [
        (None, None, 1, None),
        (2000.0, None, 1, None),
        (6500.0, None, 1, "pass --workers 3"),
        (6500.0, None, 3, None),
        (6500.0, 50, 1, None),
        (None, 650, 8, "run 7 workers on more cores"),
        (None, 2000, 8, "shed: send blocks less often"),  # 20 workers would not help
    ],
)
def test_the_advice_fits_the_rate_and_the_cores(cell, monkeypatch, sample_rate, block_rate, workers, advice):
    """On four cores, with blocks of 26 samples that take 10 ms each."""
    monkeypatch.setattr(capacity, "cores", lambda: 4)
    monkeypatch.setattr(capacity.time, "thread_time", itertools.count(0, 0.01).__next__)
    cell = cell.replace(radio={"sample_rate": sample_rate})
    with capture_logs() as events:
        capacity.warn_if_too_slow(cell, lambda *_: Outcome({}), workers, block_rate)
    assert [advice in event["event"] for event in events] == [True] * bool(advice)


@pytest.mark.parametrize("preset", ["paper", "sdr", "sensors", "prach"])
def test_a_made_up_block_holds_its_devices(preset):
    cell = template.parse(template.cell_text(preset=preset))
    hz = cell.radio.max_frequency_offset_hz * np.linspace(-1, 1, cell.devices)
    assert 4 <= len(Detector(cell).detect(capacity._made_up(cell, 4, hz, np.random.default_rng(0))).devices) <= 6


def test_a_live_receiver_warns_and_goes_on(start_receiver):
    assert "some will be shed" in start_receiver("--block-rate", 1e7).stderr
