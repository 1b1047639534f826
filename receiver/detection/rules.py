"""The rules that declare a device. Each gives a margin for every device, which is declared from 0 up.

docs/false-alarms.md derives the ceiling's line, and says how its coefficients were fitted and checked.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from receiver.detection.bayes import MAX_ITERATIONS
from receiver.detection.kernels.algebra import Matrix, Reals
from receiver.detection.null import Null, correlation
from receiver.detection.problem import Fit

_CROWDED_STRETCH = 0.55  # beyond this ln(stretch), blocks differ too much for one line to fit them all
_UNDECIDED_SHARE = 0.45  # devices for each row that may lie between plainly silent and plainly active
_DOUBTFUL_SHARE = 0.2  # the same for Σ p·(1 - p), where devices have probabilities
_LOAD_PER_ANTENNA = 0.2  # devices for each row, beyond which a descent can end in a wrong minimum that looks clean
_FOREIGN_EXCESS = 0.8  # what the fit leaves over is then too alike at the antennas to be their noise
_UNHEARD_EXCESS = 10.0  # the same times the rows, where no device is declared and so none is fitted badly
_SEARCHED_SHARE, _SEARCHED_STRETCH = 0.13, 0.9  # as _UNDECIDED_SHARE and _CROWDED_STRETCH, off the grid
_FAR_FEWER = 1e-3  # of the false alarms, taken where that costs no misses


class Verdict(NamedTuple):
    margins: Reals
    saturated: bool
    foreign: bool


def power_margins(power: Reals, threshold: float) -> Reals:
    """The paper's rule: ln(γ/threshold). A device with no power is never declared."""
    with np.errstate(divide="ignore"):
        margins: Reals = np.log(power) - math.log(max(threshold, 1e-300))
    return margins


def fitted_line(null: Null, false_alarm: float) -> float:
    """`null.line` for a device that had its part in the fit: the others made room for it, which raised its r."""
    return 1 + max(null.line(false_alarm) - 1, 1e-3) / math.pow(min(null.mean, 1), 0.8)


def ceiling(fit: Fit, factor: Matrix, null: Null, nominal: Reals, false_alarm: float) -> Verdict:
    """ln(r/line), for the line that a silent device reaches with probability `false_alarm` at most."""
    ratio = np.where(fit.power > 0, fit.ratio, 0.0)
    base, centre, stretch, saturated = (_after_search if null.spans else _on_grid)(
        fit, ratio, factor, null, false_alarm
    )
    line, strict = (centre + (base(rate) - centre) * stretch for rate in (false_alarm, false_alarm * _FAR_FEWER))

    # A device at half its nominal power has r = (1 + γq/2)·Gamma(M)/M, with q = (r - 1)/γ as it was fitted.
    # The line may rise to where such a device falls short once in 100,000 blocks (Wilson and Hilferty's quantile).
    low = max(1 - 1 / (9 * null.antennas) - 4.265 / math.sqrt(9 * null.antennas), 0) ** 3
    with np.errstate(divide="ignore", invalid="ignore"):
        safe = low * (1 + nominal / 2 * (ratio - 1) / fit.power)
        margins = np.log(ratio / np.fmin(np.fmax(safe, line), strict))
    alike = min(_FOREIGN_EXCESS, 0.3 * null.antennas) if margins.max() >= 0 else _UNHEARD_EXCESS / len(factor)
    return Verdict(margins, saturated, null.excess > alike)


# The line of a rate in an uncrowded block, the r from which it is stretched, the stretch, and saturation.
_Line = tuple[Callable[[float], float], float, float, bool]


