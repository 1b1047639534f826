"""`covrx run`: putting the pipeline together."""

import threading
from contextlib import ExitStack, closing
from pathlib import Path

import structlog

from receiver.cell import Cell
from receiver.service.log import ReportLog, as_line
from receiver.service.pipeline import Output, Pipeline
from receiver.service.warm import warm_detector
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
    workers: int,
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
        detector = warm_detector(cell)
        source = stack.enter_context(closing(open_source(address, cell)))
        events.info("ready", source=address, reports=reports, method=cell.detector.method, workers=workers)
        totals = Pipeline(cell, source, detector.detect, outputs, max_wait_s).run(workers, stop, follow)
        events.info("finished", **totals)
