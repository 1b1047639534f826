"""Signs in one block that the array is faulty, or that the signal does not fit the cell file.

Each can also arise by chance, in a fade for one, so it means something only if it persists.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix
from receiver.detection.detections import Detections
from receiver.detection.dictionary.continuous import scoring_step
from receiver.detection.methods.task import Fit, Task
from receiver.detection.model.covariance import Covariance

Kind = Literal[
    "dead", "clipped", "loud", "weak", "dc", "delay", "frequency", "echoes", "doppler", "foreign", "saturated"
]

_UNEQUAL = 2.0  # an antenna's gain over the median's, or under it
_STRONGEST = 6  # devices, in which multipath and motion show first
_HARMLESS = 0.1  # of a derivative. Where Σ holds all but so much of it, a misfit there buries no device
_LEAST_CROWD = 4  # devices of like power, below which an antenna may be in a fade and not dead


class Symptom(NamedTuple):
    kind: Kind
    antenna: int | None = None


def examine(task: Task, fit: Fit, found: Detections) -> set[Symptom]:
    symptoms = _of_signal(task, fit)
    if not symptoms and (found.foreign or found.saturated):
        symptoms.add(Symptom("foreign" if found.foreign else "saturated"))
    if (gains := task.observation.gains) is not None and not symptoms:  # a signal that does not fit also unbalances
        symptoms |= {Symptom("loud", int(m)) for m in np.flatnonzero(gains > _UNEQUAL)}
        symptoms |= {Symptom("weak", int(m)) for m in np.flatnonzero((gains > 0) & (gains < 1 / _UNEQUAL))}
    dead = _dead_antennas(task, fit)
    return {symptom for symptom in symptoms if symptom.antenna not in dead} | {Symptom("dead", m) for m in dead}


def _dead_antennas(task: Task, fit: Fit) -> list[int]:
    """Those that deliver nothing, or only noise while the others hear devices."""
    seen = task.observation
    is_dead = np.zeros(task.cell.antennas, bool) if seen.gains is None else seen.gains == 0
    power = np.var(seen.at_antennas(seen.samples), axis=0)
    is_crowd = fit.power.sum() ** 2 > _LEAST_CROWD * np.sum(fit.power**2)
    if is_crowd and seen.beams is None and np.median(power) > max(4 * fit.noise, 3 * power.min()):
        # For noise alone, ‖Σ⁻¹y‖² is its power times tr(Σ⁻²).
        noise = seen.residual_powers(fit.residual) * len(power) / fit.residual.squares
        is_dead[~is_dead] = power / fit.noise < 1.5 * noise
    return [int(m) for m in np.flatnonzero(is_dead)]


def _of_signal(task: Task, fit: Fit) -> set[Symptom]:
    """With only the likely devices in Σ, so that few silent ones can hide a misfit."""
    likely, symptoms = fit.likely(task.dictionary, 0.03), set()
    covariance = task.covariance(fit, likely)
    residual, rows = covariance.residual, len(covariance.residual.w)
    tones = (each.at for each in task.observation.interferers if each.kind == "tone")
    if not task.cell.radio.remove_dc and any(abs(frequency) * rows < 0.2 for frequency in tones):
        symptoms.add(Symptom("dc"))
    if len(likely):
        # Where a device's place is right, a step from it gains a χ² of one degree of freedom.
        held = np.arange(len(covariance.power))[-len(likely) :]
        shaped = task.dictionary.derivatives(likely, fit.places[likely])
        if spread := _spread(shaped, covariance, held):
            return symptoms | spread
        gain = scoring_step(shaped, covariance, held).gain
        chi_squared = 2 * residual.antennas * gain.mean(axis=0) / max(residual.mean, 0.05)
        chance = (1.2 + 6 * math.sqrt(2 / len(likely))) * (
            1 + min(residual.correlation(task.observation.factor), 1) / 2
        )
        by_delay, by_frequency = chi_squared / chance
        if by_delay > max(1, by_frequency / 5):
            symptoms.add(Symptom("delay"))
        if by_frequency > max(1, by_delay / 5):
            symptoms.add(Symptom("frequency"))
    return symptoms


def _spread(shaped: Matrix, covariance: Covariance, held: Integers) -> set[Symptom]:
    """A wrong place leaves an atom's derivative over, with the device's own channel. Multipath and motion leave it
    with another channel, since each path fades on its own.
    """
    residual, strongest = covariance.residual, np.argsort(-covariance.power[held])[:_STRONGEST]
    if residual.antennas < 2:
        return set()
    channels, derivatives = covariance.response[held[strongest]], shaped[1:, strongest].reshape(-1, len(residual.w))
    channels = np.tile(channels / np.linalg.norm(channels, axis=1, keepdims=True).clip(1e-30), (2, 1))
    left = derivatives.conj() @ residual.w
    q = covariance.forms(derivatives)
    q += _HARMLESS * residual.mean_inverse * (np.abs(derivatives) ** 2).sum(axis=1)
    across = (np.abs(left) ** 2).sum(axis=1) - np.abs((left * channels.conj()).sum(axis=1)) ** 2
    ratios = (across / q.clip(1e-30)).reshape(2, -1).mean(axis=1) / (residual.mean * (1 - 1 / residual.antennas))
    chance = 1.3 + 4 * math.sqrt((1 + residual.excess) / (len(strongest) * (residual.antennas - 1)))
    kinds: tuple[Kind, Kind] = "echoes", "doppler"
    return {
        Symptom(kind) for kind, ratio in zip(kinds, ratios, strict=True) if ratio > max(chance, ratios.max() / 3)
    }
