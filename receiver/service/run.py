"""`covrx run`: putting the pipeline together."""

import threading
from contextlib import ExitStack, closing
from pathlib import Path

import structlog

from receiver.cell import Cell
from receiver.service.cluster import ClusterWork, connect
from receiver.service.job import Job, Work
from receiver.service.log import ReportLog, as_line
from receiver.service.pipeline import Output, Pipeline
from receiver.sources import open_source
from receiver.terminal import write_data
from receiver.wire import report
from receiver.wire.envelope import pack
from receiver.wire.sockets import Publisher

events = structlog.get_logger()


def run(
    cell: Cell,
    address: str,
    stop: threading.Event,
    *,
    reports: str | None,
    log: Path | None,
    workers: int | None,
    scheduler: str | None,
    follow: bool,
    max_wait_s: float,
) -> None:
    with ExitStack() as stack:
        outputs: list[Output] = []
        if log:  # first, so that whatever was published is in the log
            outputs.append(stack.enter_context(closing(ReportLog(log))).write)
        if reports:
            publisher = stack.enter_context(Publisher(reports))
            outputs.append(lambda due: publisher.send(pack(report.TOPIC, due)))
            reports = publisher.endpoint
        if not outputs:
            outputs.append(lambda due: write_data(as_line(due)))
        work: Work
        if scheduler:
            work = cluster = ClusterWork(stack.enter_context(connect(scheduler)), cell)
            workers = workers or 2 * cluster.threads  # half of them are on their way at any time
        else:
            work = Job(cell, lambda: events.info("compiling the detector for this machine; this happens once"))
            workers = workers or 1
        source = stack.enter_context(closing(open_source(address, cell)))
        events.info("ready", source=address, reports=reports, method=cell.detector.method, workers=workers)
        totals = Pipeline(cell, source, work, outputs, max_wait_s).run(workers, stop, follow)
        events.info("finished", **totals)
