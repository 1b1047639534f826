"""ZeroMQ sockets. Publishers bind and subscribers connect."""

import contextlib
import socket
import time
from collections.abc import Callable, Sequence
from typing import Generic, Self, TypeVar

import structlog
import zmq

from receiver.errors import UserError
from receiver.wire.envelope import MalformedError

Message = TypeVar("Message")
ANY_LOCAL_PORT = "tcp://127.0.0.1:*"
POLL_S = 0.1  # the longest that a loop waits on a socket before it looks up
_QUEUE = 10_000  # messages held for a slow peer, beyond which ZeroMQ drops them
_FLUSH_MS = 2000

events = structlog.get_logger()


class _Socket:
    def __init__(self, kind: int, endpoint: str) -> None:
        if not endpoint.startswith(("tcp://", "ipc://")):
            raise UserError(f"{endpoint!r} is not an endpoint: write tcp://HOST:PORT or ipc://PATH")
        port = endpoint.rpartition(":")[2]
        if endpoint.startswith("tcp") and port != "*" and not (port.isdecimal() and int(port) < 65536):
            raise UserError(f"{endpoint!r} needs a port up to 65535, as in tcp://127.0.0.1:5555")
        # A context of its own, because only ending the context waits until the last messages have left.
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        self._socket.hwm = _QUEUE
        self._socket.linger = _FLUSH_MS if kind == zmq.XPUB else 0

    def close(self) -> None:
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Publisher(_Socket):
    """Sends to whoever listens, and never waits for a slow listener. Port `*` takes any free port."""

    def __init__(self, endpoint: str) -> None:
        super().__init__(zmq.XPUB, endpoint)
        self._subscriptions: set[bytes] = set()
        try:
            _refuse_live_path(endpoint)
            self._socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            if error.errno == zmq.EADDRINUSE:
                raise UserError(f"{endpoint} is already in use: stop its owner, or pick another") from None
            raise UserError(
                f"cannot bind {endpoint} ({zmq.strerror(error.errno or 0)}):"
                " name an address of this host, or a path that you can write"
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def has_subscriber(self, topic: bytes, wait_s: float = POLL_S) -> bool:
        """Whether someone listens to this topic, after waiting up to `wait_s` for news."""
        while self._socket.poll(round(1000 * wait_s)):
            news, wait_s = self._socket.recv(), 0
            (self._subscriptions.add if news[:1] == b"\1" else self._subscriptions.discard)(news[1:])
        return any(topic.startswith(prefix) for prefix in self._subscriptions)

    def send(self, frames: Sequence[bytes]) -> None:
        self._socket.send_multipart(frames)

    def send_last(self, frames: Sequence[bytes]) -> None:
        """Send a message that ends a stream, waiting briefly for room in a slow listener's queue."""
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        self._socket.sndtimeo = _FLUSH_MS
        with contextlib.suppress(zmq.Again):
            self.send(frames)


def _refuse_live_path(endpoint: str) -> None:
    """ZeroMQ would silently take over an ipc path that another process serves."""
    if endpoint.startswith("ipc://") and hasattr(socket, "AF_UNIX"):
        with socket.socket(socket.AF_UNIX) as probe, contextlib.suppress(OSError):
            probe.connect(endpoint.removeprefix("ipc://"))
            raise zmq.ZMQError(zmq.EADDRINUSE)


class Subscriber(_Socket, Generic[Message]):
    """Receives one topic, or with None everything; with `pull`, from a PUSH socket.

    A malformed message is counted and skipped.
    """

    def __init__(
        self, endpoint: str, topic: bytes | None, decode: Callable[[Sequence[bytes]], Message], pull: bool = False
    ) -> None:
        super().__init__(zmq.PULL if pull else zmq.SUB, endpoint)
        self.malformed = 0
        self._topic, self._decode = topic, decode
        self._handshakes = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._connections = 0
        if not pull:
            self._socket.subscribe(topic or b"")
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError:
            self.close()
            raise UserError(f"cannot connect to {endpoint}: name the publisher's host and port") from None

    def connections(self, wait_s: float = 0) -> int:
        """How often a publisher has answered, after waiting up to `wait_s` for the first."""
        while self._handshakes.poll(0 if self._connections else round(1000 * wait_s)):
            self._handshakes.recv_multipart()
            self._connections += 1
        return self._connections

    def receive(self, wait_s: float = POLL_S) -> Message | None:
        """The next message, or None if no sound one comes within `wait_s`."""
        deadline = time.monotonic() + wait_s
        while self._socket.poll(max(0, round(1000 * (deadline - time.monotonic())))):
            frames = self._socket.recv_multipart()
            try:
                if self._topic in (None, frames[0]):  # a subscription also matches longer topics
                    return self._decode(frames)
            except MalformedError as error:
                self.malformed += 1
                if self.malformed.bit_count() == 1:  # ever more rarely, so that a flood cannot fill a disk
                    events.warning("skipped a malformed message", cause=str(error), malformed=self.malformed)
            if time.monotonic() >= deadline:
                break
        return None
