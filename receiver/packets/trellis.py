"""The soft decoder of the tail-biting code: max-log BCJR, with one packet in each lane of a vector register.

numba notices an edit only in a kernel's own file, so these kernels use nothing from the rest of this package.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Integers, Matrix
from receiver.detection.kernels.algebra import PADDING, matrix
from receiver.detection.kernels.jit import kernel, step
from receiver.detection.kernels.lanes import load, operation, repeat, store, width, zero
from receiver.packets.format import GENERATORS

Ratios = NDArray[np.float32]  # log-likelihood ratios, of a bit being 0 to being 1

_STATES = 64  # the six bits before this one, of which the latest is the most significant
_HALF = _STATES // 2
_RUN_IN = 48  # steps round the ring before each pass, after which the unknown first state no longer matters
_NEVER = np.full((1, 1), complex(-np.inf, -np.inf), np.complex64)  # the metric of no path
# The states 2j and 2j + 1 lead to j and j + 32. These are the three coded bits from 2j to j, as a number. Every
# generator has its first and its last tap, so a change of either state inverts all three.
_LABELS = np.array([sum((2 * j & g).bit_count() % 2 << k for k, g in enumerate(GENERATORS)) for j in range(_HALF)])


def decode(heard: Ratios) -> tuple[Ratios, Ratios]:
    """From each row's 3n coded bits as they were heard, to what the code makes of them, and of its n own bits."""
    count, coded = heard.shape
    lanes = np.zeros((coded, -(-count // (2 * PADDING)) * 2 * PADDING), np.float32)
    lanes[:, :count] = heard.T / 2
    beliefs = _decode(lanes.view(np.complex64), _LABELS).view(np.float32)[:, :count].T
    return beliefs[:, :coded], beliefs[:, coded:]


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """An operation on two Lanes, whose real and imaginary parts are so many real numbers."""
    return operation(lambda _, x, y: (x(x, x), lambda _, builder, __, args: emit(builder, *args)))


_plus = _lanewise(lambda builder, x, y: builder.fadd(x, y))
_minus = _lanewise(lambda builder, x, y: builder.fsub(x, y))
_larger = _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))


@kernel
def _decode(halves: Matrix, labels: Integers) -> Matrix:
    """`halves` is half of each coded bit's ratio, (3n, packets). Returns the ratios of those, and of the n bits."""
    n, lanes = len(halves) // 3, width(halves)
    out = np.empty((4 * n, halves.shape[1]), halves.dtype)
    forward, backward = matrix(n * _STATES, lanes, halves), matrix(2 * _STATES, lanes, halves)
    branches, best = matrix(8 * n, lanes, halves), matrix(8, lanes, halves)
    for column in range(0, halves.shape[1], lanes):
        for t in range(n):
            for label in range(8):
                total = zero(halves)
                for stream in range(3):
                    half = load(halves, stream * n + t, column)
                    total = _minus(total, half) if label >> stream & 1 else _plus(total, half)
                store(branches, 8 * t + label, 0, total)
        for state in range(_STATES):
            store(forward, -_RUN_IN % n * _STATES + state, 0, zero(halves))
            store(backward, (n + _RUN_IN) % 2 * _STATES + state, 0, zero(halves))
        for t in range(-_RUN_IN, n - 1):
            _advance(forward, t % n * _STATES, (t + 1) % n * _STATES, branches, 8 * (t % n), labels)
        for t in range(n + _RUN_IN - 1, -1, -1):
            after = (t + 1) % 2 * _STATES
            if t < n:
                _weigh(forward, backward, after, branches, labels, best, out, t, column)
            _retreat(backward, after, _STATES - after, branches, 8 * (t % n), labels)
    return out


@step
def _advance(metrics: Matrix, old: int, new: int, branches: Matrix, first: int, labels: Integers) -> None:
    """α of each state: the better of the two branches into it."""
    for j in range(_HALF):
        branch = load(branches, first + labels[j], 0)
        even, odd = load(metrics, old + 2 * j, 0), load(metrics, old + 2 * j + 1, 0)
        store(metrics, new + j, 0, _larger(_plus(even, branch), _minus(odd, branch)))
        store(metrics, new + j + _HALF, 0, _larger(_minus(even, branch), _plus(odd, branch)))


@step
def _retreat(metrics: Matrix, old: int, new: int, branches: Matrix, first: int, labels: Integers) -> None:
    """β of each state: the better of the two branches out of it."""
    for j in range(_HALF):
        branch = load(branches, first + labels[j], 0)
        low, high = load(metrics, old + j, 0), load(metrics, old + j + _HALF, 0)
        store(metrics, new + 2 * j, 0, _larger(_plus(low, branch), _minus(high, branch)))
        store(metrics, new + 2 * j + 1, 0, _larger(_minus(low, branch), _plus(high, branch)))


@step
def _weigh(
    forward: Matrix,
    backward: Matrix,
    after: int,
    branches: Matrix,
    labels: Integers,
    best: Matrix,
    out: Matrix,
    t: int,
    column: int,
) -> None:
    """Step t's four ratios: the best path on which a bit is 0, less the best on which it is 1."""
    n = len(out) // 4
    with_zero = with_one = never = repeat(_NEVER, 0, 0)
    for label in range(8):
        store(best, label, 0, with_zero)
    for j in range(_HALF):
        label, branch = labels[j], load(branches, 8 * t + labels[j], 0)
        even, odd = load(forward, t * _STATES + 2 * j, 0), load(forward, t * _STATES + 2 * j + 1, 0)
        low, high = load(backward, after + j, 0), load(backward, after + j + _HALF, 0)
        even_low, odd_high = _plus(_plus(even, low), branch), _plus(_plus(odd, high), branch)
        odd_low, even_high = _minus(_plus(odd, low), branch), _minus(_plus(even, high), branch)
        store(best, label, 0, _larger(load(best, label, 0), _larger(even_low, odd_high)))
        store(best, 7 - label, 0, _larger(load(best, 7 - label, 0), _larger(odd_low, even_high)))
        with_zero = _larger(with_zero, _larger(even_low, odd_low))
        with_one = _larger(with_one, _larger(even_high, odd_high))
    store(out, 3 * n + t, column, _minus(with_zero, with_one))
    for stream in range(3):
        with_zero = with_one = never
        for label in range(8):
            if label >> stream & 1:
                with_one = _larger(with_one, load(best, label, 0))
            else:
                with_zero = _larger(with_zero, load(best, label, 0))
        store(out, stream * n + t, column, _minus(with_zero, with_one))
