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

_PLACES = 4  # that are weighed for each device, where places are continuous


def bayes(task: Task) -> Fit:
    """Where it needs the noise power or continuous places, a search finds those first."""
    dictionary, seen, every = task.dictionary, task.observation, np.arange(len(task.dictionary.energy))
    if dictionary.is_finite:
        found = None if task.noise_power and not len(seen.fitted) else search(task)
        noise = task.representable(task.noise_power or (found.noise if found else 0))
        atoms, places = (
            dictionary.screened,
            np.broadcast_to(dictionary.points, (len(every), *dictionary.points.shape)),
        )
        shares = np.full(places.shape[:2], 1 / len(dictionary.points))
    else:
        found = search(task)
        noise, (places, shares) = found.noise, _likely_places(task, found)
        shaped = dictionary.atoms(every.repeat(places.shape[1]), places.reshape(-1, 2))
        atoms = Atoms(shaped.reshape(*shares.shape, -1), 0)
    others = found.others if found else Others(seen.fitted, np.zeros(0))
    terms = task.background(noise, others)
    background: Matrix = (
        (terms.atoms.T * terms.power) @ terms.atoms.conj() if len(terms.power) else np.zeros((0, 0))
    )
    nominal = task.nominal_snr * (task.noise_power or noise) / noise
    iterations, best, power, ratio, probability, inverse, w = atoms.solve(
        propagate, seen.energy / noise, [seen.factor / math.sqrt(noise), background], seen.antennas, nominal, shares
    )
    residual, unsettled = Residual.under(inverse, w, seen.antennas), iterations / MAX_ITERATIONS
    fit = Fit(
        power * noise, places[every, best], ratio, residual, noise, partial(np.matmul, inverse), others, "bayes"
    )
    return fit._replace(unsettled=unsettled, is_crowded=unsettled == 1, probability=probability)


def _likely_places(task: Task, found: Fit) -> tuple[Reals, Reals]:
    """(devices, places, 2): the place found, and the screen's best other points. Also the prior chance of each.

    A point stands for its cell of the screen. The place found stands only for the width of its peak in the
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
