"""A user's own method: a function from a `Problem` to every device's power at every delay."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell
from receiver.cell.tables import MAX_NUMBERS
from receiver.detection.methods.powers import from_powers
from receiver.detection.methods.task import LEAST_NOISE, Fit, Task
from receiver.errors import UserError


@dataclass(frozen=True, eq=False)
class Problem:
    """One block: samples = Σ √γ[n, d]·atoms[n, d]·hₙᵀ + noise, where each channel hₙ is CN(0, I).

    A method returns γ as (devices, max_delay + 1), per symbol and antenna, in the stream's units. It may
    return (γ, scores), with a score for each device, by which a sweep then ranks them. Seeded decoys count as
    further devices here, and in `cell`.
    """

    samples: Matrix  # (rows, antennas that remain), without DC or interference, and with the antennas made alike
    atoms: Matrix  # (devices, max_delay + 1, rows). In a continuous search, at each device's fraction and frequency
    noise_power: float  # per symbol, in the stream's units: given, or else estimated
    cell: Cell
    active: float | None = None  # in a sweep, the nominal load: the active devices in a block, on average


OwnMethod = Callable[[Problem], ArrayLike | tuple[ArrayLike, ArrayLike]]

_RULED_OUT = -30.0  # The evidence for a device that was given no power, so that no later stage tries it.


def run_own(method: OwnMethod, name: str, task: Task, found: Fit) -> Fit:
    """Keep each device's strongest delay, and take the ratios from the Σ that those powers make."""
    cell, seen, every = task.cell, task.observation, np.arange(len(found.power))
    if (size := len(every) * (cell.max_delay + 1) * cell.block_rows) > MAX_NUMBERS:
        raise UserError(f"the method {name} would be given atoms of {size:,} numbers in all: lower max_delay")
    places = np.repeat(found.places[:, None], cell.max_delay + 1, axis=1)
    places[:, :, 0] += np.arange(cell.max_delay + 1) - found.places[:, :1].round().clip(0, cell.max_delay)
    atoms = task.dictionary.atoms(every.repeat(cell.max_delay + 1), places.reshape(-1, 2)).astype(complex)
    atoms -= atoms @ seen.removed.conj().T @ seen.removed
    atoms = atoms.reshape(*places.shape[:2], -1)
    try:
        result = method(Problem(seen.samples.copy(), atoms, task.noise_power or found.noise, cell))
    except Exception as error:
        raise UserError(f"the method {name} raised {type(error).__name__}: {error}") from error
    gamma, _ = own_output(result, name, atoms.shape[:2])

    power = np.minimum(gamma.max(axis=1), found.noise / (LEAST_NOISE * task.dictionary.energy)).clip(0)
    fit = found._replace(power=power, places=places[every, gamma.argmax(axis=1)])
    held, ratio = np.flatnonzero(power), np.ones(len(power))
    # Only the shape of Σ is the method's: it takes the scale that fits the block best, as maximum likelihood would.
    whitened = np.vdot(seen.factor, task.covariance(fit, held).residual.w).real / math.sqrt(fit.noise)
    scale = task.representable(fit.noise * whitened / len(seen.factor)) / fit.noise
    others = fit.others._replace(power=scale * fit.others.power)
    covariance = task.covariance(fit._replace(power=scale * power, noise=scale * fit.noise, others=others), held)
    ratio[held] = covariance.ratio[len(covariance.ratio) - len(held) :]
    fit = from_powers(task, power, fit.places, ratio, covariance.residual, fit.noise, covariance.solve, fit.others)
    return fit._replace(evidence=np.where(power > 0, fit.evidence, np.minimum(fit.evidence, _RULED_OUT)))


def own_output(result: object, name: str, shape: tuple[int, ...]) -> tuple[Reals, Reals | None]:
    """What a method returned, checked: its powers, and any scores. Only a score may be infinite."""
    given, scores = result, None
    if isinstance(result, tuple) and len(result) == 2 and _array(result).shape != shape:
        given, scores = result[0], _checked(result[1], name, "scores", shape[:1])
    if not np.isfinite(gamma := _checked(given, name, "powers", shape)).all():
        raise UserError(f"the method {name} returned infinity among its powers")
    return gamma, scores


def _array(given: object) -> Matrix:
    try:
        return np.asarray(given)
    except ValueError:
        return np.asarray(None)


def _checked(given: object, name: str, what: str, shape: tuple[int, ...]) -> Reals:
    if (array := _array(given)).shape != shape:
        returned = array.shape or type(given).__name__
        raise UserError(
            f"the method {name} must return {what} as problem.atoms.shape[:{len(shape)}] = {shape}, not {returned}"
        )
    if array.dtype.kind not in "biuf":
        raise UserError(f"the method {name} must return real {what}, not {array.dtype}")
    if np.isnan(array).any():
        raise UserError(f"the method {name} returned NaN among its {what}")
    return array.astype(float)
