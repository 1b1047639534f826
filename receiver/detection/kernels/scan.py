"""Correlating preambles with a block over a wide range of frequencies: at all of them by FFT, or at a few directly.

Both read `heard`, which has a row for each band: its matched filter's output at every part of a symbol, with all
columns side by side, and padded by one Lanes. A *bin* is a frequency of 1/size cycles a symbol.
"""

from typing import Any, NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels.algebra import matrix
from receiver.detection.kernels.jit import inline, kernel
from receiver.detection.kernels.lanes import (
    add_scaled,
    larger,
    load,
    minus,
    plus,
    store,
    times_conjugate,
    times_minus_i,
    width,
    zero,
)


class Plan(NamedTuple):
    preambles: Matrix  # (devices, length)
    turns: Matrix  # (size,): exp(2πik/size), where the size is a power of 2, and at least twice the length
    order: Integers  # (size/2,): each index with its bits reversed
    edges: Integers  # (bands + 1,): each band's first bin
    parts: int  # of a symbol
    delays: int  # that are tried, one part apart


@kernel
def scan(plan: Plan, heard: Matrix, columns: int, bands: Integers, devices: Integers) -> Integers:
    """(devices, 2): the delay and the bin at which each has the most energy, in these bands. A lane is a device."""
    preambles, half, lanes = plan.preambles, len(plan.order), width(plan.preambles)
    sent = matrix(half * ((len(devices) + lanes - 1) // lanes), lanes, preambles)
    for n in range(len(devices)):
        for k in range(preambles.shape[1]):
            sent[n // lanes * half + plan.order[k], n % lanes] = preambles[devices[n], k].conjugate()
    samples, buffer = np.zeros((2 * columns, half), np.complex64), matrix(half, lanes, preambles)
    energies, top = matrix(2 * half, lanes, preambles), matrix(1, lanes, preambles)
    best, most = np.zeros((len(devices), 2), np.int64), np.full(len(devices), -1.0)
    for band in bands:
        low, count = plan.edges[band], plan.edges[band + 1] - plan.edges[band]
        for delay in range(plan.delays):
            # Padding with zeros is the same as one transform for the even bins, and one, tuned, for the odd.
            for k in range(preambles.shape[1]):
                for column in range(columns):
                    sample = heard[band, (k * plan.parts + delay) * columns + column].conjugate()
                    samples[2 * column, plan.order[k]] = sample
                    samples[2 * column + 1, plan.order[k]] = sample * plan.turns[k]
            for first in range(0, len(devices), lanes):
                highest = zero(buffer)
                for row in range(2 * columns):
                    span = _transform(plan.turns, sent, first // lanes * half, samples[row], buffer)
                    for b in range((low + row) & 1, count, 2):
                        at = (low + b) >> 1
                        x = load(buffer, at & (span - 1), 0)
                        if span < half:  # the last stage is of radix 2, and only the band's bins need it
                            x = add_scaled(
                                x, plan.turns[2 * (at & (half - 1))], load(buffer, at & (half - 1) | span, 0)
                            )
                        energy = plus(times_conjugate(x, x), load(energies, b, 0) if row > 1 else zero(buffer))
                        store(energies, b, 0, energy)
                        highest = larger(highest, energy)
                store(top, 0, 0, highest)
                for i in range(min(lanes, len(devices) - first)):
                    if top[0, i].real > most[first + i]:
                        most[first + i], best[first + i, 0] = top[0, i].real, delay
                        best[first + i, 1] = low + _row_of(energies, count, i, top[0, i].real)
    return best


@inline
def _row_of(energies: Matrix, count: int, lane: int, energy: float) -> int:
    for row in range(count):
        if energies[row, lane].real == energy:
            return row
    return 0


@inline
def _transform(turns: Matrix, sent: Matrix, first: int, samples: Matrix, x: Matrix) -> int:
    """The stages of radix 4 of an FFT that decimates in time. Returns the length of the transforms that they give.

    Its input is the rows of `sent` from `first` on, times the conjugate samples, both in bit-reversed order.
    """
    size, none, span = len(samples), zero(x), 4
    for j in range(0, size, 4):
        a = add_scaled(none, samples[j], load(sent, first + j, 0))
        b = add_scaled(none, samples[j + 1], load(sent, first + j + 1, 0))
        c = add_scaled(none, samples[j + 2], load(sent, first + j + 2, 0))
        d = add_scaled(none, samples[j + 3], load(sent, first + j + 3, 0))
        _join(x, j, 1, plus(a, b), minus(a, b), plus(c, d), minus(c, d))
    while 4 * span <= size:
        step = size // (2 * span)
        for j in range(span):
            once, twice, thrice = turns[j * step], turns[2 * j * step], turns[3 * j * step]
            for group in range(size // (4 * span)):
                i = j + 4 * span * group
                a, b = load(x, i, 0), add_scaled(none, twice, load(x, i + span, 0))
                c = add_scaled(none, once, load(x, i + 2 * span, 0))
                d = add_scaled(none, thrice, load(x, i + 3 * span, 0))
                _join(x, i, span, plus(a, b), minus(a, b), plus(c, d), minus(c, d))
        span *= 4
    return span


@inline
def _join(x: Matrix, i: int, span: int, even_sum: Any, even_rest: Any, odd_sum: Any, odd_rest: Any) -> None:
    turned = times_minus_i(odd_rest)
    store(x, i, 0, plus(even_sum, odd_sum))
    store(x, i + span, 0, plus(even_rest, turned))
    store(x, i + 2 * span, 0, minus(even_sum, odd_sum))
    store(x, i + 3 * span, 0, minus(even_rest, turned))


@kernel
def look(plan: Plan, heard: Matrix, columns: int, devices: Integers, windows: Integers) -> tuple[Reals, Integers]:
    """Each device's most energy in its window, and its delay and bin there.

    `windows` is (devices, first and last, delay and bin). The lanes are the columns at adjacent delays.
    """
    preambles, mask, lanes = plan.preambles, len(plan.turns) - 1, width(heard)
    length, stride = preambles.shape[1], plan.parts * columns
    tuned, sums = np.empty(length, np.complex64), matrix(1, plan.delays * columns + lanes, heard)
    most, best = np.full(len(devices), -1.0), np.zeros((len(devices), 2), np.int64)
    for i in range(len(devices)):
        first, count, band = windows[i, 0, 0], windows[i, 1, 0] + 1 - windows[i, 0, 0], 0
        for b in range(windows[i, 0, 1], windows[i, 1, 1] + 1):
            while b >= plan.edges[band + 1]:
                band += 1
            for k in range(length):
                tuned[k] = preambles[devices[i], k] * plan.turns[np.uint64((b * k) & mask)]
            for j in range(0, count * columns, lanes):
                at, total, other = first * columns + j, zero(heard), zero(heard)
                for k in range(0, length - 1, 2):  # two sums, so that neither waits for the other
                    total = add_scaled(total, tuned[k], load(heard, band, at + k * stride))
                    other = add_scaled(other, tuned[k + 1], load(heard, band, at + (k + 1) * stride))
                if length % 2:
                    total = add_scaled(total, tuned[length - 1], load(heard, band, at + (length - 1) * stride))
                store(sums, 0, j, plus(total, other))
            for delay in range(count):
                energy = 0.0
                for j in range(delay * columns, (delay + 1) * columns):
                    energy += sums[0, j].real ** 2 + sums[0, j].imag ** 2
                if energy > most[i] or most[i] < 0:
                    most[i], best[i, 0], best[i, 1] = energy, first + delay, b
    return most, best
