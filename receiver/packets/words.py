"""From each packet's symbols as they were heard to its likeliest word, and to each symbol's new mean."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Matrix, Reals
from receiver.cell.tables import Packet
from receiver.packets import trellis
from receiver.packets.format import Bits, coded, crc, repeated

_EXTRINSIC = 0.6  # of the decoder's ratios that is fed back, since max-log BCJR overstates them
_STEP = 1 / 8  # cycles at a packet's end, between the frequencies that are tried
_DEVIATIONS = 5  # of a frequency, as far as which others are tried. They are bounds, which an estimate exceeds
_MOST_STEPS = 16  # to each side


class Words(NamedTuple):
    """A row for each packet."""

    offsets: Reals  # cycles a symbol, by which its frequency is higher than was thought
    means: Matrix  # of each bit that was sent, as ±1
    bits: Bits  # of the payload and its CRC
    holds: NDArray[np.bool_]  # whether the CRC does


def likeliest(packet: Packet, symbols: Matrix, lead: float, deviations: Reals) -> Words:
    """The real and imaginary parts of `symbols` are log-likelihood ratios, if the frequency is right.

    An error in it turns them, from a phase that is right `lead` symbols before the first. QPSK would lock a quarter
    turn off, so a packet whose frequency has such a standard deviation is decoded at several.
    """
    times = lead + np.arange(packet.symbols, dtype=np.float32)
    step = _STEP / float(times[-1])
    reach = np.minimum(_DEVIATIONS * deviations / step, _MOST_STEPS).astype(np.int64)
    owners, firsts = np.arange(len(reach)).repeat(2 * reach + 1), np.cumsum(2 * reach + 1) - (2 * reach + 1)
    steps = np.arange(len(owners)) - (firsts + reach)[owners]
    if most := reach.max():
        turns = np.exp(np.outer(-2j * np.pi * step * np.arange(-most, most + 1), times)).astype(np.complex64)
        symbols = symbols[owners] * turns[most + steps]
    heard, summed = symbols.view(np.float32), np.zeros((len(owners), 3 * packet.bits), np.float32)
    for first in range(0, heard.shape[1], summed.shape[1]):
        copy = heard[:, first : first + summed.shape[1]]
        summed[:, : copy.shape[1]] += copy
    of_code, of_bits = trellis.decode(summed)
    bits = (of_bits < 0).astype(np.uint8)
    holds = (crc(bits[:, : 8 * packet.bytes]) == bits[:, 8 * packet.bytes :]).all(axis=1)
    likelihood = (np.sign(of_code) * summed).sum(axis=1) - (steps * step / deviations[owners].clip(step / 9)) ** 2
    best = np.lexsort((-likelihood, ~holds, owners))[firsts]
    heard, summed, bits, holds = heard[best], summed[best], bits[best], holds[best]
    # A bit's mean leaves out what was heard of it in this very symbol, or noise would confirm itself.
    means = np.tanh((repeated(summed + _EXTRINSIC * (of_code[best] - summed), packet) - heard) / 2)
    means[holds] = 1 - 2.0 * repeated(coded(bits[holds]), packet)
    return Words(steps[best] * step, means, bits, holds)
