"""What a fit leaves over for the cleaning stage to examine."""

import numpy as np

from receiver.detection.clean.directions import own_share
from receiver.detection.clean.revision import Leftover
from receiver.detection.methods.task import Fit, Task
from receiver.detection.model.residual import Extent

_ALIKE = 0.1  # the antennas' correlation, under which the fit has absorbed no interferer
_FEW_STRANGERS = 0.05  # of the rows. So few devices away from their own directions cannot have absorbed one


def leftover(task: Task, fit: Fit) -> Leftover:
    """Silent devices can absorb an interferer between them, and so hide it. They then all share its direction.

    Where the antennas are alike, Σ therefore keeps only the devices that also stand out in the other directions,
    and those whose preamble fills much of what comes from their own.
    """
    factor, residual = task.observation.factor, fit.residual
    if residual.correlation(factor) < _ALIKE:
        return Leftover(residual, fit.solve, fit.noise)
    held = np.flatnonzero(fit.power)
    if len(task.told.directions):  # The fit took steady channels out as means, so its Σ does not whiten the block.
        strangers = np.count_nonzero((fit.probability > 0.5) & ~(fit.alignment > 0.5))
        is_known = strangers < _FEW_STRANGERS * len(factor)
        if is_known or (residual := task.covariance(fit, held).residual).correlation(factor) < _ALIKE:
            return Leftover(fit.residual, fit.solve, fit.noise)
    values, vectors = np.linalg.eigh(factor.conj().T @ residual.w)
    atoms = task.dictionary.atoms(held, fit.places[held])
    channels = atoms.conj() @ residual.w
    usual = (1.1 + (len(values) / len(factor)) ** 0.5) ** 2 * max(values[(len(values) - 1) // 2], 1e-9 * values[-1])
    along = np.abs(channels @ vectors) ** 2
    elsewhere = fit.ratio[held] * along[:, values <= usual].mean(axis=1) / along.mean(axis=1).clip(1e-300)
    stands_out = elsewhere > Extent(1).height(0.1, residual.antennas, 0.0) * min(residual.mean, 1)

    heard = channels.conj() @ factor.T  # from each device's direction
    own = np.abs((atoms.conj() * heard).sum(axis=1)) ** 2 / task.dictionary.energy[held]
    fills = own > own_share(len(factor)) * (np.abs(heard) ** 2).sum(axis=1)
    covariance = task.covariance(fit, held[stands_out | fills])
    return Leftover(covariance.residual, covariance.solve, fit.noise)
