"""`bayes`: expectation propagation over the atoms' channel rows.

Each atom has a Gaussian *site* that stands in for its prior: a mean row m, and one variance v for all antennas.
An iteration solves the Gaussian model, takes each atom's own site out again to get its *cavity*, weighs that with
the true prior, and moves the site so that the two agree in mean and variance.
"""

import math
from typing import NamedTuple

import numpy as np

from receiver.detection.kernels.algebra import (
    Integers,
    Matrix,
    Reals,
    add_row,
    energy,
    matrix,
    padded,
    product,
    set_conjugate_row,
    set_row,
    trace,
)
from receiver.detection.kernels.hermitian import gram, invert
from receiver.detection.kernels.jit import kernel, step
from receiver.detection.prior import Prior, learn, new_prior, weigh
from receiver.detection.problem import Atoms, Dictionary, Fit
from receiver.detection.screen import quadratic_forms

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


def bayes(atoms: Atoms, factor: Matrix, antennas: int, nominal: Reals) -> Fit:
    """`nominal` is each device's expected power over the noise. Unsettled, the fit has MAX_ITERATIONS sweeps."""
    return atoms.solve(_propagate, factor, antennas, nominal)


@kernel
def _propagate(
    dictionary: Dictionary, factor: Matrix, antennas: int, nominal: Reals
) -> tuple[Reals, Integers, Reals, Matrix, int, Reals]:
    (devices, delays, rows), rank = dictionary.atoms.shape, factor.shape[1]
    shape, signal, expected = (devices, delays), -float(rows), 0.0
    for value in factor.flat:
        signal += value.real**2 + value.imag**2
    prior = new_prior(nominal, dictionary.energy, max(signal, 1.0))
    sites = Sites(
        matrix(devices * delays, rank, factor),
        np.empty(shape),
        np.zeros(shape),
        np.empty(shape),
        np.empty(shape),
        np.zeros(shape),
    )
    for n in range(devices):
        expected += delays * nominal[n] * dictionary.energy[n]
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
        _form_model(sites, dictionary, factor, terms, x)
        invert(x)
        quadratic_forms(x, dictionary.columns, q)
        moved = 0.0
        for n in range(devices):
            product(dictionary.atoms[n].T, x[:, padded(rows) :], cavities, False)
            _form_cavities(sites, n, q[n], dictionary.energy[n], cavities)
            weigh(prior, n, sites.ratio[n], sites.tau[n], antennas, weights)
            moved += _move_sites(sites, prior, n, weights, cavities)
        learn(prior)
        if _read_off(sites, dictionary.energy, power, delay, ratio, probability) > dictionary.limit:
            return power, delay, ratio, x, 0, probability
        # While Σ⁻¹ still grows, strong devices are still being cancelled, and weak ones may yet appear.
        if moved < _SETTLED and trace(x) < 1.1 * before:
            return power, delay, ratio, x, iterations, probability
    return power, delay, ratio, x, MAX_ITERATIONS, probability


@step
def _form_model(sites: Sites, dictionary: Dictionary, factor: Matrix, terms: Matrix, x: Matrix) -> None:
    """x = [Σ | F - Σ s·m], with Σ = I + Σ v·ssᴴ."""
    (devices, delays, rows), rank = dictionary.atoms.shape, factor.shape[1]
    count, floor, means = 0, 1.0, terms[:, padded(rows) :]
    for n in range(devices):
        for d in range(delays):
            if sites.is_apart[n, d]:
                root = math.sqrt(sites.variance[n, d])
                set_conjugate_row(terms[:, :rows], count, root, dictionary.atoms[n], d)
                set_row(means, count, -1 / root, sites.mean, n * delays + d)
                count += 1
            else:
                floor += (
                    (sites.variance[n, d] + energy(sites.mean, n * delays + d, 0)) * dictionary.energy[n] / rows
                )
    gram(terms[:count], x)
    # The block has no mean. A constant atom far stronger than any other direction of Σ makes the model agree.
    constant = 30 * (floor + trace(x) / rows) / rows
    for i in range(rows):
        x[i, i] += floor
        for j in range(rows if dictionary.without_dc else 0):
            x[i, j] += constant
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
        power[n] = max(ratio[n] - 1, 0.0) * sites.tau[n, best] if probability[n] > 1e-4 else 0.0
        peak = max(peak, power[n] * energies[n])
    return peak
