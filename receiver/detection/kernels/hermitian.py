"""Forming and inverting a Hermitian matrix that has further columns beside it, from `padded(rows)` on."""

from receiver.arrays import Matrix
from receiver.detection.kernels.algebra import PADDING, add_row, matrix, product, set_row
from receiver.detection.kernels.jit import allocating, step

_PANEL = 10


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


@allocating
def invert(x: Matrix) -> None:
    """[A | E] becomes [A⁻¹ | A⁻¹E], by Gauss-Jordan elimination. A positive definite A needs no pivoting."""
    rows = len(x)
    multipliers, panel = matrix(_PANEL, rows, x), matrix(_PANEL, x.shape[1], x)
    for first in range(0, rows, _PANEL):
        stop = min(first + _PANEL, rows)
        for k in range(first, stop):
            pivot, x[k, k] = x[k, k].real, 1
            set_row(x, k, 1 / pivot, x, k)
            for i in range(first, stop):
                if i != k:
                    scale, x[i, k] = x[i, k], 0
                    add_row(x, i, -scale.conjugate(), x, k)
        for k in range(first, stop):
            set_row(panel, k - first, 1.0, x, k)
            for i in range(rows):
                if first <= i < stop:
                    multipliers[k - first, i] = 0
                else:
                    multipliers[k - first, i], x[i, k] = -x[i, k].conjugate(), 0
        product(multipliers[: stop - first], panel[: stop - first], x, True)
