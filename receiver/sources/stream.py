"""Our own stream: `iq` messages over ZeroMQ."""

from functools import partial

from receiver.cell import Cell
from receiver.framing import Chunk
from receiver.sources.source import Source
from receiver.wire import iq
from receiver.wire.sockets import Subscriber


class StreamSource(Source):
    def __init__(self, endpoint: str, cell: Cell) -> None:
        decode = partial(iq.decode, antennas=cell.antennas, fingerprint=cell.fingerprint)
        self._subscriber = Subscriber(endpoint, iq.TOPIC, decode)

    @property
    def malformed(self) -> int:
        return self._subscriber.malformed

    def read(self) -> Chunk | None:
        return self._subscriber.receive()

    def close(self) -> None:
        self._subscriber.close()
