"""The objective f = ln|Σ| + tr(Σ⁻¹Σ̃) along one atom s, with q = sᴴΣ⁻¹s and p = sᴴΣ⁻¹Σ̃Σ⁻¹s."""

import math

from receiver.detection.kernels.jit import inline


@inline
def best_step(q: float, p: float, power: float) -> float:
    """The change of an atom's power that lowers f most: the paper's η = max((p - q)/q², -γ)."""
    return max((p - q) / (q * q), -power)


@inline
def gain(q: float, p: float, change: float) -> float:
    """How far f falls when an atom's power changes by η: ηp/(1 + ηq) - ln(1 + ηq)."""
    return change * p / growth(q, change) - math.log(growth(q, change))


@inline
def growth(q: float, change: float) -> float:
    """1 + ηq, the factor by which |Σ| grows. It is positive, but for rounding beside a very strong device."""
    return max(1 + change * q, 1e-14)


@inline
def slack(q: float, power: float, energy: float) -> float:
    """1 - γq: an atom's q over its q with the atom out of Σ. Rounding cannot take it below its true least."""
    return max(1 - power * q, 1 / (1 + power * energy))
