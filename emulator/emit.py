"""`covsim emit`: a scene as a stream of samples, at a radio's steady pace."""

import itertools
import math
import threading
import time
import uuid
from collections.abc import Callable, Iterator

import numpy as np
import structlog

from emulator import truth
from emulator.propagation import gaussian
from emulator.scene import Scene, Truth
from receiver.framing import Chunk
from receiver.wire import iq
from receiver.wire.sockets import Publisher

events = structlog.get_logger()


def chunks(
    scene: Scene, stream: str, blocks: int | None, on_truth: Callable[[int, Truth], None]
) -> Iterator[Chunk]:
    """The stream, in chunks that do not line up with its blocks. Between blocks there is only noise."""
    cell = scene.cell
    size = next(n for n in itertools.count(min(round(0.7 * cell.period), 4096)) if math.gcd(n, cell.period) == 1)
    rng = np.random.default_rng([scene.seed, 0, 1])
    index, held = 0, np.empty((0, cell.antennas), complex)

    def quiet(samples: int) -> Iterator[np.ndarray]:
        for start in range(0, samples, size):
            yield gaussian(rng, min(size, samples - start), cell.antennas) * scene.noise_power**0.5

    for number in itertools.islice(itertools.count(), blocks):
        block, drawn = scene.draw(number)
        on_truth(number, drawn)
        for part in itertools.chain(quiet(cell.period - len(block) if number else cell.offset), [block]):
            held = np.concatenate([held, part])
            while len(held) >= size:
                yield Chunk(stream, index, held[:size])
                index, held = index + size, held[size:]
    yield Chunk(stream, index, held, end=True)


def emit(
    scene: Scene, endpoint: str, stop: threading.Event, *, blocks: int | None, rate: float, scored: bool
) -> None:
    """Publish `rate` blocks a second, once a receiver listens and, if `scored`, someone listens to the truth."""
    with Publisher(endpoint) as publisher:
        events.info("ready", samples=publisher.endpoint, waiting_for="a receiver")
        topics = [iq.TOPIC, truth.TOPIC] if scored else [iq.TOPIC]
        while not all(map(publisher.has_subscriber, topics)):
            if stop.is_set():
                return
        stream, fingerprint, start = uuid.uuid4().hex[:12], scene.cell.fingerprint, time.monotonic()
        events.info("sending", stream=stream, active=scene.active, blocks_per_s=rate)
        for chunk in chunks(scene, stream, blocks, lambda *drawn: publisher.send(truth.encode(stream, *drawn))):
            due = start + chunk.stop / (scene.cell.period * rate)
            if stop.wait(due - time.monotonic()) or chunk.end:
                publisher.send_last(iq.encode(Chunk(stream, chunk.index, chunk.samples, end=True), fingerprint))
                events.info("finished", samples=chunk.stop, seconds=round(time.monotonic() - start, 3))
                return
            publisher.send(iq.encode(chunk, fingerprint))
