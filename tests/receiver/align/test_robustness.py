"""Timing beside interference and mistimed devices, on a cheap radio, and at a cell's limits."""

import re
import threading
import tomllib

import numpy as np
import pytest
from structlog.testing import capture_logs

from receiver import Cell, Chunk
from receiver.align.coarse import Correlator
from receiver.align.fine import widened
from receiver.framing import Block, Framer
from receiver.service.intake.follower import Follower
from receiver.service.intake.sentry import OFF_GRID
from receiver.service.pipeline import Pipeline
from receiver.service.workers.job import Job
from tests.receiver.align import test_prach
from tests.receiver.align.test_follow import Listed, air, chunked, lost, missed, run, small, story  # noqa: F401
from tests.receiver.align.test_mistakes import long
from tests.receiver.align.test_prach import aligned
from tests.receiver.cell.standard import noise, prach_cell

START, STRAY = 9, 39


def plain(antennas=4, period=120, follow=True, max_delay=4, devices=40, length=48):
    recipe, frame = {"devices": devices, "length": length}, {"period": period, "follow": follow}
    return Cell(
        recipe, antennas=antennas, max_delay=max_delay, edge_snr_db=0, frame=frame, radio={"sample_rate": 1e6}
    )


class Stream:
    """At one sample a symbol, with the grid `START` samples in."""

    def __init__(self, cell, blocks, seed=1):
        self.cell, self.rng, self.sent = cell, np.random.default_rng(seed), [set() for _ in range(blocks)]
        self.samples = noise(self.rng, blocks * cell.period, cell.antennas)

    def send(self, block, device, db, late):
        channel = 10 ** (db / 20) * np.exp(2j * np.pi * self.rng.random(self.cell.antennas))
        part = self.samples[block * self.cell.period + START + late :][: self.cell.length]
        part += np.outer(self.cell.preambles[device], channel)[: len(part)]

    def many(self, blocks, active=2, db=5, late=0):
        """Of the first half of the devices, at any delay."""
        for block in blocks:
            for device in self.rng.choice(self.cell.devices // 2, active, replace=False):
                self.send(block, device, db, late + self.rng.integers(self.cell.max_delay + 1))
                self.sent[block].add(device)
        return self

    def busy(self, blocks, db, late, devices=(STRAY,)):
        for block in blocks:
            for device in devices:
                self.send(block, device, db, late)
        return self

    def unheard(self, reports):
        """How many of the many, and how many of those in blocks that are `ok`."""
        ok = {
            round((r["index"] - START) / self.cell.period): {each["device"] for each in r["detections"]}
            for r in reports
            if r["status"] == "ok"
        }
        counts = [(len(sent - ok.get(n, set())), n in ok) for n, sent in enumerate(self.sent)]
        return sum(count for count, _ in counts), sum(count for count, is_ok in counts if is_ok)


def interference(kind, db, shape):
    rng, times = np.random.default_rng(7), np.arange(shape[0])
    waveforms = {
        "tone": lambda: [np.exp(0.7j * times)],
        "tones": lambda: [np.exp(1j * each * times) for each in (0.05, -0.31, 0.52)],
        "wideband": lambda: [noise(rng, shape[0])],
        "two wideband": lambda: noise(rng, 2, shape[0]),
        "chirp": lambda: [np.exp(1j * np.pi * (times % 301) ** 2 / 301)],
        "bursts": lambda: [noise(rng, shape[0]) * (times % 67 < 5)],
    }[kind]()
    return 10 ** (db / 20) * sum(np.outer(each, np.exp(2j * np.pi * rng.random(shape[1]))) for each in waveforms)


@pytest.mark.parametrize(
    ("kind", "db", "antennas"),
    [
        ("tone", 20, 4),
        long("tones", 40, 1),
        ("wideband", 20, 4),
        long("wideband", 40, 2),
        long("two wideband", 30, 8),
        long("chirp", 25, 4),
        ("bursts", 30, 4),
        long("bursts", 20, 1),
    ],
)
def test_it_is_found_beside_interference_and_hears_what_a_fixed_grid_hears(kind, db, antennas, tmp_path):
    stream = Stream(plain(antennas, 80), 40).many(range(40), db=5 if antennas > 2 else 10)
    samples = stream.samples + interference(kind, db, stream.samples.shape)
    reports, events = run(stream.cell, chunked(samples))
    fixed, _ = run(stream.cell.replace(frame={"follow": False, "offset": START}), chunked(samples))
    assert story(events) == ["locked", "followed"]
    assert lost(reports) <= (5 if antennas > 1 else 10)
    assert stream.unheard(reports)[1] <= stream.unheard(fixed)[1] + 3
    assert tomllib.loads(aligned(stream.cell, samples, tmp_path))["frame"]["offset"] == START


@pytest.mark.parametrize(("kind", "antennas"), [("tone", 1), long("wideband", 4)])
def test_a_prach_is_found_beside_interference(kind, antennas):
    cell = prach_cell("A2", 0, 14, 15, 3.84e6, antennas, {"period": 3840, "follow": True}).replace(edge_snr_db=8)
    samples, _ = test_prach.air(cell, 24, lambda _: 1)
    level = 10 * np.log10(np.var(samples[2000:3000]))  # of the noise between two occasions
    samples = samples + interference(kind, level + 30, samples.shape)
    pieces = Framer(cell, grid=Follower(cell)).push(Chunk("s", 0, samples[1000:], end=True))
    starts = [(piece.moved + 1000 + 1920) % 3840 - 1920 for piece in pieces if isinstance(piece, Block)]
    assert len(starts) >= 18
    assert np.abs(starts).max() <= cell.max_delay / 2 * cell.radio.samples_per_symbol


@pytest.mark.parametrize(
    ("db", "late", "strays"),
    [
        (10, 41, [STRAY]),
        long(30, 20, [STRAY]),
        long(10, 7, [STRAY]),
        long(10, -15, [STRAY]),
        long(10, 55, [37, 38]),
        long(10, 55, [35, 36, 37, 38]),
    ],
)
def test_the_grid_stays_with_the_many_and_the_mistimed_are_named(db, late, strays):
    stream = Stream(plain(), 120).many(range(1, 120, 2)).busy(range(40, 120), db, late, strays)
    reports, events = run(stream.cell, chunked(stream.samples))
    fixed, _ = run(stream.cell.replace(frame={"follow": False, "offset": START}), chunked(stream.samples))
    assert lost(reports) <= 14
    assert stream.unheard(reports)[1] <= stream.unheard(fixed)[1] + 3
    assert {report["index"] % 120 for report in reports[70:]} == {START}
    assert ",".join(map(str, strays)) in [event.get("device") for event in events]


@pytest.mark.parametrize(("db", "late", "first"), [(10, 41, 0), long(25, 30, 0), long(10, 55, 60)])
def test_the_many_take_the_grid_from_one_that_was_there_first(db, late, first, tmp_path):
    stream = Stream(plain(), 100).many(range(first + 5, 100, 2)).busy(range(100), db, late)
    reports, _ = run(stream.cell, chunked(stream.samples))
    assert stream.unheard(reports)[0] <= 12
    assert {report["index"] % 120 for report in reports[first + 25 :]} == {START}
    assert first or tomllib.loads(aligned(stream.cell, stream.samples, tmp_path))["frame"]["offset"] == START


def test_the_grid_waits_for_the_many_while_only_a_mistimed_device_sends():
    stream = Stream(plain(), 150).many([*range(30), *range(130, 150, 3)], 1).busy(range(30, 150), 15, 50)
    reports, _ = run(stream.cell, chunked(stream.samples))
    assert stream.unheard(reports)[0] <= 3
    assert lost(reports) <= 13


@pytest.mark.parametrize("devices", [1, 2])
def test_a_few_devices_that_all_jump_take_the_grid_along(devices):
    stream = Stream(plain(), 40).busy(range(20), 5, 0, range(devices)).busy(range(20, 40), 5, 33, range(devices))
    reports, events = run(stream.cell, chunked(stream.samples))
    assert story(events) == ["locked", "unlocked", "locked", "followed"]
    assert all(len(report["detections"]) >= devices for report in reports[23:])


@pytest.mark.long
def test_a_jump_is_followed_beside_a_mistimed_device_and_interference():
    stream = Stream(plain(8), 90).many(range(50)).many(range(50, 90), late=25)
    stream.busy(range(20, 50), 10, 41).busy(range(50, 90), 10, 66)
    reports, _ = run(stream.cell, chunked(stream.samples + interference("wideband", 20, stream.samples.shape)))
    assert stream.unheard(reports)[1] <= 4
    assert {report["index"] % 120 for report in reports[70:]} == {START + 25}


def slipped_prach(follow, slip):
    """Each occasion has a phone, and samples vanish before the 20th."""
    cell = prach_cell(0, 0, 11, rate=1.92e6, frame={"period": 1920, "follow": follow}).replace(edge_snr_db=8)
    samples, truths = test_prach.air(cell, 40, lambda _: 1)
    return cell, np.delete(samples, 20 * 1920 - slip + np.arange(slip), 0), truths


def test_a_prach_is_followed_past_lost_samples():
    cell, samples, truths = slipped_prach(True, 150)
    reports, events = run(cell, chunked(samples))
    assert story(events) == ["locked", "unlocked", "locked", "followed"]
    ok = [report for report in reports if report["status"] == "ok"]
    assert len(ok) >= 32
    assert all([d["device"] for d in r["detections"]] == list(truths[r["block"]].devices) for r in ok)


@pytest.mark.parametrize("slip", [0, 150, long(700)])
def test_a_fixed_prach_grid_says_that_it_is_lost(slip):
    cell, samples, _ = slipped_prach(False, slip)
    _, events = run(cell, chunked(samples))
    assert [event["event"] for event in events] == [OFF_GRID] * bool(slip)


@pytest.mark.parametrize(("late", "kind"), [(0, "tone"), (45, "tone"), (20, "wideband")])
def test_a_fixed_grid_says_that_it_is_lost_and_by_how_much(late, kind):
    stream = Stream(plain(follow=False).replace(frame={"offset": START}), 60).many(range(20))
    stream.many(range(20, 60), late=late)
    _, events = run(stream.cell, chunked(stream.samples + interference(kind, 20, stream.samples.shape)))
    assert [event["samples_beyond_window"] for event in events] == pytest.approx([late - 2] * bool(late), abs=2)


@pytest.mark.parametrize(
    ("hz", "active"), [long(17_400, 10), long(-17_400, 1), (15_400, 3), long(6000, 3), long(-1800, 10)]
)
def test_a_carrier_that_is_20_ppm_off(small, hz, active, tmp_path):  # noqa: F811
    heard = air(small, 40, lambda n: active * (n >= 10), 20, hz)[50:]
    reports, events = run(small, chunked(heard.samples))
    assert story(events) == ["locked", "followed"]
    assert lost(reports) <= 15
    assert missed(small, reports, heard.sent) == 0
    assert events[-1]["frequency_offset_hz"] == pytest.approx(hz, abs=15)
    assert float(re.search(r"offset: (\S+)", aligned(small, heard.samples, tmp_path))[1]) == pytest.approx(
        hz, abs=15
    )


def count_lags(monkeypatch, each_time=lambda: None):
    lags, profile = [], Correlator.profile

    def counted(self, capture, firsts, count, *rest):
        lags.append(count)
        each_time()
        return profile(self, capture, firsts, count, *rest)

    monkeypatch.setattr(Correlator, "profile", counted)
    return lags


def test_a_long_period_costs_no_more_lags_than_a_shorter_one(monkeypatch):
    lags, totals = count_lags(monkeypatch), []
    for period in 10_000, 100_000:
        stream = Stream(plain(16, period), 2)
        Framer(stream.cell, grid=Follower(stream.cell)).push(Chunk("s", 0, stream.samples, end=True))
        totals.append(sum(lags) - sum(totals))
    assert 0 < totals[1] <= totals[0]


@pytest.mark.long
def test_devices_in_a_long_period_are_found_behind_louder_bursts(tmp_path):
    stream = Stream(plain(16, 4000), 22).many(range(22), late=2500)
    stream.samples *= 1 + 9 * (np.arange(len(stream.samples)) % 1000 // 100 == 1)[:, None]
    reports, _ = run(stream.cell, chunked(stream.samples, 5000))
    assert {report["index"] % 4000 for report in reports[19:-1]} == {START + 2500}
    assert tomllib.loads(aligned(stream.cell, stream.samples, tmp_path))["frame"]["offset"] == START + 2500


def test_a_search_ends_when_the_receiver_is_told_to_stop(monkeypatch):
    stop, stream = threading.Event(), Stream(plain(4, 20_000), 5)
    lags, reports = count_lags(monkeypatch, stop.set), []
    with capture_logs():
        Pipeline(stream.cell, Listed(chunked(stream.samples, 10**6)), Job(stream.cell), [reports.append]).run(
            1, stop
        )
    assert len(lags) == 1
    assert sum(report["count"] for report in reports) == 5


@pytest.mark.parametrize(
    "keys",
    [
        long({"max_delay": 4096, "period": 12_000, "antennas": 2}),
        {"max_delay": 0, "devices": 2},
        long({"length": 2000, "period": 2100, "antennas": 1, "devices": 8}),
        long({"antennas": 128}),
    ],
    ids=str,
)
def test_cells_at_the_limits_are_followed_and_aligned(keys, tmp_path):
    stream = Stream(plain(**keys), 12).many(range(12), 1, 10)
    reports, _ = run(stream.cell, chunked(stream.samples, 5000))
    assert stream.unheard(reports)[0] <= 4
    offset = tomllib.loads(aligned(stream.cell, stream.samples, tmp_path))["frame"]["offset"]
    reports, _ = run(stream.cell.replace(frame={"follow": False, "offset": offset}), chunked(stream.samples, 5000))
    assert sum(len(report.get("detections", ())) for report in reports) >= 10


@pytest.mark.parametrize(
    "keys",
    [
        {"max_delay": 4096, "period": 5000},
        {"length": 2**17 - 4, "period": 2**17, "devices": 2},
        {"max_delay": 4000, "period": 5000, "devices": 20_000},
    ],
    ids=str,
)
def test_a_cell_at_a_limit_of_size_has_a_probe(keys):
    cell = plain(**keys)
    assert widened(cell).max_delay == cell.max_delay
