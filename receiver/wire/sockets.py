"""ZeroMQ sockets. Publishers bind and subscribers connect."""

import contextlib
import socket
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, Self, TypeVar

import structlog
import zmq
from zmq.utils.monitor import recv_monitor_message

from receiver.errors import UserError
from receiver.wire import address, keys
from receiver.wire.envelope import MAX_FRAME_BYTES, MalformedError

Message = TypeVar("Message")
ANY_LOCAL_PORT = "tcp://127.0.0.1:*"
POLL_S = 0.1  # the longest that a loop waits on a socket before it looks up
_QUEUE = 10_000  # messages held for a slow peer, beyond which ZeroMQ drops them
_FLUSH_MS = 2000
_RETRY_S = 0.5
_REPEAT_S = 3.0  # for which the end of a stream is repeated, and for which a publisher may be away after it
_BEHIND_S = 1.0
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_WATCHED = _REFUSED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED

events = structlog.get_logger()


def _is_ipv6(endpoint: str, is_bound: bool) -> bool:
    """With IPv6 on, ZeroMQ tries only a name's IPv6 address. So it is on only where there is no other."""
    host = endpoint.removeprefix("tcp://").rpartition(":")[0]
    if not endpoint.startswith("tcp") or ":" in host or is_bound:
        return endpoint.startswith("tcp") and ":" in host
    try:
        return all(family == socket.AF_INET6 for family, *_ in socket.getaddrinfo(host, None))
    except (OSError, ValueError):
        return False


