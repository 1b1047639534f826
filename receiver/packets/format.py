"""A packet's symbols, as docs/packets.md specifies them. Devices in the field send these: it must never change."""

import hashlib
import operator
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Integers, Matrix
from receiver.cell import Cell
from receiver.cell.tables import CRC_BITS, Packet
from receiver.errors import UserError

Bits = NDArray[np.uint8]

GENERATORS = 0o133, 0o171, 0o165  # of LTE's tail-biting convolutional code
_CRC_POLYNOMIAL = 0x864CFB
_CRC_START = 0xB704CE


def transmit(cell: Cell, device: int, payload: bytes | None = None) -> NDArray[np.complex128]:
    """A device's symbols: its preamble and then, in a cell with packets, the packet of this payload."""
    if not 0 <= operator.index(device) < cell.devices:
        raise UserError(f"the device must be from 0 to {cell.devices - 1}, not {device}")
    preamble = np.tile(cell.preambles[device], cell.cycle.repetitions)
    if cell.packet is None:
        if payload is not None:
            raise UserError("this cell has no packets: add a [packet] table to it, or leave out the payload")
        return preamble
    size = cell.packet.bytes
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise UserError(f"this cell has packets: give a payload of {size} bytes, not {payload!r:.40}")
    if len(payload := bytes(payload)) != size:
        raise UserError(f"the payload has {len(payload)} bytes, but packet.bytes is {size}: change one of them")
    return np.concatenate([preamble, encode(cell.packet, np.array([device]), [payload])[0]])


def encode(packet: Packet, devices: Integers, payloads: Sequence[bytes]) -> NDArray[np.complex128]:
    """(devices, symbols): each device's packet."""
    bits = np.unpackbits(np.frombuffer(b"".join(payloads), np.uint8)).reshape(-1, 8 * packet.bytes)
    signs = 1.0 - 2 * repeated(coded(np.hstack([bits, crc(bits)])), packet)
    return np.asarray(signs.view(complex) / np.sqrt(2) * scrambling(packet, devices))


def crc(bits: Bits) -> Bits:
    """The CRC of each row."""
    terms = _crc_terms(bits.shape[1])
    return np.asarray((bits @ terms[1:] + terms[0]).astype(np.int32) & 1, np.uint8)


@cache
def _crc_terms(count: int) -> NDArray[np.float32]:
    """A CRC is a sum modulo 2: of the first row, which is that of `count` zeros, and of a row for each bit set."""

    def shifted(register: int) -> int:
        return (register << 1 & 0xFFFFFF) ^ _CRC_POLYNOMIAL * (register >> CRC_BITS - 1)

    of_zeros, of_bit, of_bits = _CRC_START, _CRC_POLYNOMIAL, list[int]()
    for _ in range(count):
        of_bits.insert(0, of_bit)
        of_zeros, of_bit = shifted(of_zeros), shifted(of_bit)
    return np.asarray(np.array([of_zeros, *of_bits])[:, None] >> np.arange(CRC_BITS)[::-1] & 1, np.float32)


def coded(bits: Bits) -> Bits:
    """(rows, 3·bits): the code's three streams, one after the other."""
    return np.asarray((bits @ _generator_matrix(bits.shape[1])).astype(np.int32) & 1, np.uint8)


@cache
def _generator_matrix(count: int) -> NDArray[np.float32]:
    """Bit s is in stream j's bit t if gⱼ[(t - s) mod count] is set."""
    taps = np.pad(np.array(GENERATORS)[:, None] >> np.arange(7)[::-1] & 1, [(0, 0), (0, count - 7)])
    return np.asarray(np.hstack([*taps[:, np.arange(count) - np.arange(count)[:, None]]]), np.float32)


def repeated(values: Matrix, packet: Packet) -> Matrix:
    """From a column for each coded bit to two for each symbol."""
    return np.ascontiguousarray(np.tile(values, -(-2 * packet.symbols // values.shape[1]))[:, : 2 * packet.symbols])


def scrambling(packet: Packet, devices: Integers) -> NDArray[np.complex64]:
    """(devices, symbols): the quarter turns that make one device's packet look like noise to another's decoder."""
    labels = (f"covrx-packet-v1/{packet.seed}/{device}" for device in devices.tolist())
    stream = b"".join(hashlib.shake_256(label.encode()).digest(packet.symbols) for label in labels)
    turns = np.frombuffer(stream, np.uint8).reshape(-1, packet.symbols) & 3
    return np.array([1, 1j, -1, -1j], np.complex64).take(turns)
