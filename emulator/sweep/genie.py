"""The bound: a test for each device that is told everything about a block but that device's own state.

It knows every device's power, the activity and delay of all the others, the radio's faults, and each sample of
interference. What is left to tell apart are two Gaussian laws, so the likelihood ratio is the best test there is.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special

from emulator.air.frontend import Frontend
from emulator.air.scene import Scene, Truth
from emulator.air.waveform import Samples
from receiver.arrays import Reals
from receiver.errors import UserError


def check(scene: Scene) -> None:
    """Refuse a scene in which the two laws are not those of `margins`, for there a detector could do better."""
    propagation = scene.propagation
    if scene.true_cell.radio.is_continuous:
        raise UserError("the genie method knows only whole delays and no frequency offsets: leave it out")
    if propagation.channels or not propagation.is_block_fading:
        raise UserError(
            "the genie method is a bound only in flat Rayleigh fading that stands still: leave it out,"
            " or leave out --channels, --profile, --doppler-hz, --rician-db and --phase-noise-hz"
        )
    if scene.cell.antennas == 1 and scene.frontend.dead_antenna is not None:
        raise UserError("the genie method has nothing to hear where the only antenna is dead: leave it out")


def informed(scene: Scene) -> Scene:
    """The same devices, channels and noise, without all that the genie knows and so can undo."""
    rule = {"false_alarm": scene.cell.detector.ceiling, "decoys": scene.cell.detector.decoys}
    cell = scene.true_cell.replace(detector=rule, radio={"shift_hz": 0.0})
    frontend = Frontend(noise_spread_db=scene.frontend.noise_spread_db, dead_antenna=scene.frontend.dead_antenna)
    return replace(scene, cell=cell, air=None, frontend=frontend, interferers=())


def margins(scene: Scene, block: Samples, truth: Truth) -> tuple[Reals, NDArray[np.int64]]:
    """Each device's log-likelihood ratio at its best delay, less the threshold for the ceiling, and that delay.

    The block is one of an `informed` scene. Its column m has the covariance Σₘ = I + gₘ·Σₖ γₖ·sₖ·sₖᴴ, over the
    active devices k. With q = sᴴΣₘ⁻¹s and v = sᴴΣₘ⁻¹yₘ, both taken without the device under test, and its SNR
    x = gₘγq, the ratio is the sum over the columns of (|v|²/q)·x/(1 + x) - ln(1 + x).
    """
    cell, active = scene.cell, truth.devices
    columns, gains = _independent_columns(scene, block)
    power = 10 ** (scene.levels_db / 10)
    shifts = [np.pad(cell.preambles, ((0, 0), (d, cell.max_delay - d))) for d in range(cell.max_delay + 1)]
    atoms = np.stack(shifts, axis=1)
    sent = atoms[active, truth.delays]

    # Every Σₘ is diagonal in the eigenvectors of the devices' covariance.
    values, vectors = np.linalg.eigh((sent.T * power[active]) @ sent.conj())
    inverses = 1 / (1 + np.outer(values.clip(0), gains))
    rotated = (atoms.reshape(-1, cell.block_length).conj() @ vectors).reshape(atoms.shape)
    q, v = np.abs(rotated) ** 2 @ inverses, rotated @ (inverses * (vectors.conj().T @ columns))

    # Take each active device's own term out of Σₘ, by Sherman and Morrison's formula.
    c, own_power = (
        (rotated[active] * rotated[active, truth.delays, None].conj()) @ inverses,
        power[active, None] * gains,
    )
    weight = (own_power / (1 - own_power * q[active, truth.delays]))[:, None]
    q[active] += weight * np.abs(c) ** 2
    v[active] += weight * c * v[active, truth.delays, None]

    snr = power[:, None, None] * gains * q
    slopes, cost = snr / (1 + snr), np.log1p(snr).sum(axis=2)
    ratios = np.sum(slopes * np.abs(v) ** 2 / q, axis=2) - cost
    silent = np.setdiff1d(scene.held, active)
    tested = silent if len(silent) else active
    return ratios.max(axis=1) - _threshold(slopes[tested], cost[tested], cell.detector.ceiling), ratios.argmax(
        axis=1
    )


def _independent_columns(scene: Scene, block: Samples) -> tuple[Samples, Reals]:
    """The block's antennas, mixed so that each column fades on its own in noise of power 1; and each one's gain."""
    heard, noise = scene.frontend.amplitudes(scene.seed, scene.cell.antennas)
    correlation = linalg.toeplitz(scene.propagation.correlation ** np.arange(scene.cell.antennas))
    gains, mixing = np.linalg.eigh(correlation * np.outer(heard / noise, heard / noise))
    return block / (noise * scene.noise_power**0.5) @ mixing, gains.clip(0)


def _threshold(slopes: Reals, cost: Reals, false_alarm: float) -> float:
    """The ratio that a silent device reaches, at any of its delays, with this probability on average.

    Its |v|²/q are independent exponentials, and their weighted sum is taken to follow the shifted gamma law with
    the same three moments. That is exact where the antennas are alike.
    """
    first, second, third = (np.sum(slopes**order, axis=2) for order in (1, 2, 3))
    scale = third / second
    shape = second / scale**2
    least = first - shape * scale - cost

    def excess(threshold: float) -> float:
        tails = special.gammaincc(shape, np.maximum(threshold - least, 0) / scale)
        return float(tails.sum(axis=1).mean()) - false_alarm

    return float(optimize.brentq(excess, least.min(), 10 - np.log(false_alarm / cost.shape[1]), xtol=1e-6))
