"""Fisher scoring on an atom's delay and frequency."""

import math
from typing import Any

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.jit import inline, kernel


@kernel
def steps(shaped: Matrix, pull: Matrix, is_joint: bool) -> Reals:
    """(2, devices, axes): the step that the slopes Re(dᴴ·pull) ask for, and each axis's own gain.

    `shaped` is (3, devices, rows): the atoms a, and their derivatives d along each axis. Only the derivatives'
    parts across the atom count. The curvature is their Gram, or unless `is_joint` its diagonal.
    """
    out = np.empty((2, len(pull), 2))
    for n in range(len(pull)):
        own = first = second = shared = first_slope = second_slope = np.float32(0)
        first_along = second_along = pull_along = np.complex64(0)
        for r in range(pull.shape[1]):
            a, d, e = shaped[0, n, r], shaped[1, n, r], shaped[2, n, r]
            own, first, second, shared = (
                own + _dot(a, a),
                first + _dot(d, d),
                second + _dot(e, e),
                shared + _dot(d, e),
            )
            first_slope, second_slope = first_slope + _dot(d, pull[n, r]), second_slope + _dot(e, pull[n, r])
            first_along, second_along = first_along + a.conjugate() * d, second_along + a.conjugate() * e
            pull_along += a.conjugate() * pull[n, r]
        first_slope -= _dot(first_along, pull_along) / own
        second_slope -= _dot(second_along, pull_along) / own
        first_root = math.sqrt(max(first - _dot(first_along, first_along) / own, 1e-30))
        second_root = math.sqrt(max(second - _dot(second_along, second_along) / own, 1e-30))
        coupling = (shared - _dot(first_along, second_along) / own) / (first_root * second_root)
        coupling, x, y = (
            min(max(coupling, -0.9), 0.9) * is_joint,
            first_slope / first_root,
            second_slope / second_root,
        )
        out[0, n, 0], out[1, n, 0] = (x - coupling * y) / ((1 - coupling**2) * first_root), x * x
        out[0, n, 1], out[1, n, 1] = (y - coupling * x) / ((1 - coupling**2) * second_root), y * y
    return out


@inline
def _dot(x: Any, y: Any) -> Any:
    """Re(conj(x)·y)."""
    return x.real * y.real + x.imag * y.imag
