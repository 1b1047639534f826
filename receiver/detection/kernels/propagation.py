"""`bayes`: expectation propagation over the atoms' channel rows.

Each atom has a Gaussian *site* that stands in for its prior: a mean row m, and one variance v for all antennas.
An iteration solves the Gaussian model, takes each atom's own site out again to get its *cavity*, weighs that with
the true prior, and moves the site so that the two agree in mean and variance.
"""

import math
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels.algebra import (
    add_row,
    energy,
    matrix,
    padded,
    product,
    set_conjugate_row,
    set_row,
    trace,
)
from receiver.detection.kernels.atoms import Layout
from receiver.detection.kernels.hermitian import half_product, invert, mirror
from receiver.detection.kernels.jit import kernel, step
from receiver.detection.kernels.prior import Prior, learn, new_prior, weigh
from receiver.detection.kernels.screen import quadratic_forms

MAX_ITERATIONS = 40
_DAMPING = 0.7
_SETTLED = 0.2  # devices' worth of probability that an iteration may still move
_FAINT = 0.02  # a site whose power is under this share of its cavity's variance is counted as white noise


class Sites(NamedTuple):
    """For each atom."""

    mean: Matrix  # (devices·delays, columns of F)
    variance: Reals
    is_apart: Reals  # 1 where Σ holds the site itself, and 0 where it holds it as white noise
    ratio: Reals  # the cavity's mean power over its variance; Gamma(M)/M for a silent atom
    tau: Reals  # the cavity's variance
    probability: Reals


@kernel
def propagate(
    layout: Layout, factor: Matrix, background: Matrix, antennas: int, nominal: Reals, shares: Reals
) -> tuple[int, Integers, Reals, Reals, Reals, Matrix, Matrix]:
    """The iterations; each device's likeliest atom, power, ratio and probability; and Σ⁻¹ and W.

    `background` is what Σ holds beside the noise and the devices, or empty. `nominal` is each device's expected
    power, and `shares` the prior of its atoms. With no iterations, a device is too strong for this precision.
    """
    (devices, delays, rows), rank = layout.atoms.shape, factor.shape[1]
    shape, signal, expected = (devices, delays), -float(rows), 0.0
    for value in factor.flat:
        signal += value.real**2 + value.imag**2
    prior = new_prior(shares, nominal, layout.energy, max(signal, 1.0))
    sites = Sites(
        matrix(devices * delays, rank, factor),
        np.empty(shape),
        np.zeros(shape),
        np.empty(shape),
        np.empty(shape),
        np.zeros(shape),
    )
    for n in range(devices):
        expected += delays * nominal[n] * layout.energy[n]
    for n in range(devices):
        for d in range(delays):
            sites.variance[n, d] = nominal[n] * max(signal, 0.0) / expected

    x, terms = matrix(rows, padded(rows) + rank, factor), matrix(devices * delays, padded(rows) + rank, factor)
    q, cavities, weights = np.empty(shape), matrix(delays, rank, factor), np.empty((delays, len(prior.levels)))
    power, delay, ratio, probability = (
        np.zeros(devices),
        np.zeros(devices, np.int64),
        np.ones(devices),
        np.zeros(devices),
    )
    for iterations in range(1, MAX_ITERATIONS + 1):
        before = trace(x)
        _form_model(sites, layout, factor, background, terms, x)
        invert(x)
        quadratic_forms(x, layout.columns, q.reshape(layout.columns.shape[1], -1))
        moved = 0.0
        for n in range(devices):
            product(layout.atoms[n].T, x[:, padded(rows) :], cavities, False)
            _form_cavities(sites, n, q[n], layout.energy[n], cavities)
            weigh(prior, n, sites.ratio[n], sites.tau[n], antennas, weights)
            moved += _move_sites(sites, prior, n, weights, cavities)
        learn(prior)
        if _read_off(sites, layout.energy, power, delay, ratio, probability) > layout.limit:
            iterations = 0
            break
        # While Σ⁻¹ still grows, strong devices are still being cancelled, and weak ones may yet appear.
        if moved < _SETTLED and trace(x) < 1.1 * before:
            break
    return iterations, delay, power, ratio, probability, x[:, :rows], x[:, padded(rows) :]


