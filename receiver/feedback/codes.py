"""A grant's bits: the number of devices, their pilots in the cell's code, and then the timing advances."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.feedback import perfect_hash, subset
from receiver.feedback.bits import Reader, Writer
from receiver.wire.envelope import MalformedError

_CODES = {"set": subset, "hash": perfect_hash}
_FINE_STEPS = 16  # of a timing advance in a symbol, where delays are fractional


class Assignment(NamedTuple):
    pilot: int
    pilots: int  # in this block
    granted: int  # devices in this block
    timing_advance: float  # symbols


@dataclass(frozen=True)
class Grant:
    bits: bytes  # all that goes over the air
    pilot_bits: int  # how many of them assign the pilots
    timing_bits: int
    assignments: dict[int, Assignment]  # what the granted devices will decode


def encode(cell: Cell, delays: Mapping[int, float]) -> Grant:
    """The grant for these devices, each with its detected delay. There must be a pilot for each."""
    if not isinstance(delays, Mapping):
        raise UserError("give each device with its delay, as in {3: 2, 17: 0}")
    granted, out = sorted(map(operator.index, delays)), Writer()
    if len(granted) > (most := cell.grant.most_pilots):
        raise UserError(f"{len(granted)} devices are more than the cell's {most} pilots: choose among them")
    if not all(0 <= device < cell.devices and math.isfinite(delays[device]) for device in granted):
        raise UserError(f"devices must be from 0 to {cell.devices - 1}, and their delays finite")
    count, pilots, (steps, width) = len(granted), cell.grant.pilots or len(granted), _timing(cell)
    out.put(count, _count_width(cell))
    assigned = _CODES[cell.grant.code].write(out, granted, cell.devices, pilots)
    pilot_bits, advances, assignments = out.length, [0] * _advances(cell, count), {}
    for device, pilot in zip(granted, assigned, strict=True):
        advances[pilot] = round(min(max(float(delays[device]), 0), cell.max_delay) * steps)
        assignments[device] = Assignment(pilot, pilots, count, _symbols(advances[pilot], steps))
    for advance in advances:
        out.put(advance, width)
    return Grant(out.as_bytes(), pilot_bits, out.length - pilot_bits, assignments)


def decode(cell: Cell, bits: bytes, device: int) -> Assignment | None:
    """What a device makes of a grant. None tells it that it has no pilot. Bad bits raise `ValueError`."""
    if not 0 <= device < cell.devices:
        raise UserError(f"the device must be from 0 to {cell.devices - 1}, not {device}")
    count, pilot_of, advances = _parse(cell, bytes(bits))
    pilot = pilot_of(device)
    return None if pilot is None else Assignment(pilot, cell.grant.pilots or count, count, advances[pilot])


@lru_cache(1)  # an emulator's devices all read the same bits
def _parse(cell: Cell, data: bytes) -> tuple[int, Callable[[int], int | None], list[float]]:
    bits, (steps, width) = Reader(data), _timing(cell)
    count = bits.take(_count_width(cell))
    if count > min(cell.devices, cell.grant.most_pilots):
        raise MalformedError("the grant is for more devices than this cell has, or has pilots for")
    pilot_of = _CODES[cell.grant.code].read(bits, count, cell.devices, cell.grant.pilots or count)
    advances = [_symbols(bits.take(width), steps) for _ in range(_advances(cell, count))]
    bits.finish()
    if max(advances, default=0) > cell.max_delay:
        raise MalformedError("a timing advance of the grant is beyond max_delay")
    return count, pilot_of, advances


def _count_width(cell: Cell) -> int:
    most = cell.grant.most_pilots
    return (min(most, cell.devices) if cell.grant.code == "set" else most).bit_length()


def _advances(cell: Cell, count: int) -> int:
    """One for each pilot that a device could decode."""
    return count if cell.grant.code == "set" or not count else cell.grant.pilots or count


def _timing(cell: Cell) -> tuple[int, int]:
    """An advance's steps in a symbol, and its width in bits."""
    steps = _FINE_STEPS if cell.radio.fractional_delay else 1
    return steps, (cell.max_delay * steps).bit_length()


def _symbols(advance: int, steps: int) -> float:
    return advance if steps == 1 else advance / steps
