"""What every message shares: a topic, then a msgpack map with a version."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import msgpack

VERSION = 1
MAX_FRAME_BYTES = 64 * 2**20
MAX_MAP_BYTES = 8 * 2**20
MAX_DB = 1000.0
MAX_TEXT = 1024  # characters
Value = TypeVar("Value")


class MalformedError(ValueError):
    """A message that cannot be read. Readers count it and go on."""


def pack(topic: bytes, fields: Mapping[str, Any]) -> list[bytes]:
    return [topic, msgpack.packb({"v": VERSION, **fields})]


def unpack(frames: Sequence[bytes], count: int = 2) -> dict[str, Any]:
    """The map of a message that must have `count` frames."""
    if len(frames) != count:
        raise MalformedError(f"it has {len(frames)} frames, not {count}")
    if len(frames[1]) > MAX_MAP_BYTES:
        raise MalformedError(f"its map is over {MAX_MAP_BYTES >> 20} MiB")
    try:
        # A dry run first, or a few bytes that only claim to be long arrays would be given their memory.
        unpacker = msgpack.Unpacker(max_buffer_size=len(frames[1]) + 1)
        unpacker.feed(frames[1])
        unpacker.skip()
        fields = msgpack.unpackb(frames[1])
    except (ValueError, TypeError, msgpack.UnpackException):
        raise MalformedError("its second frame is not msgpack, or is nested too deeply") from None
    return versioned(fields)


def versioned(fields: Any) -> dict[str, Any]:
    if field(fields, "v", int) != VERSION:
        raise MalformedError(f"its version is {fields['v']}, not {VERSION}")
    return dict(fields)


def field(fields: object, key: str, kind: type[Value], default: Value | None = None) -> Value:
    """One value of a map, of exactly this type. Only a key with a default may be absent or nil."""
    if not isinstance(fields, dict):
        raise MalformedError("it has something else where a map belongs")
    value = default if fields.get(key) is None else fields[key]
    if type(value) is not kind:
        raise MalformedError(f'its "{key}" is missing or not of type {kind.__name__}')
    if isinstance(value, str) and len(value) > MAX_TEXT:
        raise MalformedError(f'its "{key}" is over {MAX_TEXT} characters')
    return value


def number(fields: Mapping[str, Any], key: str, largest: float = 1e300) -> float:
    value = fields.get(key)
    if type(value) not in (int, float) or not abs(fields[key]) < largest:
        raise MalformedError(f'its "{key}" is missing, or no number in range')
    return float(fields[key])
