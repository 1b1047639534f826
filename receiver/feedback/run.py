"""`covrx feedback`: reports in, grants out."""

import threading
from collections.abc import Sequence

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.feedback import grant
from receiver.wire import report
from receiver.wire.envelope import pack
from receiver.wire.sockets import POLL_S, Publisher, Subscriber

events = structlog.get_logger()


def run(cell: Cell, reports: str, grants: str, stop: threading.Event) -> None:
    def decode(frames: Sequence[bytes]) -> report.Report:
        received = report.decode(frames)
        if received["status"] == "ok" and any(d["device"] >= cell.devices for d in received["detections"]):
            raise UserError(
                f"a report names a device beyond the cell file's {cell.devices}:"
                " give the receiver and the feedback stage the same cell file"
            )
        return received

    with Publisher(grants) as publisher, Subscriber(reports, report.TOPIC, decode) as subscriber:
        if not subscriber.connections(wait_s=1):
            events.info("waiting for the receiver", reports=reports, grants=publisher.endpoint)
        while not subscriber.connections(POLL_S):
            if stop.is_set():
                return
        events.info("ready", reports=reports, grants=publisher.endpoint)
        granted, scheduler = 0, grant.Scheduler(cell)
        while not stop.is_set():
            if received := subscriber.receive():
                publisher.send(pack(grant.TOPIC, scheduler.grant(received)))
                granted += 1
        events.info("finished", grants=granted, malformed=subscriber.malformed)
