"""q and p of every atom at once, from the delays being shifts of one preamble.

These work across devices, so they take the preambles as `columns`, (length, devices).
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from receiver.detection.inverse import new_inverse
from receiver.detection.kernels.algebra import (
    PADDING,
    Matrix,
    Reals,
    adjoint,
    matrix,
    padded,
    product,
    trace,
)
from receiver.detection.kernels.jit import allocating, kernel
from receiver.detection.kernels.lanes import (
    add_parts,
    add_scaled,
    load,
    repeat,
    store,
    times_conjugate,
    width,
    zero,
)
from receiver.detection.problem import Atoms, Dictionary, Fit, zeros

_MANY_COLUMNS = 40  # of W, from which one pass over WWᴴ costs less than a product with W


def noise_only(atoms: Atoms, factor: Matrix) -> Fit:
    """The fit in which every device is silent. Its Σ⁻¹ is the identity, so float32 serves any block."""
    x = _identity(np.ascontiguousarray(factor, np.complex64), atoms.without_dc)
    return Fit(np.zeros(atoms.devices), np.zeros(atoms.devices, np.int64), np.ones(atoms.devices), x, 0)


def ratios(atoms: Atoms, x: Matrix, exact: bool) -> Reals:
    """Every atom's p/q under a fit's Σ, (devices, delays). Unless `exact`, q is ‖s‖²·tr(Σ⁻¹)/rows."""
    return _ratios(atoms.like(x), x, exact)


def in_precision(x: Matrix, dtype: type) -> Matrix:
    """A copy of X."""
    copy = zeros(len(x), x.shape[1], np.empty(0, dtype))
    copy[:] = x
    return copy


@kernel
def _identity(factor: Matrix, without_dc: bool) -> Matrix:
    return new_inverse(factor, 0, without_dc).x


@kernel
def _ratios(dictionary: Dictionary, x: Matrix, exact: bool) -> Reals:
    devices, delays, rows = dictionary.atoms.shape
    p, q, mean = np.empty((devices, delays)), np.empty((devices, delays)), trace(x) / rows
    energies_through(x[:, padded(rows) :], dictionary.columns, p)
    if exact:
        quadratic_forms(x, dictionary.columns, q)
    for n in range(devices):
        for d in range(delays):
            p[n, d] /= max(q[n, d], 1e-30) if exact else dictionary.energy[n] * mean
    return p


@allocating
def quadratic_forms(hermitian: Matrix, columns: Matrix, out: Reals) -> None:
    """out[n, d] = sᴴ·hermitian·s for device n's atom at delay d.

    The form is 2·Re Σ_{i≤j} H[i+d, j+d]·conj(sᵢ)·sⱼ with the diagonal halved, and the products of the
    symbols serve all the delays.
    """
    length, (devices, delays) = len(columns), out.shape
    scratch = matrix(5, PADDING, columns)
    for first in range(0, devices, width(columns)):
        for d0 in range(0, delays, 5):
            last = delays - 1
            d1, d2, d3, d4 = min(d0 + 1, last), min(d0 + 2, last), min(d0 + 3, last), min(d0 + 4, last)
            t0 = t1 = t2 = t3 = t4 = zero(columns)
            for i in range(length):
                own = load(columns, i, first)
                pair = add_scaled(zero(columns), 0.5, times_conjugate(own, own))
                for j in range(i, length):
                    t0 = add_parts(t0, repeat(hermitian, i + d0, j + d0), pair)
                    t1 = add_parts(t1, repeat(hermitian, i + d1, j + d1), pair)
                    t2 = add_parts(t2, repeat(hermitian, i + d2, j + d2), pair)
                    t3 = add_parts(t3, repeat(hermitian, i + d3, j + d3), pair)
                    t4 = add_parts(t4, repeat(hermitian, i + d4, j + d4), pair)
                    pair = times_conjugate(own, load(columns, min(j + 1, length - 1), first))
            store(scratch, 0, 0, t0)
            store(scratch, 1, 0, t1)
            store(scratch, 2, 0, t2)
            store(scratch, 3, 0, t3)
            store(scratch, 4, 0, t4)
            for n in range(first, min(first + width(columns), devices)):
                for d in range(d0, min(d0 + 5, delays)):
                    total = scratch[d - d0, n - first]
                    out[n, d] = 2 * (total.real + total.imag)


@allocating
def energies_through(w: Matrix, columns: Matrix, out: Reals) -> None:
    """out[n, d] = ‖sᴴW‖² for device n's atom at delay d."""
    (rows, rank), (devices, delays) = w.shape, out.shape
    if rank > _MANY_COLUMNS:
        flipped, outer = adjoint(w), matrix(rows, rows, w)
        product(flipped, flipped, outer, False)
        quadratic_forms(outer, columns, out)
        return
    stacked, v = windows(w, delays), matrix(delays * rank + 1, PADDING, w)
    total = delays * rank
    for first in range(0, devices, width(w)):
        product(stacked, columns[:, first : first + width(w)], v, False)
        for d in range(delays):
            parts = zero(w)
            for m in range(d * rank, (d + 1) * rank):
                parts = add_parts(parts, load(v, m, 0), load(v, m, 0))
            store(v, total, 0, parts)
            for n in range(first, min(first + width(w), devices)):
                out[n, d] = v[total, n - first].real + v[total, n - first].imag


@allocating
def windows(w: Matrix, delays: int) -> Matrix:
    """The rows of W that each delay covers, side by side: [W[0:L] | W[1:L+1] | …]."""
    packed = w.copy()
    return as_strided(packed, (len(w) - delays + 1, delays * w.shape[1]), packed.strides)
