"""Matrix operations on Lanes.

They read and write rows in whole Lanes, so each row must be followed by zeros up to `padded(columns)`.
`matrix` allocates such rows.
"""

import numpy as np

from receiver.arrays import Matrix
from receiver.detection.kernels.jit import allocating, inline, step
from receiver.detection.kernels.lanes import (
    add_parts,
    add_scaled,
    conjugate,
    load,
    store,
    sum_parts,
    times_minus_i,
    width,
    zero,
)

PADDING = 16  # the widest Lanes


@inline
def padded(columns: int) -> int:
    return (columns + PADDING - 1) // PADDING * PADDING


@allocating
def matrix(rows: int, columns: int, like: Matrix) -> Matrix:
    """Zeros in the precision of `like`. Rows start on a cache line, and do not share cache sets.

    It is never contiguous, or numba would compile each kernel a second time for the sizes at which it is.
    """
    stride = padded(columns + 1) | PADDING
    memory = np.zeros(rows * stride + PADDING, like.dtype)
    skip = -np.intp(memory.ctypes.data) % 64 // memory.itemsize
    return memory[skip : skip + rows * stride].reshape(rows, stride)[:, :columns]


@allocating
def adjoint(a: Matrix) -> Matrix:
    """aᴴ."""
    out = matrix(a.shape[1], len(a), a)
    for j in range(a.shape[1]):
        for i in range(len(a)):
            out[j, i] = a[i, j].conjugate()
    return out


@step
def copy(source: Matrix, out: Matrix) -> None:
    """Into the leading rows and columns of `out`. `source` may have any strides and either precision."""
    for i in range(len(source)):
        for j in range(source.shape[1]):
            out[i, j] = source[i, j]


@step
def trace(a: Matrix) -> float:
    """Of the leading square of `a`, which is Hermitian."""
    total = 0.0
    for i in range(len(a)):
        total += a[i, i].real
    return total


@step
def product(a: Matrix, b: Matrix, out: Matrix, add: bool) -> None:
    """out = aᴴb, or with `add`, out += aᴴb. `a` may have any strides and needs no padding."""
    depth, rows = a.shape
    for j in range(0, b.shape[1], width(b)):
        for i0 in range(0, rows, 5):
            # A last, short tile repeats its last row.
            i1, i2, i3, i4 = (
                min(i0 + 1, rows - 1),
                min(i0 + 2, rows - 1),
                min(i0 + 3, rows - 1),
                min(i0 + 4, rows - 1),
            )
            t0 = t1 = t2 = t3 = t4 = zero(b)
            if add:
                t0, t1, t2 = load(out, i0, j), load(out, i1, j), load(out, i2, j)
                t3, t4 = load(out, i3, j), load(out, i4, j)
            for k in range(depth):
                x = load(b, k, j)
                t0 = add_scaled(t0, a[k, i0], x)
                t1 = add_scaled(t1, a[k, i1], x)
                t2 = add_scaled(t2, a[k, i2], x)
                t3 = add_scaled(t3, a[k, i3], x)
                t4 = add_scaled(t4, a[k, i4], x)
            store(out, i0, j, t0)
            store(out, i1, j, t1)
            store(out, i2, j, t2)
            store(out, i3, j, t3)
            store(out, i4, j, t4)


@step
def half_product(a: Matrix, b: Matrix, out: Matrix, add: bool) -> None:
    """`product` for a Hermitian result. Tiles below the diagonal are left out, until `mirror` fills them."""
    for j in range(0, out.shape[1], PADDING):
        product(a[:, : min(j + PADDING, len(out))], b[:, j : j + PADDING], out[:, j : j + PADDING], add)


@step
def mirror(x: Matrix) -> None:
    for i in range(PADDING, len(x)):
        for j in range(i - i % PADDING):
            x[i, j] = x[j, i].conjugate()


@inline
def add_row(out: Matrix, i: int, scale: complex, x: Matrix, k: int) -> None:
    """out[i] += conj(scale)·x[k]."""
    for j in range(0, out.shape[1], width(out)):
        store(out, i, j, add_scaled(load(out, i, j), scale, load(x, k, j)))


@inline
def set_row(out: Matrix, i: int, scale: complex, x: Matrix, k: int) -> None:
    """out[i] = conj(scale)·x[k]."""
    for j in range(0, out.shape[1], width(out)):
        store(out, i, j, add_scaled(zero(out), scale, load(x, k, j)))


@inline
def set_conjugate_row(out: Matrix, i: int, scale: float, x: Matrix, k: int) -> None:
    """out[i] = scale·conj(x[k])."""
    for j in range(0, out.shape[1], width(out)):
        store(out, i, j, add_scaled(zero(out), scale, conjugate(load(x, k, j))))


@inline
def dot(x: Matrix, i: int, y: Matrix, k: int) -> complex:
    """Σⱼ x[i, j]·y[k, j], over the columns of `x`."""
    real = imag = zero(x)
    for j in range(0, x.shape[1], width(x)):
        left, right = conjugate(load(x, i, j)), load(y, k, j)
        real = add_parts(real, left, right)
        imag = add_parts(imag, left, times_minus_i(right))
    return complex(sum_parts(real), sum_parts(imag))


@inline
def energy(x: Matrix, i: int, start: int) -> float:
    """‖x[i, start:]‖²."""
    total = zero(x)
    for j in range(start, x.shape[1], width(x)):
        part = load(x, i, j)
        total = add_parts(total, part, part)
    result: float = sum_parts(total)
    return result


@inline
def overlap(x: Matrix, y: Matrix, i: int) -> float:
    """Re(x[i]ᴴy[i])."""
    total = zero(x)
    for j in range(0, x.shape[1], width(x)):
        total = add_parts(total, load(x, i, j), load(y, i, j))
    result: float = sum_parts(total)
    return result
