"""The methods that end at a minimum of the paper's objective f = ln|Σ| + tr(Σ⁻¹Σ̃): `bcd`, `cde` and `fast-bcd`."""

import math
from functools import partial

import numpy as np

from receiver.arrays import Reals
from receiver.cell.tables import MAX_DENSE_ROWS
from receiver.detection.kernels.atoms import Atoms
from receiver.detection.kernels.descent import MAX_PASSES, descend
from receiver.detection.methods.search import search
from receiver.detection.methods.task import Fit, Others, Task
from receiver.detection.model.residual import Residual

_ONE_SOURCE = 0.5  # the residual's excess, from which the block is better cleaned first


def paper(task: Task, one_delay: bool) -> Fit:
    """BCD, or without `one_delay` CD-E. A search finds any noise power, components or places that they need."""
    if task.dictionary.is_finite and not len(task.dictionary.spread.shares):
        return _descend(task, task.noise_power or search(task).noise, None, one_delay, False)
    found = search(task)
    return _descend(task, found.noise, found, one_delay, False)


def fast_bcd(task: Task) -> Fit:
    """The search. Where the rule needs every power and the noise is known, two rounds of it start the descent."""
    if task.cell.detector.threshold is not None and task.noise_power and _can_descend(task):
        found = search(task, most_rounds=2)
        if found.residual.excess < _ONE_SOURCE:
            return _descend(task, task.noise_power, found, True, True)
    return search(task)


def complete(task: Task, found: Fit) -> Fit:
    """The end of `fast-bcd`. Maximum likelihood gives a trace of power to half of the silent devices, which a
    search leaves out. That is done now if the block is crowded or the rule looks at powers, else when γ is read.
    """
    if found.kind != "search" or not _can_descend(task):
        return found
    if found.is_crowded and not task.noise_power:
        # Much of the crowd has passed for noise. Take that as it would be if the cell were full of nominal devices.
        rows = len(task.observation.factor)
        full = task.observation.energy / rows / (1 + task.nominal_snr.mean() * min(0.9 * rows, len(found.power)))
        return _descend(task, min(max(full, found.noise / 3), found.noise), found, True, True)
    if found.is_crowded or task.cell.detector.threshold is not None:
        return _descend(task, task.noise_power or found.noise, found, True, True)
    return found._replace(gamma=partial(_gamma, task, found))


def _can_descend(task: Task) -> bool:
    return task.dictionary.is_finite and len(task.observation.factor) <= MAX_DENSE_ROWS


def _gamma(task: Task, found: Fit) -> Reals:
    return _descend(task, task.noise_power or found.noise, found, True, True).by_delay(task.cell.max_delay)


def _descend(task: Task, noise: float, found: Fit | None, one_delay: bool, screened: bool) -> Fit:
    """Over the dictionary's atoms; or if it has no end of them, over one a device, at the place `found`."""
    dictionary, seen, noise = task.dictionary, task.observation, task.representable(noise)
    every = np.arange(len(dictionary.energy))
    if found is None or dictionary.is_finite:
        atoms, places = (
            dictionary.screened,
            np.broadcast_to(dictionary.points, (len(every), *dictionary.points.shape)),
        )
    else:
        atoms, places = Atoms(dictionary.atoms(every, found.places)[:, None], 0), found.places[:, None]
    others = found.others if found else Others(seen.fitted, np.zeros(len(seen.fitted)))
    start = found.by_delay(task.cell.max_delay) / noise if found and screened else np.zeros(places.shape[:2])

    empty, factor = np.eye(len(seen.factor), dtype=np.float32), seen.factor / math.sqrt(noise)
    if len(seen.removed):
        empty = empty - seen.removed.T @ seen.removed.conj()
    if others.power.any():
        scaled = others.atoms.T * np.sqrt(others.power / noise)
        solved = empty @ scaled
        empty = empty - solved @ np.linalg.solve(
            np.eye(len(others.power)) + scaled.conj().T @ solved, solved.conj().T
        )
        factor = empty @ factor
    arguments = start, one_delay, screened, MAX_PASSES
    _, gamma, ratio, inverse, w = atoms.solve(descend, seen.energy / noise, [empty, factor], *arguments)
    best, residual = gamma.argmax(axis=1), Residual.under(inverse, w, seen.antennas)
    power, solve = gamma[every, best] * noise, partial(np.matmul, inverse)
    fit = Fit(power, places[every, best], ratio, residual, noise, solve, others, "likelihood")
    return fit.screened(dictionary)
