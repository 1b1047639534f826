"""The `set` code: the granted devices' rank among all sets of that size. The i-th of them has pilot i."""

import bisect
from collections.abc import Callable, Sequence
from math import comb

from receiver.feedback.bits import Reader, Writer
from receiver.wire.envelope import MalformedError


def write(out: Writer, granted: Sequence[int], devices: int, pilots: int) -> list[int]:
    """`granted` must ascend. Returns their pilots."""
    out.put(sum(comb(device, i + 1) for i, device in enumerate(granted)), _width(devices, len(granted)))
    return list(range(len(granted)))


def read(bits: Reader, count: int, devices: int, pilots: int) -> Callable[[int], int | None]:
    """From a device to its pilot."""
    rank, pilot_of = bits.take(_width(devices, count)), {}
    if rank >= comb(devices, count):
        raise MalformedError("the grant names no set of this cell's devices")
    for size in range(count, 0, -1):
        devices = _largest(rank, size, devices)
        rank, pilot_of[devices] = rank - comb(devices, size), size - 1
    return pilot_of.get


def _largest(rank: int, size: int, below: int) -> int:
    return bisect.bisect(range(below), rank, key=lambda device: comb(device, size)) - 1


def _width(devices: int, count: int) -> int:
    return (comb(devices, count) - 1).bit_length()
