"""`frame.follow`: finding the grid in a stream, keeping it, and finding it again."""

import threading
import time
from dataclasses import dataclass, replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from emulator.air.frontend import Frontend
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.stream.emit import chunks
from receiver import Chunk, Source
from receiver.align.fine import SIGHTING
from receiver.align.track import GridTrack
from receiver.errors import UserError
from receiver.framing import Arrival, Framer, Lost
from receiver.service.intake.readahead import ReadAhead
from receiver.service.pipeline import Pipeline
from receiver.service.workers.job import Job
from tests import drift
from tests.outside import system_module


@pytest.fixture(scope="module")
def small(sdr_cell):
    """A period of 180 samples. Cells of few and short preambles are the harder ones to lock to."""
    return sdr_cell.replace(
        antennas=8, edge_snr_db=3, preambles={"devices": 30, "length": 40}, frame={"period": 180, "follow": True}
    )


@dataclass
class Air:
    """Samples, and who sent in the block that starts at each index."""

    samples: np.ndarray
    sent: dict

    def __getitem__(self, span):
        return Air(self.samples[span], {start - (span.start or 0): truth for start, truth in self.sent.items()})

    def __add__(self, later):
        mine = {start: truth for start, truth in self.sent.items() if start < len(self.samples)}
        theirs = {start + len(self.samples): truth for start, truth in later.sent.items() if start >= 0}
        return Air(np.concatenate([self.samples, later.samples]), mine | theirs)


def air(cell, blocks, active=10, ppm=0, hz=0, seed=1, delays=None):
    """`active` may be a function of the block, and `delays` one of the block and its devices."""
    frontend = Frontend(dc_db=20 if cell.radio.remove_dc else None, carrier_offset_hz=hz, clock_ppm=ppm)
    scene = Scene(cell, 0, seed, False, Propagation(10), frontend)
    truths = [replace(scene, active=active(n) if callable(active) else active).truth(n) for n in range(blocks)]
    if delays:
        truths = [replace(truth, delays=delays(n, truth.devices)) for n, truth in enumerate(truths)]
    samples = np.concatenate([chunk.samples for chunk in chunks(scene, "s", blocks, truths.__getitem__)])
    return Air(samples, {n * cell.period * frontend.pace: truth for n, truth in enumerate(truths)})


class Listed(Source):
    live = False

    def __init__(self, pieces):
        self.pieces = iter(pieces)

    def read(self):
        return next(self.pieces)


def chunked(samples, size=500, first=0, stream="s"):
    starts = range(0, len(samples), size)
    return [Chunk(stream, first + i, samples[i : i + size], i == starts[-1]) for i in starts]


def run(cell, pieces, workers=1):
    """The reports, and what was said of the lock."""
    reports = []
    with capture_logs() as events:
        Pipeline(cell, Listed(pieces), Job(cell), [reports.append]).run(workers, threading.Event())
    assert [r["block"] for r in reports[1:]] == [r["block"] + r["count"] for r in reports[:-1]]
    assert [r["index"] for r in reports] == sorted({r["index"] for r in reports})
    return reports, [event for event in events if "block grid" in event["event"]]


def story(events):
    return [event["event"].split()[0].strip(":") for event in events]


def lost(reports):
    """But for the last block, which the stream's end may cut."""
    return sum(report["count"] for report in reports[:-1] if report["status"] != "ok")


def missed(cell, reports, sent, first=0):
    """Of the devices in the blocks that are `ok`. One is found if the index and its delay say when it came."""
    step, count = cell.radio.samples_per_symbol, 0
    for report in (report for report in reports if report["status"] == "ok"):
        index = report["index"] - first
        start = min(sent, key=lambda start: abs(start - index))
        came = {each["device"]: (index - start) / step + each["delay"] for each in report["detections"]}
        for device, delay in zip(sent[start].devices, sent[start].delays, strict=True):
            count += abs(came.get(device, np.inf) - delay) > 0.6
    return count


