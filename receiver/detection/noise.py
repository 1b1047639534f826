"""The noise power, from the block itself.

Fitting it together with every γ drives it to 0, because the silent devices soak the noise up. So it is fitted
beside only the devices that stand out.
"""

import math
from typing import NamedTuple

import numpy as np

from receiver.detection.fast import fast_bcd
from receiver.detection.inverse import state
from receiver.detection.kernels.algebra import Matrix
from receiver.detection.null import Null
from receiver.detection.problem import Atoms, Fit
from receiver.detection.quiet import fit_few
from receiver.detection.rules import fitted_line

# Below this share of a block's energy, float64 cannot tell noise from none.
LEAST_NOISE = 1e-11

_ROUGH = 0.2  # the tolerance of the fits on the way
_MOST_PASSES = 10


class Refit(NamedTuple):
    """The noise power that a fit implies."""

    scale: float  # over the noise power that the fit was given
    deviation: float  # the standard deviation of ln(scale)


def representable(noise_power: float, factor: Matrix) -> float:
    """The nearest noise power that float64 can hold beside this block."""
    energy = float(np.vdot(factor, factor).real)
    return min(max(noise_power, LEAST_NOISE * energy), energy / LEAST_NOISE)


def refit(atoms: Atoms, factor: Matrix, fit: Fit, antennas: int) -> Refit:
    """One step of the noise power, beside only the devices that stand out."""
    # About the 3 likeliest silent devices stay in, so that few weak active ones drop out and pass for noise.
    line = fitted_line(Null.of(fit.x, antennas, atoms.delays), 3 / (atoms.devices + 20))
    gamma = fit._replace(power=fit.power * (fit.ratio > line)).gamma(atoms.delays)
    x = state(atoms.like(fit.x), np.ascontiguousarray(factor, fit.x.dtype), gamma)
    null = Null.of(x, antennas, atoms.delays)
    return Refit(max(null.noise_scale, 0.05), (antennas * null.squares) ** -0.5)


def estimate(atoms: Atoms, factor: Matrix, antennas: int, edge: float) -> tuple[float, Fit]:
    """The noise power in the units of `factor`, and a rough fit in units of that noise."""
    rows, total = len(factor), float(np.vdot(factor, factor).real)
    noise = total / rows
    fit, _ = fit_few(atoms, factor / math.sqrt(noise), antennas, 0.0)
    is_quiet = fit is not None
    if not is_quiet:
        # Start low, as if the cell were full of edge devices: too high a noise power hides the weak ones.
        noise /= 1 + edge * min(0.9 * rows, atoms.devices)
    for passes in range(_MOST_PASSES):
        scaled = factor / math.sqrt(noise)
        fit = fit if fit and is_quiet else fast_bcd(atoms, scaled, fit, _ROUGH)
        scale, deviation = refit(atoms, scaled, fit, antennas)
        scale = max(scale, LEAST_NOISE * total / noise)
        noise, fit = noise * scale, fit._replace(power=fit.power / scale)
        # Only a first large step up is followed: in a crowd, each hides more devices, which then pass for noise.
        if math.log(scale) > -max(deviation, 0.4 if is_quiet else 0.2) and (passes or scale < 1.5):
            break
        is_quiet = False
    assert fit is not None
    return noise, fit
