"""A second test, for a device whose strongest path has faded: on its atom and its first components together."""

import numpy as np

from receiver.arrays import Reals
from receiver.detection.methods.task import Fit, Others, Task

SHARE = 0.25  # of the ceiling, that this test takes
_NEAR = -0.4  # the margin from which a device is tested
_LEAST_SHARE, _MOST_COMPONENTS = 0.08, 3  # a weaker component would add more noise than signal
_LEAST_FREE = 0.8  # of the rows. In a fuller block the null law does not hold unaided


def combined(task: Task, fit: Fit) -> int:
    """How many components the test takes in this block. With none there is no test."""
    is_sparse = fit.residual.free_rows > _LEAST_FREE * fit.residual.rows
    return is_sparse * int(np.count_nonzero(task.dictionary.spread.shares[:_MOST_COMPONENTS] > _LEAST_SHARE))


def margins_of(task: Task, fit: Fit, margins: Reals, rate: float) -> Reals:
    """Of the devices whose first `margins` fall a little short, and -∞ of others. Σ holds only the declared."""
    count, dictionary, others = combined(task, fit), task.dictionary, fit.others
    second = np.full(len(margins), -np.inf)
    if not count or not len(near := np.flatnonzero((margins > _NEAR) & (margins < 0) & (fit.power > 0))):
        return second
    kept = np.append(margins >= 0, True)[np.broadcast_to(others.holders, others.power.shape)]
    sure = fit._replace(others=Others(others.atoms[kept], others.power[kept]))
    covariance, places = task.covariance(sure, np.flatnonzero(margins >= 0)), fit.places[near]
    own, residual = dictionary.atoms(near, places)[:, None], covariance.residual
    atoms = np.concatenate([own, dictionary.components(near, places)[:, :count]], axis=1).reshape(-1, own.shape[2])
    q = covariance.forms(atoms)
    q = np.maximum(q, 0.5 * dictionary.energy[near].repeat(count + 1) * residual.mean_inverse)
    ratio = ((np.abs(atoms.conj() @ residual.w) ** 2).sum(axis=1) / q).reshape(len(near), -1).mean(axis=1)

    # Against the mean of the other rows, whose own variance widens the law.
    part = (count + 1) / residual.free_rows
    rest = np.maximum(residual.mean - part * ratio, 0.5 * residual.mean) / (1 - part)
    height = dictionary.extent.height(rate, (count + 1) * residual.antennas, residual.excess)
    second[near] = np.log(ratio / (rest * height * (1 + part * (height - 1) / 2)) + 1e-30)
    return second