@pytest.mark.parametrize(
    ("cut", "ppm", "hz", "active"), [(0, 200, 0, 10), (89, -200, 1400, 10), (91, 200, -700, 1)]
)
def test_it_locks_wherever_the_stream_is_cut_and_follows(small, cut, ppm, hz, active):
    heard = air(small, 200, active, ppm, hz)[cut:]  # it drifts by 1.8 symbols
    reports, events = run(small, chunked(heard.samples))
    assert story(events) == ["locked", "followed"]
    assert reports[0]["status"] != "ok"
    assert lost(reports) <= 4
    assert missed(small, reports, heard.sent) <= 1
    assert events[-1]["frequency_offset_hz"] == pytest.approx(hz, abs=8)
    assert active == 1 or events[-1]["drift_ppm"] == pytest.approx(ppm, abs=40)


@pytest.mark.parametrize("hz", [0, -4000])
def test_it_follows_devices_with_cheap_crystals(small, hz):
    cell = small.replace(preambles={"length": 64}, radio={"max_frequency_offset_hz": 8680.0}, frame={"period": 280})
    heard = air(cell, 120, 4, 100, hz)[130:]
    reports, events = run(cell, chunked(heard.samples))
    assert story(events) == ["locked", "followed"]
    assert lost(reports) <= 8
    assert missed(cell, reports, heard.sent) <= 12  # of 480: the tuning moves once a device is seen beyond it
    assert events[-1]["frequency_offset_hz"] == pytest.approx(hz, abs=800)


@pytest.mark.parametrize(
    ("keys", "ppm"),
    [
        ({"radio": {"samples_per_symbol": 1, "sample_rate": 15000.0}, "frame": {"period": 44}}, 200),
        ({"radio": {"samples_per_symbol": 2.4, "sample_rate": 36000.0}, "frame": {"period": 105.6}}, -200),
        ({"radio": {"fractional_delay": False}}, 200),
        ({"max_delay": 0}, 200),
    ],
)
def test_other_kinds_of_cell(small, keys, ppm):
    cell = small.replace(**keys)
    heard = air(cell, 120, 6, ppm, 300)[17:]
    reports, events = run(cell, chunked(heard.samples))
    assert story(events) == ["locked", "followed"]
    assert missed(cell, reports, heard.sent) <= 2  # of 700


def test_the_papers_kind_of_cell_is_found_to_the_sample_and_again_after_one_slips(cell):
    cell = cell.replace(frame={"follow": True})
    whole = air(cell, 40, 8)
    heard = whole[9 : 20 * 26] + air(cell, 20, 8, seed=2)[1:]
    reports, _ = run(cell, chunked(heard.samples))
    assert {report["index"] for report in reports if report["status"] == "ok"} - heard.sent.keys() <= {510}
    assert lost(reports) <= 4


def test_a_long_period_drifts_by_symbols_from_block_to_block(small):
    cell = small.replace(frame={"period": 30_000})
    heard = air(cell, 10, 10, -200)[1000:]
    reports, events = run(cell, chunked(heard.samples, 5000))
    assert story(events) == ["locked", "followed"]
    assert missed(cell, reports, heard.sent) == 0


def test_it_coasts_through_silence(small):
    heard = air(small, 500, lambda n: 0 if 150 <= n < 480 else 10, 200)  # three symbols pass unseen
    reports, events = run(small, chunked(heard.samples))
    assert story(events) == ["locked", "followed"]
    assert lost(reports) == 1
    assert missed(small, reports, heard.sent) == 0


@pytest.mark.parametrize(("jump", "hz", "active"), [(8, 0, 10), (70, 0, 10), (165, 0, 2), (110, 900, 10)])
def test_transmitters_that_start_again_elsewhere_are_found_and_never_reported_as_quiet(small, jump, hz, active):
    pause = air(small, 4, 0)[: 360 + jump]
    heard = air(small, 41, active)[: 40 * 180] + pause + air(small, 20, active, hz=hz)
    reports, events = run(small, chunked(heard.samples))
    assert story(events) == ["locked", "unlocked", "locked", "followed"]
    assert lost(reports) <= 5
    assert missed(small, reports, heard.sent) == 0


