"""One pass over K atoms, in K × K algebra, however many rows the block has.

Each atom has a *site*, a Gaussian that stands in for its prior: a mean row m, and one variance v for all antennas.
With the atoms as the columns of A, Σ = I + A·diag(v)·Aᴴ and W = Σ⁻¹(F - Am). The state is X = [Q | V], with
Q = AᴴΣ⁻¹A and V = AᴴW. Adding η to the variance of atom i, and δ to its mean, takes X[:, i]·(η·X[i] + [0 | δ])/g
from X, where g = 1 + η·Q[i, i]. Its own row and column are divided by g instead, which is the same but keeps their
digits when the atom is strong.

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
    dot,
    energy,
    half_product,
    matrix,
    mirror,
    overlap,
    padded,
    product,
    set_conjugate_row,
    set_row,
)
from receiver.detection.kernels.belief import Belief, Posterior, posterior
from receiver.detection.kernels.jit import allocating, inline, kernel, step
from receiver.detection.kernels.lanes import add_parts, load, store, width, zero
from receiver.detection.kernels.likelihood import best_step, gain, growth, slack

FIXED = -1  # The owner of an atom that is no device's, and keeps its power.
FITTED = -2  # The owner of one that is no device's, and takes the power that is likeliest.

_PANEL = 12  # rows
_FAINT = 0.015  # An atom whose posterior mean is under this share of its cavity's mean gets no site.
_WIDEST = 0.15  # A site is at most about 1/this as wide as the posterior's mean alone would make it.
_SURE = 15.0  # The log-odds from which a device is plainly active.
_LEAST_MOVE = 0.025  # An update that would move the objective by less is left out.


class Panel(NamedTuple):
    """Some rows of X, and the updates that the others still lack."""

    rows: Matrix
    left: Matrix  # -X[i]/(1 + ηq), a row for each update
    right: Matrix  # η·X[i] + [0 | δ]
    marks: Integers  # the first row, the row after the last, and the number of updates
    shift: Matrix  # one row: the δ of the next update
    cavities: Matrix  # the means of one device's rival atoms, and then its steady direction


class Sites(NamedTuple):
    variance: Reals
    mean: Matrix
    owners: Integers  # the device of each atom. Neighbours with one device are rivals, and one at most has a site
    chances: Reals  # that an active device lies at this atom
    energies: Reals


@kernel
def sweep(
    atoms: Matrix, factor: Matrix, variance: Reals, mean: Matrix, owners: Integers, chances: Reals, belief: Belief
) -> tuple[Reals, Reals, Matrix, Matrix, Matrix, Matrix, float, tuple[float, float, float]]:
    """Update the sites in place.

    Returns each atom's ratio, cavity variance and cavity mean; Q, V and W; how far the pass moved the fit; and the
    traces of Σ⁻¹, Σ⁻² and WᴴΣ⁻¹W.
    """
    (count, rows), rank, rivals, run = atoms.shape, factor.shape[1], 1, 1
    terms, x = matrix(rows, padded(count) + rank, factor), matrix(count, padded(count) + rank, factor)
    sites = Sites(variance, matrix(count, rank, factor), owners, chances, np.empty(count))
    copy(mean, sites.mean)
    copy(atoms.T, terms)
    _subtract(factor, atoms, sites.mean, terms[:, padded(count) :])
    half_product(terms, terms, x, False)
    for i in range(count):
        run = run + 1 if i and owners[i] == owners[i - 1] >= 0 else 1
        sites.energies[i], rivals = x[i, i].real, max(rivals, run)
    size = _PANEL + rivals
    left, right = matrix(2 * size, count, x), matrix(2 * size, x.shape[1], x)
    marks = np.zeros(3, np.int64)
    panel = Panel(matrix(size, x.shape[1], x), left, right, marks, matrix(1, rank, x), matrix(rivals + 1, rank, x))

    moved = 0.0
    for is_updating in (False, True):  # the first time only puts the given variances into Σ
        first = 0
        while first < count:
            stop = _open(panel, x, owners, first)
            while first < stop:
                last = first + 1
                while is_updating and last < stop and owners[last] == owners[first] >= 0:
                    last += 1
                if not is_updating and variance[first] > 0:
                    _change(panel, first, variance[first])
                elif is_updating and owners[first] == FITTED:
                    moved += _fit_power(panel, sites, first)
                elif is_updating and owners[first] >= 0:
                    moved += _update_device(panel, sites, belief, first, last)
                first = last
            _close(panel, x)

    mirror(x)
    ratio, cavity, v = np.empty(count), np.empty(count), x[:, padded(count) :]
    seen = np.empty_like(mean)
    copy(sites.mean, mean)
    for i in range(count):
        cavity[i] = _own_cavity(sites, i, x[i, i].real, v, i, belief.taken * (owners[i] >= 0), panel.cavities, 0)
        ratio[i] = energy(panel.cavities, 0, 0) / cavity[i]
        for m in range(rank):
            seen[i, m] = panel.cavities[0, m]
    w, traces = _residual(atoms, factor, sites, x)
    return ratio, cavity, seen, x[:, :count], v, w, moved, traces


@step
def _open(panel: Panel, x: Matrix, owners: Integers, first: int) -> int:
    """Take the rows from `first` on, without parting rivals. Returns the row after them."""
    stop = min(first + _PANEL, len(x))
    while stop < len(x) and owners[stop] == owners[stop - 1] >= 0:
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
def _change(panel: Panel, i: int, change: float) -> None:
    """Add `change` to the variance of atom i, and `panel.shift` to its mean. That leaves the shift at 0."""
    rows, (first, stop, k), split = panel.rows, panel.marks, padded(panel.left.shape[1])
    q = max(rows[i - first, i].real, 1e-30)
    shrink = 1 / growth(q, change)
    set_row(panel.left, k, -shrink, rows, i - first)
    set_row(panel.right, k, change, rows, i - first)
    add_row(panel.right[:, split:], k, 1.0, panel.shift, 0)
    for other in range(stop - first):
        coupling = rows[other, i]
        if other == i - first:
            add_row(rows[:, split:], other, -q, panel.shift, 0)
            set_row(rows, other, shrink, rows, other)
        else:
            add_row(rows, other, -shrink * coupling.conjugate(), panel.right, k)
            rows[other, i] = coupling * shrink
    set_row(panel.shift, 0, 0.0, panel.shift, 0)
    panel.marks[2] = k + 1


@step
def _move_site(panel: Panel, sites: Sites, i: int, change: float) -> None:
    sites.variance[i] += change
    add_row(sites.mean, i, 1.0, panel.shift, 0)
    _change(panel, i, change)


@step
def _fit_power(panel: Panel, sites: Sites, i: int) -> float:
    """A step of coordinate descent on the likelihood."""
    row = i - panel.marks[0]
    q, p = max(panel.rows[row, i].real, 1e-30), energy(panel.rows, row, padded(len(sites.variance)))
    change = best_step(q, p, sites.variance[i])
    if change:
        _move_site(panel, sites, i, change)
    return gain(q, p, change)


@inline
def _own_cavity(sites: Sites, i: int, q: float, v: Matrix, row: int, taken: float, out: Matrix, k: int) -> float:
    """With atom i's own site taken out: its cavity's mean goes into out[k], and its variance is returned.

    With fixed places they are m + V/q and c = 1/q - v. Fitted places have `taken` a part of V, which is put back.
    """
    q = max(q, 1e-30)
    cavity = slack(q, sites.variance[i], sites.energies[i]) / q
    set_row(out, k, 1 / q + taken * cavity, v, row)
    add_row(out, k, 1.0, sites.mean, i)
    return cavity * (1 + taken)


@step
def _update_device(panel: Panel, sites: Sites, belief: Belief, start: int, stop: int) -> float:
    """The likeliest of these rivals takes the site that matches its posterior. Returns how far the fit moved."""
    rows, first, means, n, held = panel.rows, panel.marks[0], panel.cavities, sites.owners[start], start
    v = rows[:, padded(len(sites.variance)) :]
    for i in range(start, stop):
        held = i if sites.variance[i] > 0 else held
    own, q = sites.variance[held], rows[held - first, held].real
    room, steady = slack(q, own, sites.energies[held]), len(means) - 1
    for m in range(means.shape[1] if len(belief.directions) else 0):
        means[steady, m] = belief.directions[n, m].conjugate()

    best, best_cavity, best_along, found = held, 1.0, 0j, Posterior(-math.inf, 1.0, 0.0, 1.0)
    for i in range(start, stop):
        if i == held:
            cavity = _own_cavity(sites, i, q, v, i - first, belief.taken, means, i - start)
        else:  # with the held atom's site out of Σ
            coupling = rows[i - first, held]
            cavity = 1 / max(rows[i - first, i].real + own / room * abs(coupling) ** 2, 1e-30)
            set_row(means, i - start, cavity, v, i - first)
            add_row(means, i - start, cavity * own / room * coupling.conjugate(), v, held - first)
            add_row(means, i - start, cavity / room * coupling.conjugate(), sites.mean, held)
        power, along = energy(means, i - start, 0) + 1e-30, dot(means, i - start, means, steady)
        weighed = posterior(belief, n, power / cavity, cavity, abs(along) ** 2 / power, sites.chances[i])
        if weighed.log_odds > found.log_odds:
            best, best_cavity, best_along, found = i, cavity, along, weighed

    moved, is_faint = 0.0, 1 - found.rest < _FAINT
    if own > 0 and (best != held or is_faint):
        set_row(panel.shift, 0, -1.0, sites.mean, held)
        moved = math.log1p(own * q / room) * (best != held)
        _move_site(panel, sites, held, -own)
    if is_faint:
        return moved
    # What places took matters only to a device in doubt. A strong one would feed it back without bound.
    taken = belief.taken * (best == held and found.log_odds < _SURE)
    return moved + _match(panel, sites, belief, best, best - start, best_cavity, best_along, found, taken)


@step
def _match(
    panel: Panel,
    sites: Sites,
    belief: Belief,
    i: int,
    k: int,
    cavity: float,
    along: complex,
    found: Posterior,
    taken: float,
) -> float:
    """Atom i's site becomes its posterior over its cavity, whose mean is the panel's k-th. Returns the move."""
    means, steady, v = panel.cavities, len(panel.cavities) - 1, panel.rows[:, padded(len(sites.variance)) :]
    left, old = max(found.left, _WIDEST * found.rest), sites.variance[i]
    cavity /= 1 + taken
    change = cavity * (1 - left) / left - old
    set_row(panel.shift, 0, 1 - found.rest / left, means, k)
    add_row(panel.shift, 0, -1.0, sites.mean, i)
    add_row(panel.shift, 0, taken * cavity * (1 - left) / left, v, i - panel.marks[0])
    if found.pull:
        set_conjugate_row(
            means, steady, math.sqrt(belief.told[sites.owners[i]].steady / belief.noise), means, steady
        )
        add_row(panel.shift, 0, found.pull / left * along.conjugate() / abs(along), means, steady)
    q = 1 / (cavity + old)
    size = math.log(growth(q, change)) ** 2 / 2 + energy(panel.shift, 0, 0) * q / growth(q, change)
    if size > _LEAST_MOVE:
        _move_site(panel, sites, i, change)
    else:
        set_row(panel.shift, 0, 0.0, panel.shift, 0)
    return float(size)


@allocating
def _subtract(factor: Matrix, atoms: Matrix, channels: Matrix, out: Matrix) -> None:
    """out = F - A·channels."""
    conjugates, explained = matrix(len(atoms), factor.shape[1], out), matrix(len(factor), factor.shape[1], out)
    for i in range(len(atoms)):
        set_conjugate_row(conjugates, i, 1.0, channels, i)
    product(atoms, conjugates, explained, False)
    for r in range(len(factor)):
        for m in range(factor.shape[1]):
            out[r, m] = factor[r, m] - explained[r, m].conjugate()


@allocating
def _residual(atoms: Matrix, factor: Matrix, sites: Sites, x: Matrix) -> tuple[Matrix, tuple[float, float, float]]:
    """With Γ the variances, Σ⁻¹ = I - A(Γ - ΓQΓ)Aᴴ and so W = F - A(m + ΓV)."""
    (count, rows), rank, variance = atoms.shape, factor.shape[1], sites.variance
    v, channels, applied = x[:, padded(count) :], matrix(count, rank, x), matrix(count, rank, x)
    weights, scaled = matrix(1, count, x), matrix(1, count, x)
    for i in range(count):
        set_row(channels, i, variance[i], v, i)
        weights[0, i] = complex(variance[i], variance[i])
    product(x[:, :count], channels, applied, False)
    trace, squares, through = float(rows), float(rows), 0.0
    for i in range(count):
        taken = variance[i] * x[i, i].real
        for j in range(
            0, count if variance[i] else 0, width(x)
        ):  # row i of QΓ, whose overlap with that of Q is wanted
            store(scaled, 0, j, add_parts(zero(x), load(x, i, j), load(weights, 0, j)))
        pairs = overlap(scaled, x[i:], 0) if variance[i] else 0.0
        trace, squares = trace - taken, squares - 2 * taken + variance[i] * pairs
        through += overlap(channels, applied, i) - overlap(channels, v, i)
        add_row(channels, i, 1.0, sites.mean, i)
    w = np.empty_like(factor)
    _subtract(factor, atoms, channels, w)
    for value in w.flat:
        through += value.real**2 + value.imag**2
    return w, (trace, squares, through)
