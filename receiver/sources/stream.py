"""Our own stream: `iq` messages over ZeroMQ."""

from functools import partial

import structlog

from receiver.cell import Cell
from receiver.framing import Chunk
from receiver.sources.source import Source
from receiver.wire import iq
from receiver.wire.sockets import Subscriber

events = structlog.get_logger()


class StreamSource(Source):
    def __init__(self, endpoint: str, cell: Cell) -> None:
        decode = partial(iq.decode, antennas=cell.antennas, fingerprint=cell.fingerprint)
        self._subscriber = Subscriber(endpoint, iq.TOPIC, decode)
        self._last: Chunk | None = None

    @property
    def malformed(self) -> int:
        return self._subscriber.malformed

    def read(self) -> Chunk | None:
        chunk, last = self._subscriber.receive(), self._last
        if not chunk and last and not last.end and self._subscriber.is_left_behind:
            events.warning("the sender left while the receiver lagged, so the end of its stream is lost")
            chunk = Chunk(last.stream, last.stop, last.samples[:0], end=True)
        self._last = chunk or last
        return chunk

    def close(self) -> None:
        self._subscriber.close()
