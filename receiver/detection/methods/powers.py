"""A whole fit from a method that gives only powers, as the paper's do and a user's."""

import math

import numpy as np

from receiver.arrays import Reals
from receiver.detection.clean.waveforms import Solve
from receiver.detection.kernels.roster import new_roster
from receiver.detection.methods.task import Fit, Others, Task
from receiver.detection.methods.weighing import screen, weigh
from receiver.detection.model.residual import Residual


def from_powers(
    task: Task,
    power: Reals,
    places: Reals,
    ratio: Reals,
    residual: Residual,
    noise: float,
    solve: Solve,
    others: Others,
) -> Fit:
    """`places` and `ratio` count only for the devices that have power. The others take the screen's."""
    dictionary, roster, held = task.dictionary, new_roster(len(power)), np.flatnonzero(power)
    atoms = dictionary.atoms(held, places[held])
    channels = np.zeros((len(power), residual.w.shape[1]), complex)
    channels[held] = (atoms.conj() @ residual.w) * (power[held, None] / math.sqrt(noise))
    roster["is_tried"][held], roster["place"], roster["ratio"] = 1, places, ratio
    roster["alignment"][held] = task.told.alignment(held, channels[held])
    q = (atoms.conj().T * solve(atoms.T)).real.sum(axis=0, dtype=float).clip(1e-30)
    roster["cavity"][held] = np.maximum(noise / q - power[held], noise / dictionary.energy[held])
    (source := task.screen()).widen(residual)
    screen(task, source, roster, residual, noise)
    weigh(task, roster, residual, noise)
    return Fit.of(roster, power, channels, residual, noise, solve, others, False)