@pytest.mark.parametrize("jump", [-8, 4])
def test_a_jump_that_the_correlator_cannot_see_is_found_by_the_next_probe(small, jump):
    heard = air(small, 41)[: 40 * 180] + air(small, 4, 0)[: 360 + jump] + air(small, 22, seed=2)
    reports, _ = run(small, chunked(heard.samples))
    assert missed(small, reports[42 + 16 :], heard.sent) == 0
    assert lost(reports[42 + 16 :]) == 0


@pytest.mark.parametrize(("slip", "told"), [(0, []), (50, ["unlocked", "locked"])])
def test_a_gap_loses_its_own_blocks_and_the_grid_is_checked_after_it(small, slip, told):
    """The stream's indices are as large as a GPS clock makes them."""
    whole, first = air(small, 120, 10, 200), 10**17
    heard = whole[:15000] + whole[15000 + slip :]
    pieces = [c for c in chunked(heard.samples, first=first) if not 9000 <= c.index - first < 16000]
    reports, events = run(small, pieces)
    assert story(events) == ["locked", *told, "followed"]
    assert 39 <= lost(reports) <= 44
    assert missed(small, reports, heard.sent, first) == 0


def test_devices_that_do_not_fill_the_window_are_centred_and_leave_room_for_a_far_one(small):
    heard = air(small, 120, 3, 200, delays=lambda n, devices: np.where((devices % 3 == 0) & (n > 80), 4.0, 0.2))
    reports, events = run(small, chunked(heard.samples))
    assert story(events) == ["locked", "followed"]
    assert [each["delay"] for each in reports[70]["detections"]] == pytest.approx([2] * 3, abs=0.2)
    assert missed(small, reports, heard.sent) == 0


def test_one_device_outside_the_window_does_not_break_the_lock(small):
    wide = small.replace(max_delay=8, frame={"period": 200})
    heard = air(wide, 60, 12, delays=lambda n, devices: np.where((devices == 7) & (n > 20), 7.0, devices % 5))
    reports, events = run(small.replace(frame={"period": 200}), chunked(heard.samples))
    assert story(events) == ["locked", "followed"]
    assert max(abs(r["index"] - 200 * r["block"]) for r in reports) <= 3


@pytest.mark.parametrize("other", [{"preambles": {"seed": 2}}, {"frame": {"period": 230}}, {"edge_snr_db": -100}])
def test_nothing_is_ok_in_a_stream_of_other_preambles_another_period_or_noise(small, other):
    reports, events = run(small, chunked(air(small.replace(**other), 40).samples))
    assert {report["status"] for report in reports[:-1]} == {"unlocked"}
    assert "covrx align" in events[0]["event"]


def test_devices_that_begin_late_and_off_frequency_are_found(small):
    reports, _ = run(small, chunked(air(small, 50, lambda n: 10 * (n >= 5), hz=1000).samples))
    assert 6 <= lost(reports) <= 25


@pytest.mark.parametrize("bad", [0, np.nan, np.inf])
def test_bad_samples_are_invalid_blocks_and_keep_the_lock(small, bad):
    heard = air(small, 30, hz=200)
    heard.samples[10 * 180 - 60 : 14 * 180 + 60] = bad
    reports, events = run(small, chunked(heard.samples))
    assert story(events) == ["locked", "followed"]
    assert {report["status"] for report in reports[10:14]} == {"invalid"}


