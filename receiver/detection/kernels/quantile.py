"""The quantile of a weighted sum of exponential variables."""

import math

from receiver.detection.kernels.jit import kernel


@kernel
def quantile(antennas: int, excess: float, tail: float) -> float:
    """The upper quantile of Σ λ·Exp(1) over the antennas, with Σ λ = 1.

    The excess variance is all put on one λ, which gives the heaviest tail. That tail is the saddlepoint
    approximation of Barndorff-Nielsen, inverted by bisection on the saddlepoint s.
    """
    others = antennas - 1
    top = min((1 + math.sqrt(excess * others)) / antennas, 1.0)
    rest = (1 - top) / max(others, 1)
    low, high, value = 1e-3, 1 / top, 1.0
    for _ in range(20):
        s = (low + high) / 2
        a, b = top / (1 - s * top), rest / (1 - s * rest)
        value = a + others * b
        w = math.sqrt(2 * (s * value + math.log1p(-s * top) + others * math.log1p(-s * rest)))
        u = s * math.sqrt(a * a + others * b * b)
        if math.erfc((w + math.log(u / w) / w) / math.sqrt(2)) / 2 > tail:
            low = s
        else:
            high = s
    return value
