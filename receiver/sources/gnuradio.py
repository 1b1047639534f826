"""GNU Radio's ZMQ PUB and PUSH stream sinks."""

import contextlib
import math
import time
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources import pmt
from receiver.sources.source import Source
from receiver.sources.timeline import GRIDS, Timeline, check_rate
from receiver.wire import address, datatypes
from receiver.wire.envelope import MalformedError
from receiver.wire.sockets import Subscriber

_SETTINGS = {
    "socket": ("sub", "pull"),
    "tags": ("auto", "on", "off"),
    "key": None,
    "format": ("cf32_le", *datatypes.DATATYPES),
    "grid": GRIDS,
}
_PATIENCE_S = 1.0  # for a second message, from which to learn the size of an item
_MOST_HELD = 16

events = structlog.get_logger()


class _Message(NamedTuple):
    offset: int | None  # in items; None without tags
    tags: list[pmt.Tag]
    data: bytes


class GnuRadioSource(Source):
    def __init__(self, given: str, cell: Cell) -> None:
        endpoint, self._settings = address.split(given.removeprefix("gnuradio+"), _SETTINGS)
        pull, key = self._settings["socket"] == "pull", self._settings.get("key", "")
        if pull and key:
            raise UserError("only a PUB sink has a key: leave out key=, or socket=pull")
        self._cell, self._timeline = cell, Timeline(self._settings["grid"])
        self._sample_bytes = datatypes.sample_bytes(self._settings["format"])
        self._row_bytes = self._sample_bytes * cell.antennas
        self._subscriber = Subscriber(endpoint, key.encode() or None, self._parse, pull=pull)
        self._connections = 0
        self._restart()

    def _restart(self) -> None:
        self._timeline.restart()
        self._timeline.rate = self._cell.sample_rate
        self._stamp: Fraction | None = None
        self._is_first, self._last_offset, self._heard = True, -1, time.monotonic()
        self._item_bytes: int | None = None
        self._early: list[_Message] = []  # all that came before the size of an item was known
        self._position = 0  # in bytes from the flowgraph's start, after the last that came
        self._rest = b""  # of a sample that a message cut in two

    @property
    def malformed(self) -> int:
        return self._subscriber.malformed

    def read(self) -> Chunk | None:
        if chunk := self._timeline.take():
            return chunk
        if message := self._subscriber.receive():
            self._take(message)
        else:
            if self._is_holding and time.monotonic() > self._heard + _PATIENCE_S:
                self._settle_item_size()
            self._timeline.settle()
        return self._timeline.take()

    @property
    def _is_holding(self) -> bool:
        return any(message.offset or not self._position for message in self._early)

    def close(self) -> None:
        self._subscriber.close()

    def _parse(self, frames: Sequence[bytes]) -> _Message:
        if len(frames) > 2:
            raise UserError("this is not a GNU Radio stream: for covrx's own, leave out the gnuradio+")
        frame, tagged = frames[-1], pmt.has_header(frames[-1])  # a first frame is the key
        if self._connections != (connections := self._subscriber.connections()):
            self._connections = connections
            self._restart()
        if self._is_first:
            self._check_first(frame, tagged)
        elif self._last_offset >= 0 and not tagged:
            raise MalformedError("it has no header of tags")
        self._is_first = False
        return _Message(*pmt.split_header(frame)) if tagged else _Message(None, [], frame)

    def _check_first(self, frame: bytes, tagged: bool) -> None:
        with contextlib.suppress(MalformedError):
            pmt.decode(frame)
            raise UserError("this is a ZMQ Message Sink: use a ZMQ PUB Sink or ZMQ PUSH Sink, which stream samples")
        if self._settings["tags"] == ("off" if tagged else "on"):
            raise UserError(
                f"the source says tags={self._settings['tags']}, but the sink's Pass Tags is"
                f" {'Yes' if tagged else 'No'}: change one of them"
            )
        if not tagged:
            events.warning("the stream has no tags, so lost samples cannot be seen: set Pass Tags to Yes")

    def _take(self, message: _Message) -> None:
        if message.offset is None:
            self._place(self._position, message.data)
            return
        if message.offset <= self._last_offset:
            self._restart()
        self._is_first, self._last_offset, self._heard = False, message.offset, time.monotonic()
        if self._item_bytes:
            self._place_tagged(message, self._item_bytes)
            return
        self._early.append(message)
        sizes = self._item_sizes()
        if self._row_bytes in sizes or len(sizes) > len(set(sizes)) or len(self._early) >= _MOST_HELD:
            self._settle_item_size()
        elif message.offset == 0 and not any(tag.offset and tag.key == "rx_time" for tag in message.tags):
            self._place_tagged(message, 0)  # its place does not depend on the size

    def _item_sizes(self) -> list[int]:
        """Nothing on the wire says what an offset counts, but neighbouring messages show it."""
        steps = [(len(a.data), (b.offset or 0) - (a.offset or 0)) for a, b in pairwise(self._early)]
        return [size // items for size, items in steps if size and size % items == 0]

    def _settle_item_size(self) -> None:
        whole_rows = all(len(message.data) % self._row_bytes == 0 for message in self._early)
        # A message dropped between two makes the size look smaller, never larger.
        size = max(self._item_sizes(), default=self._row_bytes if whole_rows else self._sample_bytes)
        if size % self._row_bytes and self._sample_bytes % size:
            raise UserError(
                f"the sink's items are {size / self._sample_bytes:g} samples of {self._settings['format']}, but the"
                f" cell has {self._cell.antennas} antennas: set its Vector Length to that, or change format="
            )
        early, self._early, self._item_bytes = self._early, [], size
        for message in early:
            if message.offset or not self._position:
                self._place_tagged(message, size)

    def _place_tagged(self, message: _Message, item_bytes: int) -> None:
        start = position = (message.offset or 0) * item_bytes
        for tag in message.tags:
            if tag.key == "rx_rate" and isinstance(tag.value, int | float):
                check_rate(tag.value, self._cell.sample_rate, "the flowgraph's")
                self._timeline.rate = tag.value
        stamps = {tag.offset * item_bytes: _seconds(tag.value) for tag in message.tags if tag.key == "rx_time"}
        for at, seconds in sorted(stamps.items()):
            if seconds is None or not start <= at < start + len(message.data):
                continue
            self._place(position, message.data[position - start : at - start])
            if not self._timeline.rate and self._settings["grid"] == "clock":
                raise UserError("grid=clock needs the sample rate: set radio.sample_rate in the cell file")
            self._stamp = seconds
            position = at
        self._place(position, message.data[position - start :])

    def _place(self, position: int, data: bytes) -> None:
        """These bytes, the first at this position, as a chunk of whole samples."""
        rest = self._rest if position == self._position else b""
        self._position, position = position + len(data), position - len(rest)
        data = (rest + data)[-position % self._row_bytes :]
        whole = len(data) - len(data) % self._row_bytes
        self._rest = data[whole:]
        if whole:
            samples = datatypes.decode(data[:whole], self._settings["format"], self._cell.antennas)
            seconds, self._stamp = self._stamp, None
            follows_loss = seconds is not None and not self._timeline.has_time
            self._timeline.add(-(-position // self._row_bytes), samples, seconds, follows_loss)


def _seconds(value: object) -> Fraction | None:
    """An rx_time, whose whole seconds and fraction would not fit in one float."""
    match value:
        case (int(whole), float(fraction)) if math.isfinite(fraction):
            return whole + Fraction(fraction)
    return None
