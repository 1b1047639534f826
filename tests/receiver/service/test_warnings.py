"""What the running receiver says of its array, and of a signal that does not fit its cell file."""

import itertools
import threading
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from emulator.air.frontend import Frontend
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.scoring import count_errors, rates
from emulator.stream.emit import chunks
from receiver.service.pipeline import Pipeline
from receiver.service.workers.job import Job
from receiver.sources import Source


class SceneSource(Source):
    live = False

    def __init__(self, scene, blocks, spoil):
        self.chunks = (replace(c, samples=spoil(c.samples)) for c in chunks(scene, "s", blocks))

    def read(self):
        return next(self.chunks)


def run(scene, blocks, cell=None, spoil=lambda samples: samples, workers=1):
    """The warnings, each with its antennas, and the reports."""
    cell, reports = cell or scene.cell, []
    with capture_logs() as events:
        Pipeline(cell, SceneSource(scene, blocks, spoil), Job(cell), [reports.append]).run(
            workers, threading.Event()
        )
    return [f"{event['event']} {event.get('antenna', '')}".strip() for event in events], reports


def scaled(antenna, gain):
    return lambda samples: samples * [gain if m == antenna else 1 for m in range(16)]


def clip_antenna_9(samples):
    parts = samples.view(float)
    parts[:, 18:20] = parts[:, 18:20].clip(-10, 10)
    return samples


@pytest.mark.parametrize(
    ("frontend", "spoil", "word", "antenna"),
    [
        (Frontend(), scaled(3, 0), "dead", 3),
        (Frontend(dead_antenna=5), scaled(0, 1), "dead", 5),
        (Frontend(), scaled(11, 4), "more gain", 11),
        (Frontend(), scaled(2, 0.05), "less gain", 2),
        (Frontend(), clip_antenna_9, "clipping", 9),
    ],
)
def test_a_faulty_antenna_is_named_once_and_coped_with(paper_cell, frontend, spoil, word, antenna):
    scene = Scene(paper_cell.replace(noise_power=None), 70, 1, frontend=frontend)
    (warning,), reports = run(scene, 40, spoil=spoil)
    assert word in warning
    assert warning.endswith(f" {antenna}")
    found = [([d["device"] for d in r["detections"]], [d["delay"] for d in r["detections"]]) for r in reports]
    miss, false_alarm = rates([count_errors(scene.truth(n), *each, 200) for n, each in enumerate(found)])
    assert miss.high < 0.005
    assert false_alarm.low < 1e-3


def test_clipping_is_seen_although_the_matched_filter_smooths_it(sdr_cell):
    def spoil(samples):
        parts = samples.view(float)
        limit = 1.5 * parts.std()
        parts[:, 18:20] = parts[:, 18:20].clip(-limit, limit)
        return samples

    (warning,), _ = run(Scene(sdr_cell, 40, 1), 6, spoil=spoil)
    assert "clipping" in warning
    assert warning.endswith(" 9")


def test_an_antenna_that_dies_later_is_named_too(cell):
    calls = itertools.count()

    def spoil(samples):
        return samples * (np.arange(32) != 7) if next(calls) > 60 else samples

    (warning,), _ = run(Scene(cell, 4, 1), 100, spoil=spoil)
    assert "dead" in warning
    assert warning.endswith(" 7")


def test_tracked_gains_do_not_depend_on_the_workers(cell):
    scene = Scene(cell, 4, 1, frontend=Frontend(gain_spread_db=15))
    one, many = ([report["detections"] for report in run(scene, 80, workers=count)[1]] for count in (1, 5))
    assert one == many


@pytest.mark.parametrize("noise_power", [4.074, None])
@pytest.mark.parametrize(
    ("radio", "frontend", "setting"),
    [
        ({}, Frontend(dc_db=20), "remove_dc"),
        ({"fractional_delay": True}, Frontend(), "fractional_delay"),
        ({"sample_rate": 15000.0, "max_frequency_offset_hz": 50.0}, Frontend(), "max_frequency_offset_hz"),
    ],
)
def test_a_misfit_names_its_setting(paper_cell, noise_power, radio, frontend, setting):
    scene = Scene(paper_cell.replace(radio=radio), 60, 1, frontend=frontend)
    (warning,), _ = run(scene, 5, paper_cell.replace(noise_power=noise_power))
    assert f"radio.{setting}" in warning


def test_a_wrong_offset_does_not_pass_for_a_quiet_cell(paper_cell, sdr_cell):
    for scene in Scene(sdr_cell, 60, 1, False, Propagation(20)), Scene(paper_cell, 20, 1):
        wrong = scene.cell.replace(noise_power=None, frame={"offset": scene.cell.period // 3})
        warnings, _ = run(scene, 12, wrong)
        assert any("frame.offset" in warning for warning in warnings)


def test_a_quiet_stream_gets_only_a_pointer_to_align(paper_cell, sdr_cell):
    for scene, blocks in (Scene(paper_cell, 0, 1), 70), (Scene(sdr_cell, 0, 1, frontend=Frontend(dc_db=20)), 12):
        (warning,), _ = run(scene, blocks)
        assert "if some did send, run `covrx align`" in warning


@pytest.mark.long
def test_a_misread_stream_is_pointed_to_align_once(cell):
    warnings, _ = run(Scene(cell, 3, 1), 1100, spoil=np.conj)
    assert sum("I and Q swapped" in warning for warning in warnings) == 1


@pytest.mark.parametrize("active", [1, 60])
def test_a_sound_stream_gets_no_warning(paper_cell, sdr_cell, active):
    assert run(Scene(paper_cell, active, 1, False, Propagation(30)), 70)[0] == []
    assert run(Scene(sdr_cell, active, 1, False, Propagation(20), Frontend(dc_db=20)), 12)[0] == []


def test_a_drift_is_told_before_devices_are_lost(sdr_cell):
    cell = sdr_cell.replace(preambles={"devices": 30, "length": 40}, frame={"period": 400})
    warnings, reports = run(Scene(cell, 12, 1, frontend=Frontend(clock_ppm=60)), 130)
    assert "delays drift" in warnings[0]
    assert len(reports[-1]["detections"]) >= 11


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda samples: samples + 0.05 * samples.conj(), "mirror image"),
        (lambda samples: samples * np.where(np.arange(len(samples)) % 104 < 30, 1, 0.25j)[:, None], "AGC"),
        (lambda samples: np.roll(samples, 12, axis=0), "outside the delay window"),
    ],
)
def test_a_warning_names_the_likeliest_cause(paper_cell, spoil, words):
    scene = Scene(paper_cell.replace(antennas=4, edge_snr_db=20, noise_power=None), 2, 1)
    assert words in run(scene, 7, spoil=spoil)[0][0]
