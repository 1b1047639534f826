"""What every message shares: a topic, then a msgpack map with a version."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import msgpack

VERSION = 1
Value = TypeVar("Value")


class MalformedError(ValueError):
    """A message that cannot be read. Readers count it and go on."""


def pack(topic: bytes, fields: Mapping[str, Any]) -> list[bytes]:
    return [topic, msgpack.packb({"v": VERSION, **fields})]


def unpack(frames: Sequence[bytes], count: int = 2) -> dict[str, Any]:
    """The map of a message that must have `count` frames."""
    if len(frames) != count:
        raise MalformedError(f"it has {len(frames)} frames, not {count}")
    try:
        fields = msgpack.unpackb(frames[1])
    except (ValueError, TypeError, msgpack.UnpackException):
        raise MalformedError("its second frame is not msgpack") from None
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
    return value


def number(fields: Mapping[str, Any], key: str) -> float:
    value = fields.get(key)
    if type(value) not in (int, float) or not math.isfinite(fields[key]):
        raise MalformedError(f'its "{key}" is missing or not a finite number')
    return float(fields[key])
