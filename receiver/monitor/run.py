"""`covrx monitor`: reports in, one page out."""

import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from importlib import resources
from pathlib import Path

import structlog

from receiver.cell import Cell
from receiver.log.place import Place
from receiver.log.reader import LogReader
from receiver.monitor.history import History
from receiver.monitor.status import Status
from receiver.wire import report
from receiver.wire.http import Response, Route, Server
from receiver.wire.sockets import Subscriber

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_MAX_VIEW = 5000  # columns in one answer, which is the page's widest view of single reports

events = structlog.get_logger()


def run(source: str | Path, cell: Cell | None, http: str, length: int, stop: threading.Event) -> None:
    """`source` is an endpoint, or the path of a log."""
    log = source if isinstance(source, Path) else None
    history, status = History(length, log), Status(source, cell, length)
    with closing(Server(http, routes(history, status))) as server:
        is_ready = False
        for received, place in _logged(log, stop) if log else _live(str(source), stop):
            if received:
                status.add(received, history.add(received, place))
            elif not is_ready:
                status.catch_up(_age_s(log))
                events.info("ready", url=server.url)
                is_ready = True


def _live(endpoint: str, stop: threading.Event) -> Iterator[tuple[report.Report | None, None]]:
    with Subscriber(endpoint, report.TOPIC, report.decode) as subscriber:
        subscriber.connections(wait_s=1)
        yield None, None
        while not stop.is_set():
            yield subscriber.receive(), None


def _logged(path: Path, stop: threading.Event) -> Iterator[tuple[report.Report | None, Place]]:
    reader = LogReader()
    for received in reader.follow(path, stop):
        reader.refuse_if_no_log(path)
        yield received, reader.place


def _age_s(log: Path | None) -> float:
    with suppress(OSError):  # It may be in the middle of a rotation.
        if log:
            return max(time.time() - log.stat().st_mtime, 0.0)
    return 0.0


def routes(history: History, status: Status) -> dict[str, Route]:
    def reports(seen: int) -> bytes:
        first, columns = history.latest(seen)
        return _with_columns(status.head() | {"first": max(seen, first), "seen": first + len(columns)}, columns)

    def view(first: int, count: int) -> bytes:
        return _with_columns({"first": first}, history.between(first, first + min(count, _MAX_VIEW)))

    def news(seen: int) -> bytes:
        return json.dumps(status.head() | status.news(seen) | {"oldest": history.oldest}).encode()

    def device(number: int) -> bytes:
        return json.dumps(status.device(number)).encode()

    files = {f"/{file.name}": file for file in (resources.files("receiver.monitor") / "page").iterdir()}
    pages = {name: _file_route(name, file.read_bytes()) for name, file in files.items()}
    return {
        "/": pages["/index.html"],
        "/reports": _json_route(reports, "seen"),
        "/view": _json_route(view, "first", "count"),
        "/status": _json_route(news, "seen"),
        "/device": _json_route(device, "number"),
        **pages,
    }


def _with_columns(head: dict[str, object], columns: list[bytes]) -> bytes:
    return json.dumps(head).encode()[:-1] + b', "reports": [' + b",".join(columns) + b"]}"


def _file_route(name: str, data: bytes) -> Route:
    return lambda _: Response(data, f"{_TYPES.get(name.rpartition('.')[2], 'text/plain')}; charset=utf-8")


def _json_route(answer: Callable[..., bytes], *names: str) -> Route:
    """`names` are the query's counts, each 0 by default."""

    def route(query: dict[str, str]) -> Response:
        texts = {name: query.get(name, "0") for name in names}
        for name, text in texts.items():
            if not (text.isdecimal() and len(text) < 20):
                return Response(f"{name} must be a count\n".encode(), status=400)
        return Response(answer(*map(int, texts.values())), "application/json")

    return route
