"""`bayes`: expectation propagation. Its prior is that a device is silent or about as strong as its link allows."""

import math
from functools import partial

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.atoms import Atoms
from receiver.detection.kernels.propagation import MAX_ITERATIONS, propagate
from receiver.detection.methods.search import search
from receiver.detection.methods.task import Fit, Others, Task
from receiver.detection.model.residual import Residual

_PLACES = 3  # that are weighed for each device, where places are continuous
_MOST_PASSES = 4  # of weighing places and refining them
_CLEAR = 1.0  # Σ p·(1 - p) of the devices' probabilities, under which further passes would change little
_STEPS = 2  # of refinement between passes


def bayes(task: Task) -> Fit:
    """Where it needs the noise power, components or continuous places, a search finds those first."""
    if not task.dictionary.is_finite:
        return _over_places(task, search(task))
    dictionary, fitted = task.dictionary, task.observation.fitted
    found = search(task) if not task.noise_power or len(fitted) or len(dictionary.spread.shares) else None
    places = np.broadcast_to(dictionary.points, (len(dictionary.energy), *dictionary.points.shape))
    noise, others = (found.noise, found.others) if found else (0.0, Others(fitted, np.zeros(0)))
    shares = np.full(places.shape[:2], 1 / len(dictionary.points))
    return _propagate(task, task.noise_power or noise, others, dictionary.screened, places, shares)


def _over_places(task: Task, fit: Fit) -> Fit:
    """Weigh a few places of each device. If many are in doubt, refine the likeliest and weigh again."""
    for passes in range(1, _MOST_PASSES + 1):
        places, shares = _likely_places(task, fit)
        shaped = task.dictionary.atoms(np.arange(len(places)).repeat(places.shape[1]), places.reshape(-1, 2))
        fit = _propagate(task, fit.noise, fit.others, Atoms(shaped.reshape(*shares.shape, -1), 0), places, shares)
        chance = np.asarray(fit.probability)
        if (passes == 1 and chance @ (1 - chance) < _CLEAR) or passes == _MOST_PASSES:
            break
        fit = _refined(task, fit, chance)
    # Each pass has chosen its places by the same samples that then weigh them, so the odds are tempered.
    active, silent = (each.clip(0) ** passes**-0.5 for each in (chance, 1 - chance))
    return fit._replace(probability=active / (active + silent), refinements=passes - 1)


def _refined(task: Task, fit: Fit, chance: Reals) -> Fit:
    """Better places and noise power, under the Σ in which each device has its expected power."""
    held, places, ratio = np.flatnonzero((chance > 0.02) & (fit.power > 0)), fit.places.copy(), fit.ratio.copy()
    noise = max(fit.noise * max(fit.residual.noise_scale, 0.3), task.representable(task.noise_power or 0))
    fit = fit._replace(power=fit.power * chance, places=places, noise=noise)
    covariance = task.covariance(fit, held)
    own = np.arange(len(covariance.power) - len(held), len(covariance.power))
    for _ in range(_STEPS):
        places[held] += task.dictionary.refine(held, places[held], covariance, own).change
        covariance = task.covariance(fit, held)
    ratio[held] = covariance.ratio[own]
    return fit._replace(ratio=ratio, residual=covariance.residual)


def _propagate(task: Task, noise: float, others: Others, atoms: Atoms, places: Reals, shares: Reals) -> Fit:
    seen, noise = task.observation, task.representable(noise)
    terms = task.background(noise, others)
    background: Matrix = (
        (terms.atoms.T * terms.power) @ terms.atoms.conj() if len(terms.power) else np.zeros((0, 0))
    )
    nominal = task.nominal_snr * (task.noise_power or noise) / noise
    iterations, best, power, ratio, probability, inverse, w = atoms.solve(
        propagate, seen.energy / noise, [seen.factor / math.sqrt(noise), background], seen.antennas, nominal, shares
    )
    residual = Residual.under(inverse, w, seen.antennas)
    places, solve = places[np.arange(len(best)), best], partial(np.matmul, inverse)
    fit = Fit(power * noise, places, ratio, residual, noise, solve, others, "bayes")
    effort = iterations / MAX_ITERATIONS
    return fit._replace(is_crowded=iterations == MAX_ITERATIONS, effort=effort, probability=probability)


def _likely_places(task: Task, found: Fit) -> tuple[Reals, Reals]:
    """(devices, places, 2): the place found, and the screen's best other points. Also the prior chance of each.

    A point stands for the places nearest to it. The place found stands only for the width of its peak in the
    likelihood (Laplace's approximation), which is narrower the better it fits. That is the price of the search.
    """
    dictionary, ratio = task.dictionary, found.ratio.clip(1)
    is_near = (np.abs(dictionary.points - found.places[:, None]) <= dictionary.spacing / 2 + 1e-9).all(axis=2)
    others = np.argsort(-dictionary.screen(found.residual) * ~is_near, axis=1)[:, : _PLACES - 1]
    shares = np.full((len(ratio), 1 + others.shape[1]), 1 / len(dictionary.points))
    sharpness = (ratio - 1) * np.sqrt(found.residual.antennas / (math.pi * ratio))
    peaks = dictionary.extent.delays * np.prod(
        [(span * sharpness).clip(1) for span in dictionary.extent.spans], axis=0
    )
    shares[:, 0] = 1 / np.maximum(peaks, len(dictionary.points))
    return np.concatenate([found.places[:, None], dictionary.points[others]], axis=1), shares
