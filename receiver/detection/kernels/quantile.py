"""The null law: the ratio that a silent device reaches anywhere in its search."""

import math

import numpy as np

from receiver.arrays import Reals
from receiver.detection.kernels.jit import inline, kernel

_BISECTIONS = 16  # which find a quantile to about one part in 1,000


@inline
def tries(delays: float, first_span: float, second_span: float, antennas: float, ratio: float) -> float:
    """How many independent places a search holds, for peaks of this height.

    By Rice's formula, a span adds a Gamma field's upward crossings of the height, over its chance to start there.
    """
    crossings = (antennas * (ratio - 1) + 1) / math.sqrt(math.pi * antennas * ratio)
    return delays * (1 + first_span * crossings) * (1 + second_span * crossings)


@kernel
def quantile(
    antennas: int, excess: float, rate: float, delays: float, first_span: float, second_span: float
) -> float:
    """The height that Σ λ·Exp(1) over the antennas, with Σ λ = 1, reaches at this rate in a search of this extent.

    The excess variance is all put on one λ, which gives the heaviest tail. That tail is the saddlepoint
    approximation of Barndorff-Nielsen, inverted by bisection on the saddlepoint s.
    """
    others, expected = antennas - 1, -math.log1p(-rate)
    top = min((1 + math.sqrt(excess * others)) / antennas, 1.0)
    rest = (1 - top) / max(others, 1)
    low, high, value = 1e-3, 1 / top, 1.0
    for _ in range(_BISECTIONS):
        s = (low + high) / 2
        a, b = top / (1 - s * top), rest / (1 - s * rest)
        value = a + others * b
        w = math.sqrt(2 * (s * value + math.log1p(-s * top) + others * math.log1p(-s * rest)))
        u = s * math.sqrt(a * a + others * b * b)
        tail = math.erfc((w + math.log(u / w) / w) / math.sqrt(2)) / 2
        if tail * tries(delays, first_span, second_span, antennas / (1 + excess), value) > expected:
            low = s
        else:
            high = s
    return value


@kernel
def quantiles(antennas: int, excess: Reals, rate: float, delays: Reals, spans: Reals) -> Reals:
    """The same for several devices, each with an excess and an extent of its own."""
    out = np.empty(len(excess))
    for n in range(len(excess)):
        out[n] = quantile(antennas, excess[n], rate, delays[n], spans[n, 0], spans[n, 1])
    return out
