"""Signs in one block that the array is faulty, or that the signal does not fit the cell file.

Each can also arise by chance, in a fade for one, so it means something only if it persists.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.clean.levels import CHANCE, stretch
from receiver.detection.clean.revision import NOISELESS
from receiver.detection.detections import Detections
from receiver.detection.dictionary.continuous import scoring_step
from receiver.detection.methods.leftover import SURE
from receiver.detection.methods.task import Fit, Task
from receiver.detection.model.covariance import Covariance

Kind = Literal[
    "dead", "clipped", "loud", "weak", "dc", "image", "level", "outside", "delay", "frequency", "echoes", "doppler",
    "distortion", "foreign", "saturated",
]  # fmt: skip

_UNEQUAL = 2.0  # An antenna's gain over the median's, or under it, that is told: 3 dB.
_STRONGEST = 6  # The devices in which multipath and motion show first.
_HARMLESS = 0.1  # Of a derivative. Where Σ holds all but so much of it, a misfit there buries no device.
_LEAST_CROWD = 4  # With fewer devices of like power, an antenna may be in a fade and not dead.
_DEAF = 1.5  # An antenna hears no devices if its power is under so many times its noise.
_LOUD_CROWD = 4.0  # That shows once the others have so many times their noise, and its power.
_AT_DC = 0.2  # Cycles a block, within which a tone is a DC offset.
_MISFIT = 1.3  # A misfit does harm once its statistic is so many times its mean, beside chance.
_DEVIATIONS = 4.0  # Of such a statistic, that chance can add.
_LESSER = 0.25  # A misfit along one axis spills up to this share into the other.


class Symptom(NamedTuple):
    kind: Kind
    antenna: int | None = None


def examine(task: Task, fit: Fit, found: Detections) -> set[Symptom]:
    seen = task.observation
    symptoms = {Symptom(kind) for kind in _of_signal(task, fit, found)}
    tones = (each.at for each in seen.interferers if each.kind == "tone")
    if not task.cell.radio.remove_dc and any(abs(frequency) * len(seen.samples) < _AT_DC for frequency in tones):
        symptoms.add(Symptom("dc"))
    if (gains := seen.gains) is not None and not symptoms:  # a signal that does not fit also unbalances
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
    if is_crowd and seen.beams is None and np.median(power) > _LOUD_CROWD * max(fit.noise, power.min()):
        # For noise alone, ‖Σ⁻¹y‖² is its power times tr(Σ⁻²).
        noise = seen.residual_powers(fit.residual) * len(power) / fit.residual.squares
        is_dead[~is_dead] = power / fit.noise < _DEAF * noise
    return [int(m) for m in np.flatnonzero(is_dead)]


def _of_signal(task: Task, fit: Fit, found: Detections) -> set[Kind]:
    """The likeliest cause only: each of these would also give the signs of those after it."""
    seen, is_heard = task.observation, len(found.devices) > 0 and not found.foreign
    if seen.block is not None:
        by_power = found.devices[np.argsort(-found.snr_db)]
        atoms = task.dictionary.plain.atoms(by_power, fit.places[by_power])
        if len(atoms) and _has_image(seen.block, atoms):
            return {"image"}
        if (found.foreign or seen.nulled is not None) and _lies_outside(task, seen.block, atoms):
            return {"outside"}
        if is_heard and seen.weights and seen.weights.by_row.min() < 1 and _steps(task, seen.block):
            return {"level"}
    if misfits := _misfits(
        task.seeing(seen._replace(distortion=None).cleaned()) if seen.block is not None else task, fit
    ):
        return misfits
    signs: dict[Kind, bool] = {"foreign": found.foreign, "saturated": found.saturated}
    signs["distortion"] = seen.distortion is not None
    return set([kind for kind, holds in signs.items() if holds][:1])


def _beside(atoms: Matrix, columns: Matrix) -> Matrix:
    """What these atoms cannot explain of each column."""
    basis = np.linalg.qr(atoms[: len(columns) // 2].T.astype(complex))[0]
    return np.asarray(columns - basis @ (basis.conj().T @ columns))


def _has_image(block: Matrix, atoms: Matrix) -> bool:
    """Whether the block holds the conjugate of its strongest device, as it does if I and Q are unequal."""
    image, rest = _beside(atoms, atoms[0].conj()[:, None])[:, 0], _beside(atoms, block)
    if np.linalg.norm(image) < np.linalg.norm(atoms[0]) / 2:  # a real preamble is its own image
        return False
    along = np.linalg.norm(image.conj() @ rest / np.linalg.norm(image)) ** 2
    return bool(
        along * max(len(block) - len(atoms), len(block) / 2) > -math.log(CHANCE) * np.linalg.norm(rest) ** 2
    )


def _lies_outside(task: Task, block: Matrix, atoms: Matrix) -> bool:
    """Whether the strongest waveform beside the declared devices is a preamble at a delay beyond the window."""
    cell, rows, size = task.cell, len(block), 2 * len(block)
    waveform = np.linalg.svd(_beside(atoms, block), full_matrices=False)[0][:, 0]
    preambles = task.dictionary.plain.atoms(np.arange(cell.devices), np.zeros((cell.devices, 2)))
    preambles = preambles / np.linalg.norm(preambles, axis=1, keepdims=True)
    shares = (np.abs(np.fft.ifft(np.fft.fft(waveform, size) * np.fft.fft(preambles, size).conj())) ** 2).max(axis=0)
    is_preamble = shares.max() * rows > math.log(cell.devices * size / CHANCE)
    return bool(
        is_preamble and not cell.cycle.cyclic and shares.argmax() > cell.max_delay * cell.radio.rows_per_symbol
    )


def _steps(task: Task, block: Matrix) -> bool:
    """Whether the level changes in the rows that every device fills."""
    cell, symbols = task.cell, block[:: task.cell.radio.rows_per_symbol]
    filled = symbols if cell.cycle.cyclic else symbols[cell.max_delay : cell.length]
    return stretch((np.abs(filled) ** 2).sum(axis=1), np.ones(len(filled)), 1) is not None


def _misfits(task: Task, fit: Fit) -> set[Kind]:
    """With only the likely devices in Σ, so that few silent ones can hide a misfit."""
    if not len(likely := fit.likely(task.dictionary, SURE)):
        return set()
    covariance = task.covariance(fit, likely)
    residual, held = covariance.residual, np.arange(len(covariance.power))[-len(likely) :]
    shaped = task.dictionary.derivatives(likely, fit.places[likely])
    if spread := _spread(shaped, covariance, held):
        return spread
    # Where a device's place is right, a step from it gains a χ² of one degree of freedom.
    gain = scoring_step(shaped, covariance, held).gain
    chi_squared = 2 * residual.antennas * gain.mean(axis=0) / max(residual.mean, NOISELESS)
    alike = 1 + min(residual.correlation(task.observation.factor), 1)
    return _beyond(("delay", "frequency"), chi_squared / alike, 2 / len(likely))


def _beyond(kinds: tuple[Kind, Kind], statistics: Reals, variance: float) -> set[Kind]:
    """Those whose statistic, which has the mean 1 by chance, is too high."""
    least = max(_MISFIT + _DEVIATIONS * math.sqrt(variance), _LESSER * statistics.max())
    return {kind for kind, statistic in zip(kinds, statistics, strict=True) if statistic > least}


def _spread(shaped: Matrix, covariance: Covariance, held: Integers) -> set[Kind]:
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
    return _beyond(
        ("echoes", "doppler"), ratios, (1 + residual.excess) / (len(strongest) * (residual.antennas - 1))
    )
