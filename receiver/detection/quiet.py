"""A short cut for nearly quiet blocks.

Maximum likelihood gives a trace of power to about half of all silent devices, and that is most of its work in a
quiet block. No false-alarm ceiling would declare them, so here only the devices that stand out are fitted.
"""

import math

import numpy as np

from receiver.detection.fast import fit_among
from receiver.detection.kernels.algebra import Matrix, Reals
from receiver.detection.null import Null
from receiver.detection.problem import TOLERANCE, Atoms, Fit
from receiver.detection.screen import noise_only, ratios

_FEW = 1 / 8  # devices for each row of a block


def fit_few(atoms: Atoms, factor: Matrix, antennas: int, false_alarm: float) -> tuple[Fit | None, Reals]:
    """A fit of a few devices, beside which no other reaches the line of `false_alarm`. None if there is none.

    Also every atom's ratio against the noise alone, from which a full descent can start.
    """
    chance = max(false_alarm, 1 / (atoms.devices + 20))
    most = _FEW * len(factor) + 2 * chance * atoms.devices
    fit, chosen = noise_only(atoms, factor), np.zeros(atoms.devices, bool)
    ratio = matched = ratios(atoms, fit.x, exact=False)
    for _ in range(4):
        null = Null.of(fit.x, antennas, atoms.delays)
        entering = (ratio.max(axis=1) > null.line(chance)) & ~chosen
        if not entering.any():
            return fit if _looks_silent(ratio[~chosen], null) else None, matched
        chosen |= entering
        if np.count_nonzero(chosen) > most:
            break
        fit = fit_among(atoms, factor, np.flatnonzero(chosen), None, TOLERANCE)
        ratio = ratios(atoms, fit.x, exact=False)
    return None, matched


def _looks_silent(ratio: Reals, null: Null) -> bool:
    """A crowd in which no device stands out still spreads r more widely than noise does. The bar is at 3σ."""
    if not ratio.size:
        return True
    spread = float(np.mean((ratio / null.mean - 1) ** 2)) * null.antennas / (1 + null.excess)
    return null.mean < 1.5 and spread < 1 + 3 * math.sqrt((2 + 6 / null.antennas) / ratio.size)
