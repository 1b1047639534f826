"""`covrx monitor`: reports in, one page out."""

import threading
from collections.abc import Iterator
from contextlib import closing
from importlib import resources
from pathlib import Path

import structlog

from receiver.cell import Cell
from receiver.log.reader import LogReader
from receiver.monitor.history import History
from receiver.wire import report
from receiver.wire.http import Response, Route, Server
from receiver.wire.sockets import Subscriber

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}

events = structlog.get_logger()


def run(source: str | Path, cell: Cell | None, http: str, length: int, stop: threading.Event) -> None:
    """`source` is an endpoint, or the path of a log."""
    history = History(str(source).partition("?")[0], isinstance(source, str), cell, length)
    with closing(Server(http, _routes(history))) as server:
        is_ready = False
        for received in _live(source, stop) if isinstance(source, str) else _logged(source, stop):
            if received:
                history.add(received)
            elif not is_ready:
                events.info("ready", url=server.url)
                is_ready = True


def _live(endpoint: str, stop: threading.Event) -> Iterator[report.Report | None]:
    with Subscriber(endpoint, report.TOPIC, report.decode) as subscriber:
        subscriber.connections(wait_s=1)
        yield None
        while not stop.is_set():
            yield subscriber.receive()


def _logged(path: Path, stop: threading.Event) -> Iterator[report.Report | None]:
    reader = LogReader()
    for received in reader.follow(path, stop):
        reader.refuse_if_no_log(path)
        yield received


def _routes(history: History) -> dict[str, Route]:
    def reports(query: dict[str, str]) -> Response:
        seen = query.get("seen", "0")
        if not (seen.isdecimal() and len(seen) < 20):
            return Response(b"seen must be a count\n", status=400)
        return Response(history.since(int(seen)), "application/json")

    def page(name: str) -> Route:
        data = (resources.files("receiver.monitor") / "page" / name).read_bytes()
        return lambda _: Response(data, f"{_TYPES[name.rpartition('.')[2]]}; charset=utf-8")

    parts = {f"/{name}": page(name) for name in ("style.css", "page.js", "charts.js")}
    return {"/": page("index.html"), "/reports": reports, **parts}
