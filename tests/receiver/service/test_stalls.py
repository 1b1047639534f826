"""If samples arrive, then either blocks are detected, or a warning and /health say why not."""

import itertools
import threading
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from structlog.testing import capture_logs

from emulator.air.scene import Scene
from receiver.framing import Arrival, Block, Chunk, Framer, Lost
from receiver.service.health.metrics import Metrics
from receiver.service.health.stall import PATIENCE_S, SLOW, Stall
from receiver.service.pipeline import Pipeline
from receiver.service.workers.job import Outcome
from receiver.sources import Source
from receiver.sources.timeline import Timeline
from receiver.wire import iq, report
from tests.processes import TIMEOUT_S, eventually, get
from tests.receiver.sources.ramps import ramp, ramp_cell

CELL, RATE, READ, READ_S = ramp_cell(), 1e6, 120, 0.1


def outcome(piece, status="ok"):
    made = report.of_lost(CELL, piece if isinstance(piece, Lost) else Lost.of(piece, status))
    return Outcome(made | {"noise_power": 1.0, "detections": []} if made["status"] == "ok" else made)


def wild_ticks(rng, reads):
    """A clock that changes its fault every few reads, and at last keeps one."""
    ticks, tick = [], rng.choice([0, 1e15, -1e9])
    while len(ticks) < reads:
        count = rng.integers(1, 40) if len(ticks) < reads / 2 else reads
        speed = rng.choice([1, 1, 0, -1, 2, 1e-3, 1e3, 1 + rng.normal() / 100])
        jitter, grain, jump = 10 ** rng.uniform(-3, [6, 4, 25]) * (rng.random(3) < 0.4)
        steady = tick + jump * rng.choice([-1, 1]) + speed * READ * np.arange(count)
        noisy = steady + jitter * rng.standard_cauchy(count)
        ticks, tick = [*ticks, *(noisy // grain * grain if grain else noisy)], steady[-1] + speed * READ
    return ticks[:reads]


@pytest.mark.parametrize("grid", ["start", "clock"])
def test_no_timestamps_stop_the_blocks(grid):
    """40 seeded clocks for each grid. Blocks are whole, and keep coming, but for a grid that no stamp can give."""
    for seed in range(40):
        rng, timeline, framer = np.random.default_rng(seed), Timeline(grid, RATE), Framer(CELL)
        stamped, flagged, last_block = rng.choice([1, 1, 0.5, 0.05]), rng.choice([0, 0.05]), 0
        for read, tick in enumerate(wild_ticks(rng, 150)):
            seconds = Fraction(float(tick)) / Fraction(RATE) if rng.random() < stamped else None
            timeline.add(READ * read, ramp(READ * read, READ * (read + 1)), seconds, rng.random() < flagged)
            timeline.settle() if read % 30 == 29 else None  # as a pause in the stream does
            for piece in (piece for chunk in iter(timeline.take, None) for piece in framer.push(chunk)):
                if isinstance(piece, Block):
                    assert (np.diff(piece.samples[:, 0].real) == 1).all(), seed
                    assert 0 <= piece.number < 2**63, seed
                    last_block = read
            last_block = read if timeline.is_skipping else last_block
            assert read - last_block <= 30, seed
        assert not framer.ignored_chunks, seed


def test_no_indices_stall_the_receiver_unnoticed():
    """The same clocks as a sender's own indices, which nothing corrects. A read takes a tenth of a second."""
    stalls = 0
    for seed in range(60):
        framer, stall, last_block = Framer(CELL), Stall(CELL, lambda: SLOW), 0
        for read, tick in enumerate(wild_ticks(np.random.default_rng(seed), 150)):
            samples = ramp(READ * read, READ * read + 40)
            chunk = Chunk("s", int(abs(tick)) % 2**62, samples, arrival=Arrival(clock=READ_S * read))
            stall.hear(chunk, framer.ignored_chunks)
            for piece in framer.push(chunk):
                stall.add(outcome(piece))
                last_block = read if isinstance(piece, Block) else last_block
            quiet_s = READ_S * (read - last_block)
            assert stall.reason if quiet_s > PATIENCE_S + 1 else quiet_s > PATIENCE_S or not stall.reason, seed
        stalls += stall.reason is not None
    assert 10 < stalls < 60


class Paced(Source):
    """Gives the chunks that it is handed, each as if a tenth of a second after the last."""

    def __init__(self):
        self.chunks, self.reads, self.is_drained = iter(()), itertools.count(), threading.Event()

    def feed(self, chunks):
        self.chunks = itertools.chain(chunks, iter(self.is_drained.set, None))
        assert self.is_drained.wait(TIMEOUT_S)
        self.is_drained.clear()

    def read(self):
        if chunk := next(self.chunks, None):
            return replace(chunk, arrival=Arrival(clock=Arrival().clock + READ_S * next(self.reads)))
        return threading.Event().wait(0.002) or None


def sound(first, count=60):
    return [Chunk("s", 50 * n, ramp(50 * n, 50 * n + 50)) for n in range(first, first + count)]


@pytest.mark.parametrize(
    ("chunks", "status", "word"),
    [
        (sound(1), "invalid", "NaN"),
        (sound(1), "overload", "too slow"),
        (sound(1), None, "stuck"),
        ([replace(chunk, samples=chunk.samples[:40]) for chunk in sound(1)], "ok", "gap"),
        (sound(0, 1) * 60, "ok", "repeats"),
    ],
)
def test_a_stall_is_explained_fails_the_health_check_and_passes(chunks, status, word):
    source, metrics, stop, mended = Paced(), Metrics(None, 60), threading.Event(), threading.Event()

    def work(block, _):
        if block.number and status is None:
            assert mended.wait(TIMEOUT_S)
        return outcome(block, status if block.number and not mended.is_set() else "ok")

    def health():
        return metrics.routes["/health"]({})

    reports = []
    metrics.pipeline = pipeline = Pipeline(CELL, source, work, [metrics.add, reports.append], max_wait_s=1000)
    with capture_logs() as events:
        (thread := threading.Thread(target=pipeline.run, args=[1, stop])).start()
        try:
            source.feed(sound(0, 1))
            eventually(lambda: reports)
            source.feed(chunks[:10])
            eventually(lambda: len(reports) > 2 or word in ("stuck", "repeats"))
            assert health().status == 200
            source.feed(chunks[10:])
            assert (health().status, word in health().body.decode()) == (503, True)
            mended.set()
            source.feed(sound(100, 2))
            eventually(lambda: health().status == 200)
        finally:
            stop.set(), mended.set(), thread.join()
    assert [word in event["event"] for event in events if "no block is detected" in event["event"]] == [True]


def test_an_offset_beyond_the_stream_is_named():
    stall = Stall(ramp_cell(frame={"offset": 10**12}), lambda: SLOW)
    for read, chunk in enumerate(sound(0)):
        stall.hear(replace(chunk, arrival=Arrival(clock=READ_S * read)), 0)
    assert "frame.offset" in stall.reason


@pytest.mark.parametrize(("period", "detecting_s"), [(5000, 0), (50, 5)])
def test_rare_blocks_and_slow_ones_are_no_stall(period, detecting_s):
    stall = Stall(ramp_cell(frame={"period": period}), lambda: SLOW)
    for read, chunk in enumerate(sound(0, 500)):
        if read % 100 == 0:
            stall.add(Outcome({"status": "ok", "block": 0}, detecting_s=detecting_s))
        stall.hear(replace(chunk, arrival=Arrival(clock=READ_S * read)), 0)
        assert not stall.reason


def test_a_sender_whose_index_stands_still_is_counted_for():
    framer = Framer(CELL)
    with capture_logs() as events:
        pieces = [piece for chunk in sound(0, 10) for piece in framer.push(replace(chunk, index=0))]
    blocks = {piece.number: piece.samples[0, 0].real for piece in pieces if isinstance(piece, Block)}
    assert blocks == {number: 50 * number for number in [0, *range(3, 10)]}
    assert ["stands still" in event["event"] for event in events] == [True]


def test_the_noise_power_has_no_value_until_a_block_is_detected():
    def samples():
        return [
            line for line in metrics.routes["/metrics"]({}).body.splitlines() if line.startswith(b"covrx_noise")
        ]

    metrics = Metrics(None, 3)
    assert samples() == []
    metrics.add(outcome(Block("s", 0, ramp(0, 50), Arrival())).report)
    assert samples() == [b"covrx_noise_power 1.0"]


@pytest.mark.long
def test_a_scheduler_that_goes_away_is_told_of_and_taken_back(start_receiver, start_cluster, sender, cell):
    address, (worker,), scheduler = start_cluster(workers=1)
    receiver = start_receiver("--scheduler", address, "--http", 0)
    url, block, numbers = receiver.says(r"http=(\S+)"), Scene(cell, 4, 0).draw(0)[0], itertools.count()

    def health_while_sending():
        sender.send(iq.encode(Chunk("s", 26 * next(numbers), block), cell.fingerprint))
        return get(f"{url}/health")[1]

    eventually(lambda: health_while_sending() == "ok\n" and '"ok"' in receiver.stdout)
    scheduler.close(), worker.close()
    eventually(lambda: "Dask scheduler" in health_while_sending())
    receiver.says("no block is detected: the Dask scheduler")
    detected = receiver.stdout.count('"ok"')
    start_cluster(address.rpartition(":")[2], workers=1)
    eventually(lambda: health_while_sending() == "ok\n" and receiver.stdout.count('"ok"') > detected)
    assert "Traceback" not in receiver.stderr