def _after_search(fit: Fit, ratio: Reals, factor: Matrix, null: Null, false_alarm: float) -> _Line:
    """A search passes the part of a crowd that it cannot resolve off as noise, and leaves some of it undecided."""
    rows, root = len(factor), math.sqrt(null.antennas)
    load, plain = (float(np.count_nonzero(ratio > null.line(rate))) / rows for rate in (0.03, 1e-6))
    undecided = max(load - plain - 0.03 * max(len(ratio) / rows - 2, 0), 0)
    alike = math.log1p(correlation(fit.x, factor, null.antennas))
    crowding = (9.2 * load / root + 26 * alike + 5 * undecided) / null.antennas + 5.3 * undecided / root
    stretch = math.exp(min(crowding * max(1 + 0.25 * math.log10(1e-3 / false_alarm), 0.75), 20))
    saturated = undecided > _SEARCHED_SHARE + 2 / rows or (crowding > _SEARCHED_STRETCH and load > 0.3)
    if fit.probability is None:
        return lambda rate: fitted_line(null, rate), 1.0, stretch, saturated
    return null.line, null.mean, stretch, saturated


def _on_grid(fit: Fit, ratio: Reals, factor: Matrix, null: Null, false_alarm: float) -> _Line:
    base, centre, crowding = (_likelihood_law if fit.probability is None else _cavity_law)(fit, ratio, factor, null)
    saturated = _is_saturated(fit, ratio, base, crowding, len(factor), null.antennas)
    stretch = math.exp(min(max(crowding, 0) + 2 * min(max(crowding - _CROWDED_STRETCH, 0), 0.5), 20))
    # With few antennas the far tail is heavier than a stretch makes it, most where the fit may have gone astray.
    astray = (1.0 if saturated else 0.15) if fit.probability is None else fit.sweeps / MAX_ITERATIONS
    heaviness = 0.7 * astray / null.antennas
    return base, centre, stretch * math.pow(max(1e-3 / false_alarm, 1), heaviness), saturated


def _is_saturated(
    fit: Fit, ratio: Reals, base: Callable[[float], float], crowding: float, rows: int, antennas: int
) -> bool:
    likely = np.count_nonzero(ratio > base(0.03)) - 0.03 * len(ratio)
    undecided = float(likely - np.count_nonzero(ratio > base(1e-6)))
    if fit.probability is not None:
        if fit.sweeps == MAX_ITERATIONS:
            return True
        undecided = max(undecided, float(fit.probability[ratio < base(1e-3)].sum()))
    elif likely > _LOAD_PER_ANTENNA * antennas * rows:
        return True
    return bool(undecided > _UNDECIDED_SHARE * rows or (crowding > _CROWDED_STRETCH and likely > 0.3 * rows))


# As a _Line's first two, and ln(stretch).
_Law = tuple[Callable[[float], float], float, float]


def _likelihood_law(fit: Fit, ratio: Reals, factor: Matrix, null: Null) -> _Law:
    """In a crowd, silent devices stand in for active ones that the fit has not resolved."""
    soaked = -math.log(min(null.mean, 1))
    leak = math.log1p(fit.power[ratio < fitted_line(null, 1e-3)].sum())
    alike = math.log1p(correlation(fit.x, factor, null.antennas))
    crowding = (0.47 + 1.26 * leak + 2.8 * alike) / math.sqrt(null.antennas)
    crowding += 1.71 * soaked**2 * leak - 0.78 * soaked + 0.02
    return lambda rate: fitted_line(null, rate), 1.0, crowding


def _cavity_law(fit: Fit, ratio: Reals, factor: Matrix, null: Null) -> _Law:
    """A cavity leaves its own device out, so it follows the null law for as long as the iteration settles well."""
    assert fit.probability is not None
    doubt = math.sqrt(max(float(fit.probability @ (1 - fit.probability)), 0) / len(factor))
    alike = math.log1p(correlation(fit.x, factor, null.antennas))
    crowding = (1.6 * alike - 0.35) / math.sqrt(null.antennas) + 2.6 * doubt / null.antennas
    crowding += 0.47 * fit.sweeps / MAX_ITERATIONS + 0.012
    if fit.sweeps == MAX_ITERATIONS or doubt**2 > _DOUBTFUL_SHARE:
        crowding = max(crowding, _CROWDED_STRETCH + 0.01)
    return null.line, null.mean, crowding