def test_reports_are_the_same_for_any_chunking_and_any_number_of_workers(small):
    before = air(small, 40, lambda n: 10 * (not 20 < n < 30), 200, 500)[33:]
    samples = (before + air(small, 30, 2, -100, -300, seed=2)[77:]).samples
    runs = [run(small, chunked(samples, size), workers)[0] for size, workers in [(10**6, 1), (7, 2), (181, 20)]]
    plain = [[report | {"time": 0, "latency_ms": 0} for report in reports] for reports in runs]
    assert plain[0] == plain[1] == plain[2]
    assert sum(report["status"] == "ok" for report in plain[0]) > 60


@pytest.mark.parametrize("follow", [False, True])
def test_a_band_beside_the_centre_is_heard_past_dc_a_neighbour_and_a_gap(small, follow):
    cell = small.replace(frame={"follow": follow})
    heard = air(cell.replace(radio={"remove_dc": False}), 40)
    turns = np.exp(2j * np.pi * 17_321 / cell.sample_rate * np.arange(len(heard.samples)))[:, None]
    level = np.std(heard.samples)
    pieces = chunked(heard.samples * turns + 10 * level + 10 * level * turns.conj())
    del pieces[7]
    reports, _ = run(cell.replace(radio={"shift_hz": 17_321}), pieces)
    assert lost(reports) <= 5 + 3 * follow
    assert missed(cell, reports, heard.sent) == 0
    assert sum(len(report.get("detections", [])) for report in reports) <= 10 * (40 - lost(reports)) + 3


def test_probing_every_block_does_not_blur_the_drift(sdr_cell):
    rng, track, errors = np.random.default_rng(1), None, []
    for block in range(900):
        seen = np.zeros(60, SIGHTING)
        seen["block"], seen["device"] = block, rng.choice(200, 60, replace=False)
        seen["position"] = rng.uniform(0, 4, 60) + 100e-6 * 104 * block
        track.add(seen) if track else (track := GridTrack(sdr_cell, seen))
        errors.append(track.drift.value / 104e-6 - 100)
    assert np.abs(errors[400:]).max() < 2.5


def test_a_period_too_long_to_search_is_refused(small):
    with pytest.raises(UserError, match=r"frame\.follow"):
        small.replace(frame={"period": 10**7})


def test_a_reader_that_falls_behind_loses_old_samples_as_a_gap_and_then_hears_the_sources_error(cell):
    old, failed = Arrival(clock=time.perf_counter() - 60), threading.Event()

    def arriving():
        yield from (Chunk("s", 26 * n, np.ones((26, 32), complex), arrival=old) for n in range(5))
        yield from (Chunk("s", 26 * n, np.ones((26, 32), complex)) for n in range(5, 8))
        failed.set()
        raise UserError("unplugged")

    source, framer, pieces = ReadAhead(Listed(arriving()), 30), Framer(cell), []
    assert failed.wait(60)
    with pytest.raises(UserError, match="unplugged"):
        while True:
            pieces += framer.push(chunk) if (chunk := source.read()) else []
    source.close()
    assert [(each.number, isinstance(each, Lost) and each.count) for each in pieces] == [
        (0, 5),
        *((n, False) for n in range(5, 8)),
    ]


@pytest.mark.long
def test_a_recording_of_the_sdr_preset(tmp_path):
    result = drift.recorded(tmp_path, 80, 200, 207, seed=1)
    assert result.locked_at <= 3
    assert result.lost == 0
    assert result.misses.value < 0.01
    assert result.worst_index < 2


@pytest.mark.long
def test_the_sdr_preset_through_gnu_radios_resampler(tmp_path):
    system_module("gnuradio", "gnuradio")
    result, shown = drift.through_gnu_radio(tmp_path, 80, -200, 100, seed=1)
    assert result.locked_at <= 3
    assert result.misses.value < 0.01
    assert result.worst_index < 2
    assert (shown["covrx_locked"], shown["covrx_unlocks_total"]) == (1, 0)
    assert shown["covrx_clock_drift_ppm"] == pytest.approx(-200, abs=25)
    assert shown["covrx_frequency_offset_hz"] == pytest.approx(drift.CARRIER_OFFSET_HZ, abs=5)
