"""IPv6, listeners that lag when a stream ends, and the names to which HTTP answers."""

import socket
import threading
import time
from contextlib import closing

import pytest

from receiver.framing import Chunk, Framer
from receiver.sources import open_source
from receiver.wire import iq, sockets
from receiver.wire.http import Response, Server
from receiver.wire.sockets import Publisher, Subscriber
from tests.processes import ANY_PORT, TIMEOUT_S, get, receive
from tests.receiver.sources.ramps import chunks_until, ramp, ramp_cell


@pytest.mark.parametrize(("bound", "named"), [("[::1]", "[::1]"), ("127.0.0.1", "localhost")])
def test_either_kind_of_address_is_heard(bound, named):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this host has no IPv6")
    with (
        Publisher(f"tcp://{bound}:*") as publisher,
        Subscriber(publisher.endpoint.replace(bound, named), b"t", list) as subscriber,
    ):
        assert publisher.has_subscriber(b"t", TIMEOUT_S)
        publisher.send([b"t", b"x"])
        assert receive(subscriber) == [b"t", b"x"]


def test_a_listener_that_has_overflowed_still_gets_the_end(monkeypatch):
    monkeypatch.setattr(sockets, "_QUEUE", 10)
    monkeypatch.setattr(sockets, "_REPEAT_S", TIMEOUT_S)
    with Publisher(ANY_PORT) as publisher:
        with Subscriber(publisher.endpoint, b"t", lambda frames: frames[1]) as subscriber:
            assert publisher.has_subscriber(b"t", TIMEOUT_S)
            for _ in range(1000):
                publisher.send([b"t", bytes(100_000)])
            (ending := threading.Thread(target=publisher.send_last, args=[[b"t", b"end"]])).start()
            assert len(list(iter(lambda: receive(subscriber), b"end"))) < 1000
        ending.join()


def test_a_repeated_end_ends_nothing_more():
    framer, end = Framer(ramp_cell()), Chunk("s", 70, ramp(70, 80), end=True)
    assert len(framer.push(Chunk("s", 0, ramp(0, 70))) + framer.push(end)) == 2
    assert [framer.push(end) for _ in range(5)] == [[]] * 5


@pytest.mark.parametrize("lags", [True, False])
def test_a_sender_that_leaves_a_lagging_receiver_has_ended_and_any_other_may_be_back(monkeypatch, lags):
    monkeypatch.setattr(sockets, "_BEHIND_S", -1 if lags else TIMEOUT_S)
    monkeypatch.setattr(sockets, "_REPEAT_S", 0.01)
    cell, publisher = ramp_cell(), Publisher(ANY_PORT)
    with closing(open_source([publisher.endpoint], cell)) as source:
        with publisher:
            assert publisher.has_subscriber(iq.TOPIC, TIMEOUT_S)
            publisher.send(iq.encode(Chunk("s", 0, ramp(0, 70)), cell.fingerprint))
        chunks, deadline = chunks_until(source), time.monotonic() + 0.4
        assert not next(chunks).end
        if lags:
            assert [(chunk.index, chunk.end) for chunk in chunks] == [(70, True)]
        while time.monotonic() < deadline:
            assert source.read() is None


def test_hosts_names_what_a_server_answers_to():
    with closing(Server("0?hosts=Receiver,rx.example", {"/": lambda _: Response(b"")})) as server:
        server.is_private = False  # as in a container
        for name in "localhost:1", "receiver:9550", "rx.example", "192.0.2.1:9550", "[::1]:1":
            assert get(server.url, Host=name)[0] == 200
        assert get(server.url, Host="other.example")[0] == 403