@step
def _form_model(sites: Sites, layout: Layout, factor: Matrix, background: Matrix, terms: Matrix, x: Matrix) -> None:
    """x = [Σ | F - Σ s·m], with Σ = I + background + Σ v·ssᴴ."""
    (devices, delays, rows), rank = layout.atoms.shape, factor.shape[1]
    count, floor, means = 0, 1.0, terms[:, padded(rows) :]
    for n in range(devices):
        for d in range(delays):
            if sites.is_apart[n, d]:
                root = math.sqrt(sites.variance[n, d])
                set_conjugate_row(terms[:, :rows], count, root, layout.atoms[n], d)
                set_row(means, count, -1 / root, sites.mean, n * delays + d)
                count += 1
            else:
                floor += (sites.variance[n, d] + energy(sites.mean, n * delays + d, 0)) * layout.energy[n] / rows
    half_product(terms[:count], terms[:count], x, False)
    mirror(x)
    for i in range(rows):
        x[i, i] += floor
        for j in range(len(background)):
            x[i, j] += background[i, j]
        for j in range(rank):
            x[i, padded(rows) + j] += factor[i, j]


@step
def _form_cavities(sites: Sites, n: int, q: Reals, own_energy: float, cavities: Matrix) -> None:
    """From each sᴴW in `cavities`: the cavity's mean, m + sᴴW/q, and its variance, τ = 1/q - v."""
    for d in range(len(q)):
        apart, inverse_q = sites.is_apart[n, d], 1 / max(q[d], 1e-30)
        set_row(cavities, d, inverse_q, cavities, d)
        add_row(cavities, d, apart, sites.mean, n * len(q) + d)
        sites.tau[n, d] = max(inverse_q - apart * sites.variance[n, d], 1 / own_energy)
        sites.ratio[n, d] = energy(cavities, d, 0) / sites.tau[n, d]


@step
def _move_sites(sites: Sites, prior: Prior, n: int, weights: Reals, cavities: Matrix) -> float:
    """Match each site to its posterior's mean and variance. Returns how much probability moved."""
    moved = 0.0
    for d in range(len(weights)):
        tau, row = sites.tau[n, d], n * len(weights) + d
        probability = shrink = squares = 0.0
        for k in range(weights.shape[1]):
            if weights[d, k] > 0:
                beta = 1 - tau / (prior.nominal[n] * prior.levels[k] + tau)
                probability += weights[d, k]
                shrink, squares = shrink + weights[d, k] * beta, squares + weights[d, k] * beta**2
        # The posterior's variance over τ. From 1 up no site can match it, so v is held to a few times the power.
        strongest = 3 * (sites.ratio[n, d] * tau * probability + prior.nominal[n])
        kept = min(shrink + max(squares - shrink**2, 0.0) * sites.ratio[n, d], strongest / (strongest + tau))
        sites.variance[n, d] += _DAMPING * (tau * kept / (1 - kept) - sites.variance[n, d])
        set_row(sites.mean, row, 1 - _DAMPING, sites.mean, row)
        add_row(sites.mean, row, _DAMPING * (shrink - kept) / (1 - kept), cavities, d)
        sites.is_apart[n, d] = sites.variance[n, d] > _FAINT * tau
        moved, sites.probability[n, d] = moved + abs(probability - sites.probability[n, d]), probability
    return moved


@step
def _read_off(
    sites: Sites, energies: Reals, power: Reals, delay: Integers, ratio: Reals, probability: Reals
) -> float:
    """Each device's likeliest delay, its ratio and power there, and its chance. Returns the largest γ‖s‖²."""
    peak = 0.0
    for n in range(len(power)):
        best, probability[n] = 0, 0.0
        for d in range(sites.ratio.shape[1]):
            probability[n] += sites.probability[n, d]
            if sites.probability[n, d] > sites.probability[n, best]:
                best = d
        delay[n], ratio[n] = best, sites.ratio[n, best]
        power[n] = max(ratio[n] - 1, 0.0) * sites.tau[n, best]
        peak = max(peak, power[n] * energies[n])
    return peak
