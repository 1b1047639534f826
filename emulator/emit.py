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
from emulator.propagation import Samples
from emulator.scene import Scene, Truth, add_overlap
from emulator.waveform import TAIL
from receiver.framing import Chunk
from receiver.wire import iq
from receiver.wire.sockets import Publisher

events = structlog.get_logger()


def chunks(
    scene: Scene, stream: str, blocks: int | None, on_truth: Callable[[int, Truth], None]
) -> Iterator[Chunk]:
    """The stream, in chunks that do not line up with its blocks. Between blocks there is only noise."""
    cell, pace, period = scene.cell, scene.frontend.pace, round(scene.cell.period)
    size = next(n for n in itertools.count(min(round(0.7 * period), 4096)) if math.gcd(n, period) == 1)
    rng, lead = np.random.default_rng([scene.seed, 0, 1]), (TAIL + 1) * cell.radio.samples_per_symbol

    def start(number: float) -> float:
        return cell.offset + number * cell.period * pace

    end = math.inf
    if blocks is not None:  # where a next block could start, but not into one
        whole = math.floor(start(blocks - 1) + cell.block_length * cell.radio.samples_per_symbol * pace)
        end = max(min(whole, cell.first_sample(blocks)), cell.first_sample(blocks - 1) + cell.block_samples)
    number, on_air = 0, list[tuple[int, Samples]]()
    for index in itertools.count(0, size):
        samples = np.zeros((int(min(size, end - index)), cell.antennas), complex)
        while number != blocks and (start(number) - lead < index + size or index + size >= end):
            drawn = scene.truth(number)
            on_truth(number, drawn)
            on_air.append(scene.signal(drawn, start(number)))
            number += 1
        for first, signal in on_air:
            add_overlap(samples, index, first, signal)
        on_air = [(first, signal) for first, signal in on_air if first + len(signal) > index + size]
        yield Chunk(stream, index, scene.sampled(samples, rng), end=index + size >= end)
        if index + size >= end:
            return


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
