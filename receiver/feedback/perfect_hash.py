"""The `hash` code: a perfect hash from the granted devices to the pilots, by recursive splitting as in RecSplit.

A node has a count of devices and a range of pilots, and sends the first seed under which its devices hash well.
At a leaf they must all hash to different pilots. Elsewhere a fixed number must hash into the range's first part.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.feedback.bits import Reader, Writer
from receiver.wire.envelope import MalformedError

_LEAF_TRIES = 512  # on average. Larger leaves save bits and cost time
_GROUP = 8  # the most devices of a leaf with no spare pilots
_SEEDS = 2**20
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB))

_Words = NDArray[np.uint64]


class _Node(NamedTuple):
    first_count: int  # 0 at a leaf
    first_pilots: int
    tries: int  # seeds that it takes on average, rounded down

    @property
    def width(self) -> int:
        """Of the seed's Rice code."""
        return self.tries.bit_length() - 1


@lru_cache(4096)
def _node(count: int, pilots: int) -> _Node:
    """In whole numbers, so that every device gets the same tree."""
    if (tries := pilots**count // math.perm(pilots, count)) <= _LEAF_TRIES:
        return _Node(0, 0, tries)
    first = _GROUP * -(-count // (2 * _GROUP))
    part = pilots * first // count
    ways = math.comb(count, first) * part**first * (pilots - part) ** (count - first)
    return _Node(first, part, pilots**count // ways)


def _hash(devices: _Words, seeds: _Words, depth: int, pilots: int) -> _Words:
    """SplitMix64's finaliser, scaled to the pilots."""
    z = devices * _GOLDEN + ((seeds * np.uint64(16) + np.uint64(depth)) << np.uint64(32)) * _GOLDEN
    for shift, multiplier in _ROUNDS:
        z ^= z >> shift
        z *= multiplier
    return np.asarray((z >> np.uint64(32)) * np.uint64(pilots) >> np.uint64(32))


def write(out: Writer, granted: Sequence[int], devices: int, pilots: int) -> list[int]:
    """Returns their pilots."""
    return _write(out, np.array(granted, np.uint64), pilots, 0).tolist() if granted else []


def _write(out: Writer, devices: _Words, pilots: int, depth: int) -> _Words:
    node = _node(len(devices), pilots)
    for start in itertools.count(0, batch := node.tries + 32):
        hashed = _hash(devices[:, None], np.arange(start, start + batch, dtype=np.uint64), depth, pilots)
        if node.first_count:
            is_good = (hashed < node.first_pilots).sum(axis=0) == node.first_count
        else:
            is_good = _are_distinct(hashed, pilots)
        if is_good[seed := int(is_good.argmax())]:
            break
    if len(devices) > 1:
        out.put_rice(start + seed, node.width)
    assigned: _Words = hashed[:, seed].copy()
    if node.first_count:
        is_first, skip = assigned < node.first_pilots, np.uint64(node.first_pilots)
        assigned[is_first] = _write(out, devices[is_first], node.first_pilots, depth + 1)
        assigned[~is_first] = skip + _write(out, devices[~is_first], pilots - node.first_pilots, depth + 1)
    return assigned


def _are_distinct(hashed: _Words, pilots: int) -> NDArray[np.bool_]:
    """Of each column."""
    if pilots <= 32:  # bits that are all different add up without a carry
        bits = np.uint64(1) << hashed
        return np.asarray(bits.sum(axis=0) == np.bitwise_or.reduce(bits))
    return np.asarray(np.diff(np.sort(hashed, axis=0), axis=0).all(axis=0))


def read(bits: Reader, count: int, devices: int, pilots: int) -> Callable[[int], int | None]:
    """From a device to its pilot. A device that was not granted gets one too, and cannot tell."""
    return _read(bits, count, pilots, 0) if count else lambda _: None


def _read(bits: Reader, count: int, pilots: int, depth: int) -> Callable[[int], int]:
    node = _node(count, pilots)
    if (seed := bits.take_rice(node.width) if count > 1 else 0) >= _SEEDS:
        raise MalformedError("a seed of the grant is too large")

    def hashed(device: int) -> int:
        return int(_hash(np.array([device], np.uint64), np.array([seed], np.uint64), depth, pilots)[0])

    if not node.first_count:
        return hashed
    first = _read(bits, node.first_count, node.first_pilots, depth + 1)
    second = _read(bits, count - node.first_count, pilots - node.first_pilots, depth + 1)
    return lambda device: (
        first(device) if hashed(device) < node.first_pilots else node.first_pilots + second(device)
    )
