"""GNU Radio's serialised values (PMTs), and the header of tags that its ZMQ sinks put before samples."""

import struct
from typing import Any, NamedTuple

import numpy as np

from receiver.wire.envelope import MalformedError

_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x0D: ">q", 0x0B: ">Q", 0x04: ">d"}
_ELEMENTS = ["u1", "i1", ">u2", ">i2", ">u4", ">i4", ">u8", ">i8", ">f4", ">f8", ">c8", ">c16"]
_HEADER = struct.Struct("<3sQQ")  # magic and version, the first item's offset, the number of tags
_MAGIC = b"\xf0\x5f\x01"
_MAX_DEPTH = 32


class Tag(NamedTuple):
    offset: int  # in items, from the flowgraph's start
    key: Any
    value: Any
    source: Any  # the block that made it, or False


class _Reader:
    def __init__(self, data: bytes, position: int = 0) -> None:
        self.data, self.position = data, position

    def take(self, size: int) -> bytes:
        if self.position + size > len(self.data):
            raise MalformedError("a PMT is cut short")
        self.position += size
        return self.data[self.position - size : self.position]

    def number(self, layout: str) -> Any:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))[0]

    def value(self, depth: int = 0) -> Any:
        if depth > _MAX_DEPTH:
            raise MalformedError("a PMT is nested too deeply")
        match kind := self.number("B"):
            case _ if kind in _CONSTANTS:
                return _CONSTANTS[kind]
            case _ if kind in _NUMBERS:
                return self.number(_NUMBERS[kind])
            case 0x02:
                return self.take(self.number(">H")).decode(errors="replace")
            case 0x05:
                return complex(self.number(">d"), self.number(">d"))
            case 0x07:
                return self.value(depth + 1), self.value(depth + 1)
            case 0x08 | 0x0C:
                return tuple(self.value(depth + 1) for _ in range(self.number(">I")))
            case 0x09:  # a dictionary is a chain of links; walked in a loop, so that a long one is not deep
                pairs = [self.value(depth + 1)]
                while self.data[self.position : self.position + 1] == b"\x09":
                    self.take(1)
                    pairs.append(self.value(depth + 1))
                self.value(depth + 1)
                return pairs
            case 0x0A if (element := self.number("B")) < len(_ELEMENTS):
                dtype, count = np.dtype(_ELEMENTS[element]), self.number(">I")
                self.take(self.number("B"))
                return np.frombuffer(self.take(count * dtype.itemsize), dtype)
        raise MalformedError(f"a PMT has the unknown type {kind:#04x}")


def decode(data: bytes) -> Any:
    """The one value that fills `data`. A dictionary becomes a list of pairs."""
    reader = _Reader(data)
    value = reader.value()
    if reader.position != len(data):
        raise MalformedError("bytes follow the PMT")
    return value


def has_header(frame: bytes) -> bool:
    """Samples can start with the magic by chance, but not also with a count of tags that fits in the frame."""
    return len(frame) >= _HEADER.size and frame.startswith(_MAGIC) and _HEADER.unpack_from(frame)[2] < len(frame)


def split_header(frame: bytes) -> tuple[int, list[Tag], bytes]:
    """The offset of a tagged message's first item, its tags, and its samples."""
    _, offset, count = _HEADER.unpack_from(frame)
    reader, tags = _Reader(frame, _HEADER.size), []
    for _ in range(count):
        tags.append(Tag(reader.number("<Q"), reader.value(), reader.value(), reader.value()))
    return offset, tags, frame[reader.position :]
