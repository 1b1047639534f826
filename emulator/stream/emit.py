"""`covsim emit`: a scene as a stream of samples, at a radio's steady pace."""

import itertools
import math
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import structlog

from emulator.access import loop
from emulator.access.deliveries import Deliveries
from emulator.air.plane import sites_of
from emulator.air.propagation import Samples
from emulator.air.scene import Scene, Truth
from emulator.air.waveform import TAIL, add_overlap
from emulator.stream import truth
from receiver.feedback import grant
from receiver.framing import Chunk
from receiver.wire import iq
from receiver.wire.envelope import pack
from receiver.wire.sockets import POLL_S, Publisher, Subscriber

events = structlog.get_logger()


def chunks(
    scene: Scene, stream: str, blocks: int | None, wake: Callable[[int], Truth] | None = None
) -> Iterator[Chunk]:
    """The stream, in chunks that do not line up with its blocks. `wake` says who sends in a block."""
    cell, pace, period = scene.true_cell, scene.frontend.pace, round(scene.true_cell.period)
    size = next(n for n in itertools.count(min(round(0.7 * period), 4096)) if math.gcd(n, period) == 1)
    rng, lead = np.random.default_rng([scene.seed, 0, 1]), (TAIL + 1) * cell.radio.samples_per_symbol

    def start(number: int) -> float:
        return cell.offset + float(cell.block_start(number) - cell.offset) * pace

    end = math.inf
    if blocks is not None:  # where a next block could start, but not into one
        whole = math.floor(start(blocks - 1) + cell.block_length * cell.radio.samples_per_symbol * pace)
        end = max(min(whole, cell.first_sample(blocks)), cell.first_sample(blocks - 1) + cell.block_samples)
        end = max(end, scene.cell.first_sample(blocks - 1) + scene.cell.block_samples)  # on the receiver's grid too
    number, on_air = 0, list[tuple[int, Samples]]()
    for index in itertools.count(0, size):
        samples = scene.interference(index, int(min(size, end - index)))
        while number != blocks and (start(number) - lead < index + size or index + size >= end):
            on_air.append(scene.signal((wake or scene.truth)(number), start(number)))
            number += 1
        for first, signal in on_air:
            add_overlap(samples, index, first, signal)
        on_air = [(first, signal) for first, signal in on_air if first + len(signal) > index + size]
        yield Chunk(stream, index, scene.sampled(samples, rng), end=index + size >= end)
        if index + size >= end:
            return


class Emitter:
    """Publishes a scene at `rate` blocks a second. Given `grants`, its devices go on to phase 3.

    Each site has a publisher. The truth goes out on the first.
    """

    def __init__(
        self,
        scene: Scene,
        publishers: Sequence[Publisher],
        grants: Subscriber[dict[str, Any]] | None,
        stop: threading.Event,
    ) -> None:
        self._scene, self._publisher, self._grants, self._stop = scene, publishers[0], grants, stop
        self._publishers = publishers
        self._stream, self._deliveries = uuid.uuid4().hex[:12], Deliveries()
        self._devices = loop.Devices(scene, self._stream, self._publish_delivery)

    def wait_for_listeners(self, scored: bool) -> bool:
        """For a receiver and, if `scored`, for the rest of a live run. False if stopped first."""
        topics = [iq.TOPIC, *[truth.TOPIC] * scored, *[loop.TOPIC] * (scored and self._grants is not None)]
        while not self._stop.is_set():
            is_fed = not (scored and self._grants) or self._grants.connections(POLL_S)
            are_heard = all(each.has_subscriber(iq.TOPIC) for each in self._publishers[1:])
            if all(map(self._publisher.has_subscriber, topics)) and is_fed and are_heard:
                return True
        return False

    def run(self, blocks: int | None, rate: float) -> None:
        cell, fingerprint, start = self._scene.cell, self._scene.cell.fingerprint, time.monotonic()
        events.info("sending", stream=self._stream, active=self._scene.active, blocks_per_s=rate)
        others = [chunks(each, self._stream, blocks) for each in sites_of(self._scene)[1:]]
        for together in zip(chunks(self._scene, self._stream, blocks, self._wake), *others, strict=True):
            chunk = together[0]
            self._wait_until(start + chunk.stop / (cell.spacing * rate))
            if self._stop.is_set() or chunk.end:
                break
            for publisher, each in zip(self._publishers, together, strict=True):
                publisher.send(iq.encode(each, fingerprint))
        for publisher, each in zip(self._publishers, together, strict=True):
            publisher.send_last(iq.encode(replace(each, end=True), fingerprint))
        ended = time.monotonic()
        while self._devices.are_waiting and time.monotonic() < ended + cell.grant.deadline / rate:
            if self._stop.is_set():
                break
            self._wait_until(time.monotonic() + 0.01)
        else:
            self._devices.give_up()
        score = self._deliveries.as_object() if self._grants else {}
        events.info("finished", samples=chunk.stop, seconds=round(ended - start, 3), **score)

    def _wake(self, block: int) -> Truth:
        drawn = self._devices.wake(block) if self._grants else self._scene.truth(block)
        self._publisher.send(truth.encode(self._stream, block, drawn))
        return drawn

    def _wait_until(self, due: float) -> None:
        if self._grants is None:
            self._stop.wait(due - time.monotonic())
            return
        while not self._stop.is_set():
            if granted := self._grants.receive(min(max(due - time.monotonic(), 0), POLL_S)):
                self._devices.hear(granted)
            elif due - time.monotonic() < 0.001:  # the socket waits in whole milliseconds
                return

    def _publish_delivery(self, delivery: loop.Delivery) -> None:
        fields = {"stream": self._stream, **asdict(delivery)}
        self._deliveries.add(fields)
        self._publisher.send(pack(loop.TOPIC, fields))


def emit(
    scene: Scene,
    samples: Sequence[str],
    grants: str | None,
    stop: threading.Event,
    blocks: int | None,
    rate: float,
    scored: bool,
) -> None:
    with ExitStack() as stack:
        publishers = [stack.enter_context(Publisher(each)) for each in samples]
        fed = stack.enter_context(Subscriber(grants, grant.TOPIC, grant.read)) if grants else None
        scene.draw(0)  # loads what the waveform needs, or the first blocks would leave late and all at once
        events.info("ready", samples=",".join(each.endpoint for each in publishers), waiting_for="a receiver")
        emitter = Emitter(scene, publishers, fed, stop)
        if emitter.wait_for_listeners(scored):
            emitter.run(blocks, rate)
