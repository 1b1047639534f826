"""q and p of every atom at once, from the delays being shifts of one preamble.

These work across devices, so they take the preambles as `columns`, (length, devices).
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.algebra import PADDING, adjoint, matrix, product
from receiver.detection.kernels.atoms import Layout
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

_MANY_COLUMNS = 40  # of W, from which one pass over WWᴴ costs less than a product with W


@kernel
def forms(layout: Layout, hermitian: Matrix) -> Reals:
    """sᴴ·hermitian·s of every atom, (devices, delays)."""
    out = np.empty(layout.atoms.shape[:2])
    quadratic_forms(hermitian, layout.columns, out)
    return out


@kernel
def energies(layout: Layout, w: Matrix) -> Reals:
    """‖sᴴW‖² of every atom, (devices, delays). `w` must be contiguous."""
    (rows, rank), (devices, delays, _), columns = w.shape, layout.atoms.shape, layout.columns
    out, total = np.empty((devices, delays)), delays * rank
    if rank > max(_MANY_COLUMNS, rows // 3):
        flipped, outer = adjoint(w), matrix(rows, rows, w)
        product(flipped, flipped, outer, False)
        quadratic_forms(outer, columns, out)
        return out
    stacked = as_strided(w, (rows - delays + 1, total), w.strides)  # the rows that each delay covers, side by side
    v = matrix(total + 1, PADDING, w)
    for first in range(0, devices, width(w)):
        product(stacked, columns[:, first : first + width(w)], v, False)
        for d in range(delays):
            parts = zero(w)
            for m in range(d * rank, (d + 1) * rank):
                parts = add_parts(parts, load(v, m, 0), load(v, m, 0))
            store(v, total, 0, parts)
            for n in range(first, min(first + width(w), devices)):
                out[n, d] = v[total, n - first].real + v[total, n - first].imag
    return out


@allocating
def quadratic_forms(hermitian: Matrix, columns: Matrix, out: Reals) -> None:
    """out[n, d] = sᴴ·hermitian·s for device n's atom at delay d.

    The form is 2·Re Σ_{i≤j} H[i+d, j+d]·conj(sᵢ)·sⱼ with the diagonal halved, and the products of the
    symbols serve all the delays.
    """
    length, (devices, delays) = len(columns), out.shape
    scratch = matrix(5, PADDING, columns)
    if delays == 1:
        _unshifted_forms(hermitian, columns, scratch, out)
        return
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
def _unshifted_forms(hermitian: Matrix, columns: Matrix, scratch: Matrix, out: Reals) -> None:
    applied = matrix(len(columns), PADDING, columns)
    for first in range(0, len(out), width(columns)):
        product(hermitian[:, : len(columns)], columns[:, first : first + width(columns)], applied, False)
        parts = zero(columns)
        for i in range(len(columns)):
            parts = add_parts(parts, load(columns, i, first), load(applied, i, 0))
        store(scratch, 0, 0, parts)
        for n in range(first, min(first + width(columns), len(out))):
            out[n, 0] = scratch[0, n - first].real + scratch[0, n - first].imag
