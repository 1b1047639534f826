"""GNU Radio's ZMQ PUB and PUSH stream sinks."""

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources import pmt
from receiver.sources.recordings import plausibility
from receiver.sources.source import Source
from receiver.sources.tags import TaggedTime
from receiver.sources.timeline import GRIDS, Timeline
from receiver.wire import address, datatypes, iq
from receiver.wire.envelope import MalformedError
from receiver.wire.sockets import Subscriber

_SETTINGS = {
    "socket": ("sub", "pull"),
    "tags": ("auto", "on", "off"),
    "key": None,
    "format": None,
    "rate": ("tag", "cell"),
    "grid": GRIDS,
}
_PATIENCE_S = 1.0  # for a second message, from which to learn the size of an item
_MOST_HELD = 16
_NO_STAMP = "grid=clock waits for an rx_time, which is sent at the start: restart the flowgraph, with Pass Tags on"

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
        self._format = self._settings.get("format", "cf32_le")
        if self._format not in datatypes.DATATYPES:
            raise UserError(f"the setting format={self._format} must be one of {', '.join(datatypes.DATATYPES)}")
        if self._settings["rate"] == "cell" and not cell.sample_rate:
            raise UserError("rate=cell needs the sample rate: set radio.sample_rate in the cell file")
        self._time = TaggedTime(cell, self._timeline, trusts_rate=self._settings["rate"] == "tag")
        self._first_bytes: bytes | None = b""  # until there are enough to check their type
        self._sample_bytes = datatypes.sample_bytes(self._format)
        self._row_bytes = self._sample_bytes * cell.antennas
        self._subscriber = Subscriber(endpoint, key.encode() or None, self._parse, pull=pull)
        self._connections = 0
        self._restart()

    def _restart(self) -> None:
        self._time.restart()
        self._header = b""  # that came as a message of its own, before its samples
        self._is_first, self._last_offset, self._heard = True, -1, time.monotonic()
        self._item_bytes: int | None = None
        self._early: list[_Message] = []  # all that came before the size of an item was known
        self._position = 0  # in bytes from the flowgraph's start, after the last that came
        self._rest = b""  # of a sample that a message cut in two

    @property
    def malformed(self) -> int:
        return self._subscriber.malformed

    @property
    def obstacle(self) -> str | None:
        return _NO_STAMP if self._timeline.is_skipping else None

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
        frame = self._joined(frames)
        tagged = pmt.has_header(frame)
        if self._connections != (connections := self._subscriber.connections()):
            self._connections = connections
            self._restart()
        if self._is_first:
            self._check_first(frame, tagged)
        elif self._last_offset >= 0 and not tagged:
            raise MalformedError("it has no header of tags")
        self._is_first = False
        message = _Message(*pmt.split_header(frame)) if tagged else _Message(None, [], frame)
        self._header = frame if tagged and not message.data else b""
        return _Message(None, [], b"") if self._header else message

    def _joined(self, frames: Sequence[bytes]) -> bytes:
        """A message without its key. Its header and its samples may be in frames, or messages, of their own."""
        if len(frames) > 1 and not pmt.has_header(frames[0]):
            is_tagged = pmt.has_header(frames[1])
            if len(frames) == 3 and frames[0] == iq.TOPIC and not is_tagged and "key" not in self._settings:
                raise UserError("this is not a GNU Radio stream: for covrx's own, leave out the gnuradio+")
            is_text = (
                len(frames[0]) < 256 and frames[0].decode(errors="replace").replace("\ufffd", "\0").isprintable()
            )
            frames = frames[1:] if is_tagged or is_text or self._settings.get("key") else frames
        frame = b"".join(frames)
        return frame if pmt.has_header(frame) else self._header + frame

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
        channels = Counter(tag.offset for each in self._early for tag in each.tags if tag.key == "rx_time")
        has_other_channels = size > self._row_bytes and size / self._sample_bytes in channels.values()
        if has_other_channels or (size % self._row_bytes and self._sample_bytes % size):
            raise UserError(
                f"the sink's items are {size / self._sample_bytes:g} samples of {self._format}, but the"
                f" cell has {self._cell.antennas} antennas: set its Vector Length to that, or change format="
            )
        if size > self._row_bytes:
            self._time.say(
                "the sink's vector is longer than the cell's antennas, and is read as several samples of each."
                " That is wrong if it holds more antennas or another type, and it blurs the size of an overflow:"
                " set its Vector Length to the antennas, or change format=",
                vector=size // self._sample_bytes,
                antennas=self._cell.antennas,
            )
        early, self._early, self._item_bytes = self._early, [], size
        for message in early:
            if message.offset or not self._position:
                self._place_tagged(message, size)

    def _place_tagged(self, message: _Message, item_bytes: int) -> None:
        start = position = (message.offset or 0) * item_bytes
        times = defaultdict(list)
        for tag in message.tags:
            if tag.key == "rx_rate" and isinstance(tag.value, int | float):
                self._time.take_rate(tag.value)
            elif tag.key == "rx_time" and start <= tag.offset * item_bytes < start + len(message.data):
                times[tag.offset * item_bytes].append(tag)
        for at, tags in sorted(times.items()):
            self._place(position, message.data[position - start : at - start])
            self._time.take_times(at // self._row_bytes, tags, item_bytes // self._row_bytes)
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
            self._check_format(data[:whole])
            samples = datatypes.decode(data[:whole], self._format, self._cell.antennas)
            self._time.add(-(-position // self._row_bytes), samples)

    def _check_format(self, data: bytes) -> None:
        """Nothing on the wire gives the type. A guess ends the run only if the user has not named one."""
        if self._first_bytes is None:
            return
        self._first_bytes += plausibility.without_padding(data[: 2**16])
        if len(self._first_bytes) < plausibility.LEAST_BYTES:
            return
        first, self._first_bytes = self._first_bytes, None
        if plausibility.seems_wrong(first, self._format):
            cause = f"the sink's samples do not look like {self._format}: name their type with format="
            if "format" not in self._settings:
                raise UserError(f"{cause}, such as ci16_le for shorts, or {self._format} to overrule this guess")
            events.warning(cause)
