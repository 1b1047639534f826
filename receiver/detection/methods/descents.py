"""The paper's methods, `bcd` and `cde`, which end at a minimum of its objective f = ln|Σ| + tr(Σ⁻¹Σ̃)."""

import math
from functools import partial

import numpy as np

from receiver.detection.kernels.descent import MAX_PASSES, descend
from receiver.detection.methods.powers import from_powers
from receiver.detection.methods.search import search
from receiver.detection.methods.task import Fit, Others, Task
from receiver.detection.model.residual import Residual

# With more likely devices than this for each row, a descent can fit a block with the wrong ones and leave no trace
# of it. The null law then fails, by up to 170 times.
_CROWDED = 0.1


def paper(task: Task, one_delay: bool) -> Fit:
    """BCD, or without `one_delay` CD-E. A search finds any noise power, components or places that they need."""
    dictionary, seen = task.dictionary, task.observation
    needs_search = not task.noise_power or dictionary.spacing.any() or len(dictionary.spread.shares)
    found = search(task) if needs_search else None
    noise = found.noise if found else task.representable(task.noise_power or 0)
    others = found.others if found else Others(seen.fitted, np.zeros(0))
    atoms, places = dictionary.choices(found.places if found else None)

    empty, factor = np.eye(len(seen.factor), dtype=np.float32), seen.factor / math.sqrt(noise)
    if len(seen.removed):
        empty = empty - seen.removed.T @ seen.removed.conj()
    if others.power.any():
        scaled = others.atoms.T * np.sqrt(others.power / noise)
        solved = empty @ scaled
        inner = np.eye(len(others.power)) + scaled.conj().T @ solved
        empty = empty - solved @ np.linalg.solve(inner, solved.conj().T)
        factor = empty @ factor
    _, gamma, ratio, inverse, w = atoms.solve(descend, seen.energy / noise, [empty, factor], one_delay, MAX_PASSES)
    every, best = np.arange(len(gamma)), gamma.argmax(axis=1)
    residual, solve = Residual.under(inverse, w, seen.antennas), partial(np.matmul, inverse)
    fit = from_powers(task, gamma[every, best] * noise, places[every, best], ratio, residual, noise, solve, others)
    rate = task.cell.detector.promised_rate
    if rate and len(fit.likely(dictionary, rate)) > _CROWDED * residual.rows:
        return fit._replace(witness=found or search(task))
    return fit
