"""The phase-3 slot, which both ends derive from the cell and the grant: pilots, then a spread QPSK packet."""

import binascii
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import special

from emulator.air.propagation import Samples
from receiver.cell import Cell

PAYLOAD_BYTES = 4
SYMBOLS = 4 * (PAYLOAD_BYTES + 2)  # with the CRC

_PILOT_SNR = 20.0  # that an edge device gathers over its pilot, at least
_SYMBOL_SNR = 14.0  # after combining, at which about 1 packet in 200 fails
_OUTAGE = 0.005  # the share of Rayleigh fades that the spreading need not cover
_MOST_SPREADING, _LONGEST_REPEAT = 256, 4096


@dataclass(frozen=True)
class Slot:
    pilot_length: int
    spreading: int  # chips a symbol

    @classmethod
    def of(cls, cell: Cell, pilots: int, granted: int) -> Self:
        """Of its antennas·spreading dimensions, linear MMSE spends one a device, and gathers SNR in the rest."""
        edge, antennas = 10 ** (cell.edge_snr_db / 10), cell.antennas
        length = max(pilots, min(math.ceil(_PILOT_SNR / edge), _LONGEST_REPEAT))
        noise = 1 + granted / length  # with the errors of the channel estimates
        useful = edge * (1 - 1 / (1 + edge * length)) * special.gammaincinv(antennas, _OUTAGE) / antennas
        return cls(length, min(math.ceil((granted + _SYMBOL_SNR * noise / useful) / antennas), _MOST_SPREADING))

    def within(self, symbols: int) -> Self:
        """With as much spreading as this many symbols hold."""
        return type(self)(self.pilot_length, max((symbols - self.pilot_length) // SYMBOLS, 1))

    def pilots(self, numbers: list[int]) -> Samples:
        """Rows of a DFT under a common scramble, so that a wrong delay costs a pilot its orthogonality."""
        turns = np.exp(2j * np.pi * np.arange(self.pilot_length) / self.pilot_length)
        rows = np.outer(np.array(numbers, int), np.arange(self.pilot_length)) % self.pilot_length
        return np.asarray(turns[rows] * _chips(0, self.pilot_length))

    def codes(self, numbers: list[int]) -> Samples:
        """Each pilot's spreading code."""
        return np.array([_chips(1 + number, self.spreading) for number in numbers]).reshape(-1, self.spreading)

    def waveforms(self, numbers: list[int], payloads: list[bytes]) -> Samples:
        packets = np.frombuffer(b"".join(payload + _crc(payload) for payload in payloads), np.uint8)
        symbols = ((1 - 2.0 * np.unpackbits(packets)) / 2**0.5).view(complex).reshape(-1, SYMBOLS, 1)
        spread = (symbols * self.codes(numbers)[:, None]).reshape(-1, SYMBOLS * self.spreading)
        return np.hstack([self.pilots(numbers), spread])


def payload_of(symbols: Samples) -> bytes | None:
    """None if the CRC fails."""
    packet = np.packbits(np.ascontiguousarray(symbols).view(float) < 0).tobytes()
    return packet[:-2] if _crc(packet[:-2]) == packet[-2:] else None


def _crc(payload: bytes) -> bytes:
    return binascii.crc_hqx(payload, 0xFFFF).to_bytes(2)


@lru_cache(4096)
def _chips(seed: int, count: int) -> Samples:
    return np.asarray(1j ** np.random.default_rng(seed).integers(4, size=count))
