"""From a source to reports: one thread reads and frames, and workers detect and report in order."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import structlog

from receiver.cell import Cell
from receiver.detection.tracked import StreamState
from receiver.framing import Arrival, Block, Chunk, Framer, Lost
from receiver.framing.grid import Lock
from receiver.memory import Memory
from receiver.service.health.check import Trouble
from receiver.service.health.decoys import DecoysInUse
from receiver.service.health.stall import SLOW, Stall
from receiver.service.health.watch import Watch
from receiver.service.intake.backlog import MAX_WAIT_S, Backlog
from receiver.service.intake.follower import grid_of
from receiver.service.intake.sentry import Sentry
from receiver.service.learning.tracking import LAG, Tracker
from receiver.service.workers.job import Outcome, Work
from receiver.sources import Source
from receiver.wire import report
from receiver.wire.report import Report

Output = Callable[[Report], None]
_FIRST_SILENCE_S = 3.0
_SILENT = "check that the sender runs, and that --source has its address and socket"
_MALFORMED = "the messages that come are malformed: check that --source names the right kind of sender"

events = structlog.get_logger()


class Vitals(NamedTuple):
    silent_s: float | None  # since the last samples; None before the first
    obstacle: str | None  # why no block is detected, although something arrives
    queue_depth: int
    malformed: int
    ignored_chunks: int
    troubles: set[Trouble]
    lock: Lock | None  # None where the grid is fixed
    ceiling: float | None  # on false alarms; None under the paper's rule
    shift: float | None  # of the last block's threshold, in natural logs; None unless decoys steer it
    devices: int  # that the cell has


class Pipeline:
    """Every block that the source shows ends in exactly one report, which goes to each output in turn."""

    def __init__(
        self,
        cell: Cell,
        source: Source,
        work: Work,
        outputs: Sequence[Output],
        max_wait_s: float = MAX_WAIT_S,
        tap: Callable[[Chunk], None] | None = None,
        why_slow: Callable[[], str] = lambda: SLOW,
        memory: Memory | None = None,
        relay: Callable[[Outcome, Arrival], Outcome] | None = None,
    ) -> None:
        self._cell, self._source, self._detect, self._outputs = cell, source, work, outputs
        self._relay = relay  # which sees each outcome in order, before anything is learnt from it
        self._stop = threading.Event()
        self._grid = grid_of(cell, self._is_stopped)
        self._framer = Framer(cell, tap, self._grid)
        self._backlog = Backlog(source.live, max_wait_s)
        self._order = threading.Condition(threading.Lock())  # guards all below, and the outputs
        self._finished: dict[int, tuple[Outcome, Arrival]] = {}  # those whose turn has not come
        self._tracker = Tracker(cell.detector.ceiling, memory or (Memory(cell) if cell.detector.memory else None))
        self._turn = 0
        self._shift: float | None = None
        self._failed = False
        self._heard: Arrival | None = None
        self._stall = Stall(cell, why_slow)
        self._sentry = Sentry(cell, self._is_stopped)
        self._watch = Watch(cell, self._stall, self._sentry, DecoysInUse(cell, self._tracker))
        self._malformed_before = 0  # the last samples

    def vitals(self, max_silence_s: float = _FIRST_SILENCE_S) -> Vitals:
        """For any thread. It takes no lock, so that it answers when an output is stuck."""
        silent_s, depth = self._heard.age_s() if self._heard else None, len(self._backlog)
        skipped = self._source.malformed, self._framer.ignored_chunks
        is_heard = silent_s is not None and silent_s < max_silence_s
        obstacle = self._stall.reason if is_heard else self._source_obstacle()
        ceiling = self._cell.detector.promised_rate
        return Vitals(
            silent_s,
            obstacle,
            depth,
            *skipped,
            self._watch.troubles,
            self._grid.lock,
            ceiling,
            self._shift,
            self._cell.devices,
        )

    def _is_stopped(self) -> bool:
        return self._stop.is_set()

    def _source_obstacle(self) -> str | None:
        """Why a source gives no samples, although something reaches it."""
        return self._source.obstacle or (_MALFORMED if self._source.malformed > self._malformed_before else None)

    def run(
        self, workers: int, stop: threading.Event, follow: bool = False, drain_s: float = math.inf
    ) -> dict[str, int]:
        """Run until `stop` is set or, unless told to `follow`, the stream ends. Returns the totals.

        Once `stop` is set, no block is begun after `drain_s`.
        """
        self._stop = stop
        with ThreadPoolExecutor(workers, "detect") as pool:
            tasks = [pool.submit(self._work, stop, drain_s) for _ in range(workers)]
            try:
                for piece in self._read(stop, follow):
                    self._backlog.put(piece)
            finally:
                for piece in self._framer.finish():
                    self._backlog.put(piece)
                self._backlog.close()
        for task in tasks:
            task.result()
        self._watch.finish()
        skipped = {"malformed": self._source.malformed, "ignored_chunks": self._framer.ignored_chunks}
        return {"blocks": self._watch.blocks.total(), **self._watch.blocks, **skipped}

    def _read(self, stop: threading.Event, follow: bool) -> Iterator[Block | Lost]:
        began, patience_s = Arrival(), _FIRST_SILENCE_S
        while not stop.is_set():
            if chunk := self._source.read():
                if len(chunk.samples):
                    self._heard, patience_s = chunk.arrival, _FIRST_SILENCE_S
                    self._malformed_before = self._source.malformed
                    self._stall.hear(chunk, self._framer.ignored_chunks)
                yield from self._framer.push(chunk)
                self._sentry.hear(chunk)
                if self._framer.has_ended and not follow:
                    return
            else:
                yield from self._framer.idle() if self._source.live else ()
            if (silent_s := (self._heard or began).age_s()) > patience_s and not (chunk and len(chunk.samples)):
                events.warning(f"no samples: {self._source_obstacle() or _SILENT}", silent_s=round(silent_s))
                patience_s *= 4

    def _work(self, stop: threading.Event, drain_s: float) -> None:
        try:
            while taken := self._backlog.take():
                (turn, piece), began = taken, time.perf_counter()
                if isinstance(piece, Lost):
                    outcome = Outcome(report.of_lost(self._cell, piece))
                else:
                    outcome = self._detect(piece, self._expected(turn, piece.stream))
                self._publish_in_order(
                    turn, outcome._replace(detecting_s=time.perf_counter() - began), piece.arrival
                )
                if stop.is_set():
                    self._backlog.hurry(drain_s)
        except BaseException:
            stop.set()
            self._backlog.close()
            with self._order:
                self._failed = True
                self._order.notify_all()
            raise

    def _expected(self, turn: int, stream: str) -> StreamState | None:
        with self._order:
            self._order.wait_for(lambda: self._turn > turn - LAG or self._failed)
            return self._tracker.expected(turn, stream)

    def _publish_in_order(self, turn: int, outcome: Outcome, arrival: Arrival) -> None:
        with self._order:
            self._finished[turn] = outcome, arrival
            while self._turn in self._finished:
                outcome, arrival = self._finished.pop(self._turn)
                outcome = self._relay(outcome, arrival) if self._relay else outcome
                due, state = outcome.report, outcome.state
                if changed := self._tracker.add(self._turn, due["stream"], state, outcome.sightings):
                    for detection in due["detections"]:
                        if detection["device"] in changed:
                            detection["changed"] = True
                self._turn += 1
                if state and state.decoys is not None:
                    self._shift = state.shift
                due["latency_ms"] = round(1000 * arrival.age_s(), 3)
                for output in self._outputs:
                    output(due)
                self._watch.add(outcome)
            self._order.notify_all()