class _Socket:
    """An endpoint may end in `?secret=FILE&PEER=PATH`, for CURVE."""

    def __init__(self, kind: int, given: str, peer: str) -> None:
        endpoint, settings = address.split(given, dict.fromkeys(("secret", peer)))
        if len(settings) == 1 or "" in settings.values():
            raise UserError(f"{endpoint} needs both secret=FILE and {peer}=PATH, joined by & and in quotes")
        self.endpoint, self._peer = endpoint, Path(settings[peer]).expanduser() if settings else None
        if not endpoint.startswith(("tcp://", "ipc://")):
            raise UserError(f"{endpoint!r} is not an endpoint: write tcp://HOST:PORT or ipc://PATH")
        port = endpoint.rpartition(":")[2]
        if endpoint.startswith("tcp") and port != "*" and not (port.isdecimal() and int(port) < 65536):
            raise UserError(f"{endpoint!r} needs a port up to 65535, as in tcp://127.0.0.1:5555")
        if settings:
            pair = keys.read(Path(settings["secret"]).expanduser(), with_secret=True)
        # A context of its own, because only ending the context waits until the last messages have left.
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        self._socket.hwm = _QUEUE
        self._socket.ipv6 = _is_ipv6(endpoint, is_bound=kind == zmq.XPUB)
        self._socket.linger = _FLUSH_MS if kind == zmq.XPUB else 0
        self._socket.maxmsgsize = 4096 if kind == zmq.XPUB else MAX_FRAME_BYTES  # a publisher gets only topics
        # Or a peer that lost its power would be waited for without end.
        self._socket.tcp_keepalive, self._socket.tcp_keepalive_idle = 1, 10
        self._socket.tcp_keepalive_intvl, self._socket.tcp_keepalive_cnt = 5, 3
        if settings:
            self._socket.curve_publickey, self._socket.curve_secretkey = pair

    def close(self) -> None:
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Publisher(_Socket):
    """Sends to whoever listens, and never waits for a slow listener. Port `*` takes any free port."""

    def __init__(self, given: str) -> None:
        super().__init__(zmq.XPUB, given, "allow")
        self._subscriptions: set[bytes] = set()
        self._sent, self._gate, endpoint = 0, None, self.endpoint
        # Until a listener first overflows, ZeroMQ is made to say so. It would drop the message silently.
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        self._has_overflowed = False
        try:
            if self._peer:
                self._gate, self._socket.curve_server = keys.Gate(self._context, self._peer), True
            _refuse_live_path(endpoint)
            self._socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except UserError:
            self.close()
            raise
        except zmq.ZMQError as error:
            self.close()
            if error.errno == zmq.EADDRINUSE:
                raise UserError(f"{endpoint} is already in use: stop its owner, or pick another") from None
            raise UserError(
                f"cannot bind {endpoint} ({zmq.strerror(error.errno or 0)}):"
                " name an address of this host, or a path that you can write"
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        host = self.endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
        if self.endpoint.startswith("tcp") and not (self._gate or address.is_loopback(host)):
            events.warning("anyone on the network can subscribe: add ?secret=…&allow=…", endpoint=self.endpoint)

    def close(self) -> None:
        if self._gate:
            self._gate.close()
        super().close()

    def has_subscriber(self, topic: bytes, wait_s: float = POLL_S) -> bool:
        """Whether someone listens to this topic, after waiting up to `wait_s` for news."""
        while self._socket.poll(round(1000 * wait_s)):
            news, wait_s = self._socket.recv(), 0
            (self._subscriptions.add if news[:1] == b"\1" else self._subscriptions.discard)(news[1:])
        return any(topic.startswith(prefix) for prefix in self._subscriptions)

    def send(self, frames: Sequence[bytes]) -> None:
        try:
            self._socket.send_multipart(frames, zmq.DONTWAIT)
        except zmq.Again:
            self._has_overflowed = True
            self._socket.setsockopt(zmq.XPUB_NODROP, 0)
            self._socket.send_multipart(frames)
        self._sent += 1
        if self._sent % 256 == 0:  # news of subscribers would pile up
            self.has_subscriber(b"", 0)

    def send_last(self, frames: Sequence[bytes]) -> None:
        """Send a message that ends a stream.

        A listener that has overflowed gets nothing until it has read half its queue. So after an overflow the
        message is repeated for a few seconds, or until nobody listens.
        """
        deadline = time.monotonic() + _REPEAT_S
        self.send(frames)
        while self._has_overflowed and time.monotonic() < deadline and self.has_subscriber(frames[0]):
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
        super().__init__(zmq.PULL if pull else zmq.SUB, endpoint, "publisher")
        self.malformed = 0
        self._topic, self._decode = topic, decode
        self._monitor = self._socket.get_monitor_socket(_WATCHED)
        self._connections = self.refusals = 0
        self._was_refused = False
        self._dropped: float | None = None  # when the connection ended, unless ZeroMQ is making a new one
        self._gone: float | None = None  # since when there has been no publisher, after there was one
        self._caught_up = time.monotonic()  # when no message last waited
        self._in_a_row, self._was_behind, self._behind_until = 0, False, 0.0
        if not pull:
            self._socket.subscribe(topic or b"")
        try:
            if self._peer:
                self._socket.curve_serverkey = keys.read(self._peer)[0]
            self._socket.connect(self.endpoint)
        except UserError:
            self.close()
            raise
        except zmq.ZMQError:
            self.close()
            raise UserError(f"cannot connect to {self.endpoint}: name the publisher's host and port") from None

    def connections(self, wait_s: float = 0) -> int:
        """How often a publisher has answered, after waiting up to `wait_s` for the first."""
        deadline = time.monotonic() + wait_s
        while self._monitor.poll(0 if self._connections else max(round(1000 * (deadline - time.monotonic())), 0)):
            event = recv_monitor_message(self._monitor)["event"]
            self._connections += event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if event in (zmq.EVENT_HANDSHAKE_SUCCEEDED, zmq.EVENT_DISCONNECTED):
                self._gone = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None
            if event & _REFUSED:
                self._count_refusal()
            self._was_refused = bool(event & _REFUSED) or (self._was_refused and event == zmq.EVENT_DISCONNECTED)
            self._dropped = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None
        if self._dropped and time.monotonic() > self._dropped + _RETRY_S and not self._socket.poll(0):
            self._reconnect()
        return self._connections

    @property
    def has_connected(self) -> bool:
        """As far as the last wait has shown."""
        return self._connections > 0

    @property
    def is_left_behind(self) -> bool:
        """Whether the publisher has gone while we lagged, so that its last messages may have gone with it."""
        return self._was_behind and self._gone is not None and time.monotonic() > self._gone + _REPEAT_S

    def _wait(self, deadline: float) -> bool:
        """Whether a message comes by then. It also notes whether we keep up."""
        if not self._socket.poll(0):
            self._caught_up, self._in_a_row = time.monotonic(), 0
            if not self._socket.poll(max(0, round(1000 * (deadline - self._caught_up)))):
                return False
        now, self._in_a_row = time.monotonic(), self._in_a_row + 1
        if now > self._caught_up + _BEHIND_S or self._in_a_row >= _QUEUE:
            self._behind_until = now + _REPEAT_S
        self._was_behind = now < self._behind_until
        return True

    def _reconnect(self) -> None:
        """ZeroMQ gives up for good after a frame that is too large, or a handshake that fails."""
        self._dropped = None
        if not self._was_refused:
            self._count_malformed(f"it is over {MAX_FRAME_BYTES >> 20} MiB, or from the wrong kind of socket")
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self.endpoint)
        self._socket.connect(self.endpoint)

    def _count_refusal(self) -> None:
        self.refusals += 1
        if self.refusals in (2, 100, 10_000):  # a publisher that is just exiting can cause one
            events.warning(
                "the publisher refuses us: check secret= and publisher= here, and allow= there",
                endpoint=self.endpoint,
            )

    def _count_malformed(self, cause: str) -> None:
        self.malformed += 1
        if self.malformed.bit_count() == 1:  # ever more rarely, so that a flood cannot fill a disk
            events.warning("skipped a malformed message", cause=cause, malformed=self.malformed)

    def receive(self, wait_s: float = POLL_S) -> Message | None:
        """The next message, or None if no sound one comes within `wait_s`."""
        deadline = time.monotonic() + wait_s
        while self._wait(deadline):
            frames = self._socket.recv_multipart()
            try:
                if self._topic in (None, frames[0]):  # a subscription also matches longer topics
                    return self._decode(frames)
            except MalformedError as error:
                self._count_malformed(str(error))
            if time.monotonic() >= deadline:
                break
        self.connections()
        return None


def receive_any(subscribers: Sequence[Subscriber[Message]], wait_s: float) -> dict[int, Message]:
    """The next message of each subscriber that has one, by position, after waiting up to `wait_s` for any."""
    watched = [
        (each, zmq.POLLIN) for subscriber in subscribers for each in (subscriber._socket, subscriber._monitor)
    ]
    ready = dict(zmq.zmq_poll(watched, round(1000 * wait_s)))
    for each in subscribers:
        if each._monitor in ready or each._dropped:
            each.connections()
    received = {index: each.receive(0) for index, each in enumerate(subscribers) if each._socket in ready}
    return {index: message for index, message in received.items() if message is not None}
