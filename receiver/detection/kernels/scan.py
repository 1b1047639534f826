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
    preambles, size, lanes = plan.preambles, len(plan.turns), width(plan.preambles)
    group, buffer = matrix(size // 2, lanes, preambles), matrix(size, lanes, preambles)
    energies, top = matrix(size, lanes, preambles), matrix(1, lanes, preambles)
    best, most = np.zeros((len(devices), 2), np.int64), np.full(len(devices), -1.0)
    for first in range(0, len(devices), lanes):
        count = min(lanes, len(devices) - first)
        for k in range(size // 2):
            for i in range(lanes):
                is_sent = i < count and k < preambles.shape[1]
                group[k, i] = preambles[devices[first + i], k].conjugate() if is_sent else 0
        for band in bands:
            low, high = plan.edges[band], plan.edges[band + 1]
            for delay in range(plan.delays):
                highest = zero(buffer)
                for column in range(columns):
                    _transform(plan, group, heard[band, delay * columns + column :], plan.parts * columns, buffer)
                    for b in range(high - low):
                        x = load(buffer, (low + b) & (size - 1), 0)
                        energy = plus(times_conjugate(x, x), load(energies, b, 0) if column else zero(buffer))
                        store(energies, b, 0, energy)
                        highest = larger(highest, energy)
                store(top, 0, 0, highest)
                for i in range(count):
                    if top[0, i].real > most[first + i]:
                        b = 0
                        while b < high - low - 1 and energies[b, i].real < top[0, i].real:
                            b += 1
                        most[first + i], best[first + i, 0], best[first + i, 1] = top[0, i].real, delay, low + b
    return best


@inline
def _transform(plan: Plan, group: Matrix, samples: Matrix, stride: int, x: Matrix) -> None:
    """The FFT of each lane of `group` times the samples, padded with zeros: decimation in time, by radix 4."""
    size, last, none = len(plan.turns), plan.preambles.shape[1] - 1, zero(x)
    for j in range(0, size // 2, 2):  # half of the input is 0, so its first two stages need no multiplication
        k, m = plan.order[j], plan.order[j + 1]
        a = add_scaled(none, samples[min(k, last) * stride].conjugate(), load(group, k, 0))
        b = add_scaled(none, samples[min(m, last) * stride].conjugate(), load(group, m, 0))
        _join(x, 2 * j, 1, a, a, b, b)
    span = 4
    while 4 * span <= size:
        step = size // (4 * span)
        for j in range(span):
            once, twice, thrice = plan.turns[j * step], plan.turns[2 * j * step], plan.turns[3 * j * step]
            for i in range(j, size, 4 * span):
                a, b = load(x, i, 0), add_scaled(none, twice, load(x, i + span, 0))
                c = add_scaled(none, once, load(x, i + 2 * span, 0))
                d = add_scaled(none, thrice, load(x, i + 3 * span, 0))
                _join(x, i, span, plus(a, b), minus(a, b), plus(c, d), minus(c, d))
        span *= 4
    for j in range(size - span):  # one stage of radix 2, where the size is no power of 4
        a, b = load(x, j, 0), add_scaled(none, plan.turns[j], load(x, j + span, 0))
        store(x, j, 0, plus(a, b))
        store(x, j + span, 0, minus(a, b))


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
                tuned[k] = preambles[devices[i], k] * plan.turns[(b * k) & mask]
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
