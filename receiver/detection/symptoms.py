"""Signs in one block that the array is faulty, or that the signal does not fit the cell file.

Each can also arise by chance, in a fade for one, so it means something only if it persists.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from receiver.cell import Cell
from receiver.detection import balance
from receiver.detection.detections import Detections
from receiver.detection.detector import Balanced
from receiver.detection.inverse import state
from receiver.detection.methods import Solution
from receiver.detection.null import Null, correlation
from receiver.detection.offgrid.shapes import Shapes
from receiver.detection.problem import Atoms, right_part

Kind = Literal["dead", "clipped", "loud", "weak", "dc", "delay", "frequency", "foreign", "saturated"]

_UNEQUAL = 2.0  # an antenna's gain over the median's, or under it
_LEAST_CROWD = 4  # devices of like power, below which an antenna may be in a fade and not dead


class Symptom(NamedTuple):
    kind: Kind
    antenna: int | None = None


def examine(cell: Cell, shapes: Shapes, balanced: Balanced, found: Detections) -> set[Symptom]:
    symptoms = _of_signal(cell, shapes, balanced.solution)
    if not symptoms and (found.foreign or found.saturated):
        symptoms.add(Symptom("foreign" if found.foreign else "saturated"))
    if (gains := balanced.gains) is not None and not symptoms:  # a signal that does not fit also unbalances
        symptoms |= {Symptom("loud", int(m)) for m in np.flatnonzero(gains > _UNEQUAL)}
        symptoms |= {Symptom("weak", int(m)) for m in np.flatnonzero((gains > 0) & (gains < 1 / _UNEQUAL))}
    dead = _dead_antennas(balanced)
    return {symptom for symptom in symptoms if symptom.antenna not in dead} | {Symptom("dead", m) for m in dead}


def _dead_antennas(balanced: Balanced) -> list[int]:
    """Those that deliver nothing, or only noise while the others hear devices."""
    samples, solution = balanced.samples, balanced.solution
    is_dead = np.zeros(samples.shape[1], bool) if balanced.gains is None else balanced.gains == 0
    power = np.var(samples, axis=0)
    is_crowd = solution.fit.power.sum() ** 2 > _LEAST_CROWD * np.sum(solution.fit.power**2)
    if is_crowd and np.median(power) > max(4 * solution.level * solution.noise_power, 3 * power.min()):
        # For noise alone, ‖Σ⁻¹y‖² is its power times tr(Σ⁻²).
        noise = balance.residues(samples, solution) * len(power) / solution.null.squares
        is_dead[~is_dead] = power / (solution.level * solution.noise_power) < 1.5 * noise
    return [int(m) for m in np.flatnonzero(is_dead)]


def _of_signal(cell: Cell, shapes: Shapes, solution: Solution) -> set[Symptom]:
    """With only the likely devices in Σ, so that few phantoms can hide a misfit."""
    fit, antennas = solution.fit, solution.null.antennas
    likely = np.flatnonzero((fit.power > 0) & (fit.ratio > solution.null.line(0.03)))
    devices = likely if len(likely) else np.array([fit.power.argmax()])
    places, power = solution.places[devices], fit.power[devices] / solution.level
    atoms = Atoms(shapes.atoms(devices, places), 0, cell.radio.remove_dc)
    x = state(atoms.double, np.ascontiguousarray(solution.factor), power[:, None].copy())
    null, symptoms = Null.of(x, antennas, 1), set()

    if not cell.radio.remove_dc:
        p, q = np.sum(np.abs(right_part(x).sum(axis=0)) ** 2), x[:, : len(x)].sum().real
        if p > q * max(null.line(1e-4), 3 * null.mean):
            symptoms.add(Symptom("dc"))
    if len(likely):
        # Where a device's place is right, a step from it gains a χ² of one degree of freedom.
        chi_squared = 2 * antennas * shapes.step(devices, places, power, x).gain.mean(axis=0) / max(null.mean, 0.05)
        chance = (1.2 + 6 * math.sqrt(2 / len(likely))) * (
            1 + min(correlation(x, solution.factor, antennas), 1) / 2
        )
        by_delay, by_frequency = chi_squared / chance
        if by_delay > max(1, by_frequency / 5):
            symptoms.add(Symptom("delay"))
        if by_frequency > max(1, by_delay / 5):
            symptoms.add(Symptom("frequency"))
    return symptoms
