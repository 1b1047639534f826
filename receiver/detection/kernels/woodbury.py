"""Block coordinate descent over K atoms, in K × K algebra, however many rows the block has.

With the atoms as the columns of A, the state is X = [Q | V] = AᴴΣ⁻¹[A | F]. Atom i has q = Q[i, i] and p = ‖V[i]‖².
Adding η to its power takes w·X[:, i]·X[i] from X, with w = η/(1 + ηq). Its own row and column are divided by 1 + ηq
instead, which is the same but keeps their digits when the atom is strong.

Atoms are updated a panel of rows at a time, and one product then brings the rest of X up to date.
"""

import math
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels.algebra import (
    PADDING,
    add_row,
    copy,
    energy,
    matrix,
    overlap,
    padded,
    product,
    set_conjugate_row,
    set_row,
)
from receiver.detection.kernels.hermitian import half_product, mirror
from receiver.detection.kernels.jit import allocating, kernel, step
from receiver.detection.kernels.likelihood import best_step, gain, growth, slack

_PANEL = 8
_LEAST_GAIN = 0.004  # under which an update is left out: the power is then within 0.4 dB of its best


class Panel(NamedTuple):
    """Some rows of X, and the updates that the others still lack."""

    rows: Matrix
    left: Matrix  # -w·X[i], a row for each update
    right: Matrix  # X[i]
    marks: Integers  # the first row, the row after the last, and the number of updates


@kernel
def fit_powers(
    atoms: Matrix, factor: Matrix, power: Reals, owners: Integers, bars: Reals
) -> tuple[Matrix, Matrix, Matrix, Reals, float, tuple[float, float, float]]:
    """Update `power` in place, in one pass.

    Neighbouring atoms of one owner are rivals, of which one at most has power. An atom keeps power only while its
    ratio r reaches its bar, and one whose bar is 0 is not updated. Returns Q, V, W = Σ⁻¹F, each atom's r, what the
    pass gained, and the traces of Σ⁻¹, Σ⁻² and WᴴΣ⁻¹W.
    """
    (count, rows), rank, rivals, run = atoms.shape, factor.shape[1], 1, 1
    terms, x = matrix(rows, padded(count) + rank, factor), matrix(count, padded(count) + rank, factor)
    copy(atoms.T, terms)
    copy(factor, terms[:, padded(count) :])
    half_product(terms, terms, x, False)
    energies, ratio = np.empty(count), np.empty(count)
    for i in range(count):
        run = run + 1 if i and owners[i] == owners[i - 1] else 1
        energies[i], rivals = x[i, i].real, max(rivals, run)
    size = _PANEL + rivals
    left, right = matrix(2 * size, count, x), matrix(2 * size, x.shape[1], x)
    panel = Panel(matrix(size, x.shape[1], x), left, right, np.zeros(3, np.int64))

    gained = 0.0
    for is_updating in (False, True):  # the first time only puts the given powers into Σ
        first = 0
        while first < count:
            stop = _open(panel, x, owners, first)
            while first < stop:
                last = first + 1
                while is_updating and last < stop and owners[last] == owners[first]:
                    last += 1
                if is_updating and bars[first] > 0:
                    gained += _update_block(panel, power, energies, first, last, bars[first])
                elif not is_updating and power[first] > 0:
                    _add_power(panel, first, power[first])
                first = last
            _close(panel, x)

    mirror(x)
    for i in range(count):
        q = max(x[i, i].real, 1e-30)
        ratio[i] = energy(x, i, padded(count)) / (q * slack(q, power[i], energies[i]))
    w, traces = _residual(atoms, factor, power, x)
    return x[:, :count], x[:, padded(count) :], w, ratio, gained, traces


@step
def _open(panel: Panel, x: Matrix, owners: Integers, first: int) -> int:
    """Take the rows from `first` on, without parting rivals. Returns the row after them."""
    stop = min(first + _PANEL, len(x))
    while stop < len(x) and owners[stop] == owners[stop - 1]:
        stop += 1
    for i in range(first, stop):
        set_row(panel.rows, i - first, 1.0, x, i)
        for j in range(i - i % PADDING):
            panel.rows[i - first, j] = x[j, i].conjugate()
    panel.marks[0], panel.marks[1], panel.marks[2] = first, stop, 0
    return stop


