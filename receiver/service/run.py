"""`covrx run` and `covrx detect`: putting the pipeline together."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import structlog

from receiver import progress
from receiver.align.fine import widened
from receiver.cell import Cell
from receiver.detection.kernels.jit import COMPILING
from receiver.errors import UserError
from receiver.log.writer import ReportLog, Rotation, as_line
from receiver.memory import Memory
from receiver.network.site import Site
from receiver.service.health.stall import SLOW
from receiver.service.intake.backlog import MAX_WAIT_S
from receiver.service.intake.readahead import ReadAhead
from receiver.service.learning.state import kept
from receiver.service.network.member import Member, as_site
from receiver.service.pipeline import Output, Pipeline
from receiver.service.recording.annotator import Annotator
from receiver.service.recording.recorder import Recorder
from receiver.service.workers.capacity import warn_if_too_slow
from receiver.service.workers.cluster import ClusterWork
from receiver.service.workers.job import Job, Work, cores
from receiver.service.workers.processes import in_processes
from receiver.sources import Hints, Source, is_recording, open_source
from receiver.sources.recordings.recording import Recording
from receiver.stopping import exit_if_stopped
from receiver.terminal import write_data
from receiver.wire import evidence, report
from receiver.wire.envelope import pack
from receiver.wire.http import Server
from receiver.wire.sockets import Publisher, Subscriber

if TYPE_CHECKING:
    from receiver.service.health.metrics import Metrics

events = structlog.get_logger()


@dataclass(frozen=True)
class Options:
    """What the command line sets."""

    hints: Hints
    workers: int | None
    scheduler: str | None = None
    reports: str | None = None
    log: Path | None = None
    record: Path | None = None
    state: Path | None = None
    annotate: Path | None = None
    annotate_antenna: int | None = None
    follow: bool = False
    max_wait_s: float = MAX_WAIT_S
    rotation: Rotation | None = None
    http: str | None = None
    max_silence_s: float = 3.0
    drain_s: float = 5.0
    block_rate: float | None = None
    site: str | None = None
    network: str | None = None
    stopped_status: int = 0  # to exit with, if a signal comes before the detector is ready


def run(cell: Cell, addresses: Sequence[str], options: Options, stop: threading.Event) -> None:
    with ExitStack() as stack:

        def opened() -> Source:
            return stack.enter_context(closing(open_source(addresses, cell, options.hints)))

        # A file's mistakes are told at once. A live source opens only when the detector is warm.
        source = opened() if is_recording(addresses) else None
        memory = stack.enter_context(kept(options.state, cell)) if options.state else None
        outputs, log, publisher, metrics, served = open_outputs(options, stack)
        member = None
        if options.site is not None and publisher:
            memory = memory or (Memory(cell) if cell.detector.memory else None)
            site, network = Site(options.site, cell, memory), None
            if options.network:
                network = Subscriber(options.network, evidence.topic_of(site.name), evidence.decode_decision)
            member = Member(site, publisher, network and stack.enter_context(network))
        recorder = stack.enter_context(closing(Recorder(options.record, cell))) if options.record else None
        annotator = None
        if options.annotate:
            if not isinstance(source, Recording):
                raise UserError("only a recording can be annotated")
            annotator = Annotator(options.annotate, source, cell, options.annotate_antenna)
            recorder = annotator.recorder and stack.enter_context(closing(annotator.recorder))
            outputs.append(annotator.add)
        with exit_if_stopped(stop, partial(_abandon, stack), options.stopped_status):
            work, workers, why_slow = _work(cell, options, is_live=source is None, stack=stack)
            if cell.settings.frame.follow and not cell.prach:  # whose probe needs no second detector
                Job(widened(cell), lambda: events.info(COMPILING))
        source = source or opened()
        if cell.settings.frame.follow and source.live:  # the thread that frames and probes must not hold up a radio
            source = stack.enter_context(closing(ReadAhead(source, options.max_wait_s)))
        events.info("ready", source=addresses[0], **served, method=cell.detector.method, workers=workers)
        if isinstance(source, Recording):
            update, recording = stack.enter_context(progress.bar("Detecting")), source
            outputs.append(lambda _: update(recording.share_read or 0, 1))
        tap = recorder.write_or_give_up if recorder else None
        work, relay = (as_site(work), member.relay) if member else (work, None)
        pipeline = Pipeline(cell, source, work, outputs, options.max_wait_s, tap, why_slow, memory, relay)
        if metrics:
            metrics.pipeline = pipeline
        # The rest of the deadline is for the blocks in hand, and for the last reports to leave.
        totals = pipeline.run(workers, stop, options.follow and source.live, 0.4 * options.drain_s)
        if annotator:
            annotator.finish()
    unlogged = {"unlogged": log.failures} if log and log.failures else {}
    events.info("stopped" if stop.is_set() else "finished", **totals, **unlogged)


def _abandon(stack: ExitStack) -> None:
    stack.close()
    events.info("stopped before the detector was ready")


class Opened(NamedTuple):
    outputs: list[Output]  # where reports go
    log: ReportLog | None
    publisher: Publisher | None
    metrics: "Metrics | None"
    served: dict[str, str]  # the addresses


def open_outputs(options: Options, stack: ExitStack) -> Opened:
    log = stack.enter_context(closing(ReportLog(options.log, options.rotation))) if options.log else None
    outputs: list[Output] = [log.write] if log else []  # first, so that whatever was published is in the log
    served, publisher, metrics = {}, None, None
    if options.reports:
        publisher = sender = stack.enter_context(Publisher(options.reports))
        served["reports"] = sender.endpoint
        outputs.append(lambda due: sender.send(pack(report.TOPIC, due)))
    outputs = outputs or [lambda due: write_data(as_line(due))]
    if options.http:
        from receiver.service.health.metrics import Metrics  # Prometheus's client is slow to import

        metrics = Metrics(log, options.max_silence_s)
        served["http"] = stack.enter_context(closing(Server(options.http, metrics.routes))).url
        outputs.append(metrics.add)
    return Opened(outputs, log, publisher, metrics, served)


def _work(cell: Cell, options: Options, is_live: bool, stack: ExitStack) -> tuple[Work, int, Callable[[], str]]:
    """What detects a block, how many do so at once, and what to say if none is detected."""
    if options.scheduler:
        cluster = stack.enter_context(closing(ClusterWork(options.scheduler, cell, is_live)))
        workers = options.workers or 2 * cluster.threads  # half of them are on their way at any time
        return cluster, workers, cluster.why_slow
    job = Job(cell, lambda: events.info(COMPILING))
    workers = options.workers or (1 if is_live else cores())
    if is_live:
        warn_if_too_slow(cell, job, workers, options.block_rate)
    return stack.enter_context(in_processes(cell, job, workers)), workers, lambda: SLOW
