"""The cleaning that needs a fit: what the devices leave over shows interference, and unequal antennas."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell
from receiver.detection.clean import antennas
from receiver.detection.clean.directions import OwnPart, directions
from receiver.detection.clean.observation import Interferer, Observation
from receiver.detection.clean.waveforms import Family, Solve, Stretch, peaks, profiles, raised_stretch
from receiver.detection.model.residual import Residual

_ALIKE = 0.1  # the residual's excess, under which no direction can stand out
_WHITE = 0.05  # and under which no interferer does harm, where there are antennas enough to measure it
_LEAST_ROWS = 16  # under which a block is too short to tell interference from devices


class Leftover(NamedTuple):
    """Of a block, under the Σ of a fit."""

    residual: Residual
    solve: Solve  # multiplies columns by Σ⁻¹
    noise: float  # the noise power in Σ


def revise(cell: Cell, seen: Observation, left: Leftover, own_part: OwnPart) -> Observation | None:
    """Clean further, by the cheapest cure that applies. None if there is nothing more to mend."""
    residual, rows = left.residual, len(seen.samples)
    if seen.block is None or residual.mean < 0.05:  # a block with next to no noise shows only its fading
        return None
    cleaner = stretch = None
    if _LEAST_ROWS <= rows > 3 * len(seen.removed) and not _is_white(residual):
        levels = profiles(residual.w)
        if not (cleaner := _without_peaks(cell, seen, left, levels)):
            is_new = not {"coloured", "burst"} & {each.kind for each in seen.interferers}
            stretch = raised_stretch(cell, residual, left.solve, levels) if is_new else None
            is_cheap = stretch and len(stretch.waveforms) * seen.antennas < rows  # it costs less than an antenna
            cleaner = None if is_cheap else _nulling(seen, left, own_part)
    if cleaner := cleaner or _balancing(seen, residual) or _fitting(seen, stretch, left.noise):
        cleaner = cleaner.cleaned()
    return cleaner if cleaner and cleaner.energy > 1e-20 * seen.energy else None  # a block can hold nothing else


def better_gains(seen: Observation, residual: Residual) -> Reals:
    """The gains that would leave every antenna the same noise. Their median is 1."""
    return antennas.refined(seen.gains, seen.residual_powers(residual))


def _is_white(residual: Residual) -> bool:
    """Both across the antennas and from row to row. This quick test spares most clean blocks the full ones."""
    if residual.antennas < 8 or residual.excess >= _WHITE:
        return False
    w = residual.w
    chance = 3 * float(residual.gram.trace().real) / math.sqrt(residual.antennas * residual.free_rows)
    return all(abs(np.vdot(w[:-lag], w[lag:])) < chance for lag in (1, 2))


def _balancing(seen: Observation, residual: Residual) -> Observation | None:
    if antennas.may_be_unequal(seen.samples) and antennas.are_unequal(
        seen.residual_powers(residual), residual.free_rows
    ):
        return seen._replace(gains=better_gains(seen, residual))
    return None


def _without_peaks(
    cell: Cell, seen: Observation, left: Leftover, levels: dict[Family, Reals]
) -> Observation | None:
    if not (found := peaks(cell, left.residual, left.solve, levels)):
        return None
    rows = len(seen.samples)
    told = [Interferer(p.family, left.noise * p.energy / (rows if p.family == "tone" else 1), p.at) for p in found]
    return _removing(seen, [peak.waveform for peak in found], told)


def _fitting(seen: Observation, stretch: Stretch | None, noise: float) -> Observation | None:
    if stretch is None:
        return None
    told = Interferer(
        "coloured" if stretch.family == "tone" else "burst", noise * stretch.energy / len(seen.samples)
    )
    return seen._replace(
        fitted=np.concatenate([seen.fitted, stretch.waveforms]), interferers=(*seen.interferers, told)
    )


def _nulling(seen: Observation, left: Leftover, own_part: OwnPart) -> Observation | None:
    residual, _, noise = left
    if residual.excess < _ALIKE:
        return None
    samples, w = seen.at_antennas(seen.samples), seen.left_over(residual.w)
    span = np.eye(seen.antennas) if seen.beams is None else seen.at_antennas(seen.beams)
    if not (found := directions(w, samples, span, residual.free_rows, own_part)):
        return None
    weights = channels = np.array([each.weights for each in found])
    if seen.gains is not None:
        channels = np.zeros((len(found), len(seen.gains)), complex)
        channels[:, seen.gains > 0] = weights * np.sqrt(seen.gains[seen.gains > 0])
    nulled = channels if seen.nulled is None else np.concatenate([seen.nulled, channels])
    told = [Interferer("direction", noise * each.energy / residual.squares) for each in found]
    return _removing(seen._replace(nulled=nulled), list(weights @ samples.T), told)


def _removing(seen: Observation, waveforms: list[Matrix], found: Sequence[Interferer]) -> Observation:
    """What a tone or an impulse left beside its place is not told as another one."""
    told = list(seen.interferers)
    for new in found:
        near = 1.5 / len(seen.samples) if new.kind == "tone" else 1.5
        if not any(old.kind == new.kind and abs(old.at - new.at) < near for old in told):
            told.append(new)
    removed = np.linalg.qr(np.vstack([seen.removed, *waveforms]).T)[0].T
    return seen._replace(removed=removed, interferers=tuple(told))