@step
def _close(panel: Panel, x: Matrix) -> None:
    first, stop, updates = panel.marks
    if updates:
        half_product(panel.left[:updates], panel.right[:updates], x, True)
        for i in range(first, stop):
            set_row(x, i, 1.0, panel.rows, i - first)
            for j in range(min(padded(i + 1), len(x))):
                x[j, i] = panel.rows[i - first, j].conjugate()


@step
def _add_power(panel: Panel, i: int, change: float) -> None:
    rows, (first, stop, k) = panel.rows, panel.marks
    shrink = 1 / growth(max(rows[i - first, i].real, 1e-30), change)
    set_row(panel.left, k, -change * shrink, rows, i - first)
    set_row(panel.right, k, 1.0, rows, i - first)
    for other in range(stop - first):
        coupling = rows[other, i]
        if other == i - first:
            set_row(rows, other, shrink, rows, other)
        else:
            add_row(rows, other, -change * shrink * coupling.conjugate(), panel.right, k)
            rows[other, i] = coupling * shrink
    panel.marks[2] = k + 1


@step
def _update_block(panel: Panel, power: Reals, energies: Reals, start: int, stop: int, bar: float) -> float:
    """The best of these rivals takes its best power, if it reaches the bar.

    Returns the gain in f + λ·(atoms with power), where λ is what f gains by an atom at the bar.
    """
    rows, first, split, held = panel.rows, panel.marks[0], padded(len(power)), start
    for i in range(start, stop):
        held = i if power[i] > 0 else held
    own, q, p = power[held], max(rows[held - first, held].real, 1e-30), energy(rows, held - first, split)
    room = slack(q, own, energies[held])
    best, best_q, ratio = held, q / room, p / (q * room)
    for i in range(start, stop):
        if i != held:  # its q and p with the held atom out of Σ
            coupling, other_p = rows[i - first, held], 0.0
            for m in range(split, rows.shape[1]):
                value = rows[i - first, m] + own / room * coupling * rows[held - first, m]
                other_p += value.real**2 + value.imag**2
            other_q = max(rows[i - first, i].real + own / room * (coupling.real**2 + coupling.imag**2), 1e-30)
            if other_p > ratio * other_q:
                best, best_q, ratio = i, other_q, other_p / other_q

    price = bar - 1 - math.log(bar)
    if own > 0 and best == held and ratio > bar:
        change = best_step(q, p, own)
        fall = gain(q, p, change)
        if fall > _LEAST_GAIN:
            _add_power(panel, held, change)
            power[held] += change
        return fall
    fall = 0.0
    if own > 0:
        _add_power(panel, held, -own)
        power[held], fall = 0.0, price - math.log(room) - own * p / room
    if ratio > bar:
        power[best], fall = (ratio - 1) / best_q, fall + ratio - 1 - math.log(ratio) - price
        _add_power(panel, best, power[best])
    return max(fall, 0.0)


@allocating
def _residual(atoms: Matrix, factor: Matrix, power: Reals, x: Matrix) -> tuple[Matrix, tuple[float, float, float]]:
    """With Γ the powers, Σ⁻¹ = I - A(Γ - ΓQΓ)Aᴴ and so W = F - AΓV."""
    (count, rows), rank = atoms.shape, factor.shape[1]
    v, channels, applied = x[:, padded(count) :], matrix(count, rank, x), matrix(count, rank, x)
    explained, w = matrix(rows, rank, x), np.empty_like(factor)
    for i in range(count):
        set_conjugate_row(applied, i, power[i], v, i)
        set_row(channels, i, power[i], v, i)
    product(atoms, applied, explained, False)
    product(x[:, :count], channels, applied, False)
    trace, squares, through = float(rows), float(rows), 0.0
    for r in range(rows):
        for m in range(rank):
            w[r, m] = factor[r, m] - explained[r, m].conjugate()
            through += w[r, m].real ** 2 + w[r, m].imag ** 2
    for i in range(count):
        taken, pairs = power[i] * x[i, i].real, 0.0
        for j in range(count if power[i] else 0):
            pairs += power[j] * (float(x[i, j].real) ** 2 + float(x[i, j].imag) ** 2)
        trace, squares = trace - taken, squares - 2 * taken + power[i] * pairs
        through += overlap(channels, applied, i) - overlap(channels, v, i)
    return w, (trace, squares, through)
