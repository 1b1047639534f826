"""What a fit leaves over for the cleaning stage to examine, once it holds only the devices that are sure."""

import math
from functools import cache

import numpy as np
from scipy.special import betaln, gammaln

from receiver.arrays import Integers, Matrix
from receiver.detection.clean.levels import CHANCE
from receiver.detection.clean.revision import ALIKE, Leftover
from receiver.detection.methods.task import Fit, Task
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Residual

_FEW_STRANGERS = 0.05  # Of the rows. So few devices away from their told directions cannot absorb an interferer.
SURE = 0.03  # The chance with which a silent device passes for a sure one.
_CROWDED = 0.7  # The share of free rows under which a block is crowded.
_EDGE = 1.1  # Noise's eigenvalues stay under (this + √(antennas/rows))² times their median.
_PLACES = 8  # That a device can take near each point of the screen, on the safe side.


def leftover(task: Task, fit: Fit) -> Leftover:
    """Silent devices can absorb an interferer between them, and so hide it. They then all share its direction.

    Where the antennas are alike, a device is therefore sure only if it stands out in the other directions too, or
    if it is one of a few that explain what comes from there.
    """
    residual = _whitened(task, fit)
    are_alike = residual is not None and residual.correlation(task.observation.factor) >= ALIKE

    @cache
    def sure() -> tuple[Covariance, int]:
        devices = (
            _beside_directions(task, fit, residual) if residual and are_alike else fit.likely(task.dictionary, SURE)
        )
        return task.covariance(fit, devices), len(devices)

    def holds_device() -> bool:
        ratios, _ = task.screen().best(left.residual, None, 1.0)
        return bool(ratios.max() > left.residual.threshold(CHANCE / len(ratios), task.dictionary.extent))

    left = sure()[0] if are_alike else fit
    return Leftover(
        left.residual,
        left.solve,
        fit.noise,
        fit.residual.free_rows < _CROWDED * fit.residual.rows,
        sure,
        holds_device,
    )


def _whitened(task: Task, fit: Fit) -> Residual | None:
    """Under a Σ that whitens the block, as a fit's does not if it took steady channels out as means.

    None if nearly all devices lie in the directions that were told.
    """
    if not len(task.told.directions):
        return fit.residual
    strangers = np.count_nonzero((fit.probability > 0.5) & ~(fit.alignment > 0.5))
    is_known = strangers < _FEW_STRANGERS * len(fit.residual.w)
    return None if is_known else task.covariance(fit, np.flatnonzero(fit.power)).residual


def _beside_directions(task: Task, fit: Fit, residual: Residual) -> Integers:
    factor, held = task.observation.factor, np.flatnonzero(fit.power)
    values, vectors = np.linalg.eigh(factor.conj().T @ residual.w)
    median = max(values[(len(values) - 1) // 2], 1e-9 * values[-1])
    is_usual = values <= (_EDGE + math.sqrt(len(values) / len(factor))) ** 2 * median
    atoms = task.dictionary.atoms(held, fit.places[held])
    along = np.abs(atoms.conj() @ residual.w @ vectors) ** 2
    ratios = fit.ratio[held, None] * along / along.mean(axis=1, keepdims=True).clip(1e-300)
    height = task.dictionary.extent.height(SURE, int(is_usual.sum()), 0.0) * min(residual.mean, 1)
    is_sure = ratios[:, is_usual].mean(axis=1) > height
    for direction in np.flatnonzero(~is_usual)[::-1]:
        others = np.flatnonzero(~is_sure)
        others = others[
            np.argsort(-(fit.power[held] * along[:, direction] / along.sum(axis=1).clip(1e-300))[others])
        ]
        count = _explaining(task, factor @ vectors[:, direction], atoms[is_sure], atoms[others])
        is_sure[others[:count]] = True
    return np.asarray(held[is_sure])


def _explaining(task: Task, waveform: Matrix, sure: Matrix, others: Matrix) -> int:
    """How many of the first `others` explain more of what the `sure` atoms leave than any so many could by chance.

    Of a random waveform in n dimensions, k atoms leave a share that follows Beta(n - k, k).
    """
    known = np.concatenate([task.observation.removed, sure])
    # However many rows a symbol has, a narrow source shares its band with atoms that span one dimension a symbol.
    rows, devices = task.cell.block_length - len(known), task.cell.devices
    if (most := min(len(others), rows - 1)) < 1:
        return 0
    parts = np.asarray(np.linalg.qr(np.vstack([known, others[:most], waveform]).T, "r"))[len(known) :, -1]
    left, k = (np.abs(parts[::-1]) ** 2).cumsum()[::-1] + 1e-300, np.arange(1, most + 1)
    log_chance = (rows - k) * np.log(left[1:] / left[0]) - np.log(rows - k) - betaln(rows - k, k)
    log_chance += k * math.log(devices * len(task.dictionary.points) * _PLACES) - gammaln(k + 1)
    return int(log_chance.argmin()) + 1 if log_chance.min() < math.log(CHANCE) else 0
