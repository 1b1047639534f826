"""A small read-only HTTP server, for the metrics and the monitor."""

import contextlib
import socket
import socketserver
import threading
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import structlog

from receiver.errors import UserError
from receiver.wire import address

events = structlog.get_logger()


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200


Route = Callable[[dict[str, str]], Response]  # takes the query


class Server(socketserver.ThreadingTCPServer):
    """Serves from a thread of its own until closed. The address is PORT, for loopback, or HOST:PORT.

    It may end in `?hosts=NAME,NAME`: the only names by which it may be asked for, besides an IP address.
    """

    allow_reuse_address = daemon_threads = True

    def __init__(self, given: str, routes: Mapping[str, Route]) -> None:
        given, settings = address.split(given, {"hosts": None})
        self._names = {name.strip().lower() for name in settings["hosts"].split(",")} if settings else None
        host, _, port = given.removeprefix("http://").removesuffix("/").rpartition(":")
        host, port = host.strip("[]") or "127.0.0.1", "0" if port == "*" else port
        if not (port.isdecimal() and int(port) < 65536):
            raise UserError(f"{given!r} is not an HTTP address: write PORT, or HOST:PORT")
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, int(port)), _Handler)
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", error)
            raise UserError(f"cannot serve HTTP at {given} ({cause}): choose another address with --http") from None
        host, bound = self.socket.getsockname()[:2]
        self.routes, self.is_private = routes, address.is_loopback(host)
        self.url = f"http://[{host}]:{bound}" if ":" in host else f"http://{host}:{bound}"
        if not self.is_private:
            events.warning("HTTP is open to the network, and asks for no password", url=self.url)
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def answers_to(self, name: str) -> bool:
        """Or any web page could read ours, by pointing a name of its own at this address."""
        if self._names is None:
            return address.is_loopback(name) or not self.is_private
        return address.is_loopback(name) or address.is_numeric(name) or name.lower() in self._names

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        response = self._respond()
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(response.body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def _respond(self) -> Response:
        host, (path, _, query) = self.headers.get("Host", "localhost"), self.path.partition("?")
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if not self.server.answers_to(name):
            return Response(
                b"Ask for this page as localhost or 127.0.0.1, or add your name to ?hosts=\n", status=403
            )
        if path not in self.server.routes:
            return Response(f"There is only {', '.join(self.server.routes)}\n".encode(), status=404)
        return self.server.routes[path](dict(parse_qsl(query)))

    def log_message(self, *_: Any) -> None:
        pass
