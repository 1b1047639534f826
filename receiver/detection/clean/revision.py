"""The cleaning that needs a fit: what the devices leave shows interference, distortion and unequal antennas."""

import math
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy import fft

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell
from receiver.detection.clean import antennas
from receiver.detection.clean.directions import Direction, directions
from receiver.detection.clean.levels import Family, Weights, stepped, stretch
from receiver.detection.clean.observation import Interferer, Observation
from receiver.detection.clean.waveforms import Solve, peaks, profiles
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Residual

ALIKE = 0.1  # The antennas' excess correlation under which no direction can stand out.
_WHITE = 0.05  # The same under which no tone or impulse does harm.
_MANY_ANTENNAS = 8  # With fewer, one block does not measure so small an excess.
_FEW_ANTENNAS = 2  # With so few, a distortion is first tried as impulses, which spares its direction.
_LEAST_ROWS = 16  # A shorter block cannot tell interference from devices.
_MOST_REMOVED = 1 / 3  # Of the rows. What needs more is no tone, impulse or path.
NOISELESS = 0.05  # A residual's mean under which it shows only the devices' fading.
_SEED = 2**61 - 1  # Of the made noise. With a seed that a user might choose, it could be one of the preambles.
_SAME_PEAK = 1.5  # Rows, or cycles a block, within which a second peak is what the first one left.


class Leftover(NamedTuple):
    """Of a block, under the Σ of a fit."""

    residual: Residual
    solve: Solve  # multiplies columns by Σ⁻¹
    noise: float  # the noise power in Σ
    is_crowded: bool  # the fit holds so many devices that those in doubt can fill a direction
    sure: Callable[[], tuple[Covariance, int]]  # Σ with only the sure devices, which come last, and their number
    holds_device: Callable[[], bool]  # whether a device that the fit has missed stands out of the residual


def revise(cell: Cell, seen: Observation, left: Leftover) -> Observation | None:
    """Clean further, by the cheapest cure that applies. None if there is nothing more to mend."""
    residual, rows = left.residual, len(seen.samples)
    if seen.block is None or residual.mean < NOISELESS:
        return None
    cleaner = weighted = None
    if rows >= _LEAST_ROWS and len(seen.removed) < _MOST_REMOVED * rows and not _is_white(residual):
        found, levels = _directions(seen, left), profiles(residual.w)
        if seen.antennas > _FEW_ANTENNAS:
            cleaner = _undistorted(seen, left, found)
        if not (cleaner := cleaner or _without_peaks(cell, seen, left, levels) or _undistorted(seen, left, found)):
            weighted = _levelled(seen, left, levels)
            is_cheap = weighted and weighted.weights and (1 - weighted.weights.mean(2)) * (seen.antennas - 1) < 1
            cleaner = None if is_cheap else _nulling(seen, left, found)
    if cleaner := cleaner or _balancing(seen, residual) or weighted:
        cleaner = cleaner.cleaned()
    return cleaner if cleaner and cleaner.energy > 1e-20 * seen.energy else None  # a block can hold nothing else


def better_gains(seen: Observation, residual: Residual) -> Reals:
    """The gains that would leave every antenna the same noise. Their median is 1."""
    return antennas.refined(seen.gains, seen.residual_powers(residual))


def _is_white(residual: Residual) -> bool:
    """Both across the antennas and from row to row. This quick test spares most clean blocks the full ones."""
    if residual.antennas < _MANY_ANTENNAS or residual.excess >= _WHITE:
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
    if not (found := peaks(cell, left.residual, left.solve, levels, seen.weights)):
        return None
    rows = len(seen.samples)
    told = [Interferer(p.family, left.noise * p.energy / (rows if p.family == "tone" else 1), p.at) for p in found]
    return _removing(seen, [peak.waveform for peak in found], told)


def _levelled(seen: Observation, left: Leftover, levels: dict[Family, Reals]) -> Observation | None:
    """With weights for the frequencies or the rows, whichever need them more. `levels` are W's profiles."""
    residual, rows = left.residual, len(seen.samples)
    shape = residual.antennas / (1 + residual.excess) * residual.free_rows / residual.rows
    old, choices = seen.weights or Weights.even(rows), []
    for family, level in levels.items():
        if not stretch(level, np.ones(len(level)), shape * rows / len(level)):
            continue
        # Again with each one's own q: few devices reach a block's ends, so more is left over there.
        covariance, _ = left.sure()
        parts = covariance.residual.w.T, covariance.taken()
        p, taken = ((np.abs(fft.fft(x, norm="ortho") if family == "tone" else x) ** 2).sum(axis=0) for x in parts)
        q = np.maximum(1 - taken, 1e-6)
        ratios = stepped(p, q, shape / q.mean())
        if weights := old.refined(family, ratios):
            choices.append((math.log(ratios.mean()) - np.log(ratios).mean(), weights))
    return seen.weighted(max(choices, key=lambda each: each[0])[1]) if choices else None


def _directions(seen: Observation, left: Leftover) -> list[Direction]:
    """Of what weights have left of the block, so that a source which they have dealt with is not nulled too."""
    if (residual := left.residual).excess < ALIKE:
        return []
    covariance, count = left.sure()
    channels = (covariance.channel / np.sqrt(covariance.cavity)[:, None])[len(covariance.cavity) - count :]
    w = seen.left_over(seen.weights.adjoint_times(residual.w.T).T if seen.weights else residual.w)
    span = np.eye(seen.antennas) if seen.beams is None else seen.at_antennas(seen.beams)
    return directions(w, seen.at_antennas(seen.samples), seen.left_over(channels), span, residual, left.is_crowded)


def _undistorted(seen: Observation, left: Leftover, found: list[Direction]) -> Observation | None:
    """What comes from a device's direction, beside the devices that stand out there, is taken out.

    A Wiener filter keeps the share that is noise. Made noise fills the rest, so that the null law still holds.
    """
    if not (found and found[0].is_own):
        return None
    (covariance, count), w = left.sure(), seen.left_over(left.residual.w)
    noise = np.random.default_rng([_SEED, seen.cleanings])
    excess = np.zeros(w.shape, complex)
    for weights, energy, _, hidden in (each for each in found if each.is_own):
        along = w @ weights
        share = min(energy / np.vdot(along, along).real, 1)
        made = noise.normal(size=(len(w), 2)) @ [1, 1j] * math.sqrt(share * (1 - share) / 2 / left.residual.squares)
        # The devices that are hidden there have absorbed some of it, and give that back.
        terms = len(covariance.power) - count + hidden
        absorbed = covariance.power[terms] * (seen.left_over(covariance.response[terms]) @ weights)
        taken = share * (along + absorbed @ covariance.atoms[terms]) - made * np.linalg.norm(along)
        excess += np.outer(taken, weights.conj()) * math.sqrt(left.noise * seen.antennas)
    excess = seen.with_gains(seen.weights.undone(excess.T).T if seen.weights else excess)
    return seen._replace(distortion=excess if seen.distortion is None else seen.distortion + excess)


def _nulling(seen: Observation, left: Leftover, found: list[Direction]) -> Observation | None:
    if not (found := list(takewhile(lambda each: not each.is_own, found))) or left.holds_device():
        return None
    residual, noise = left.residual, left.noise
    weights = np.array([each.weights for each in found])
    channels = seen.with_gains(weights)
    nulled = channels if seen.nulled is None else np.concatenate([seen.nulled, channels])
    told = [Interferer("direction", noise * each.energy / residual.squares) for each in found]
    return _removing(seen._replace(nulled=nulled), list(weights @ seen.left_over(residual.w).T), told)


def _removing(seen: Observation, waveforms: list[Matrix], found: Sequence[Interferer]) -> Observation:
    """What a tone or an impulse left beside its place is not told as another one."""
    told = list(seen.interferers)
    for new in found:
        near = _SAME_PEAK / (len(seen.samples) if new.kind == "tone" else 1)
        if not any(old.kind == new.kind and abs(old.at - new.at) < near for old in told):
            told.append(new)
    removed = np.linalg.qr(np.vstack([seen.removed, *waveforms]).T)[0].T
    return seen._replace(removed=removed, interferers=tuple(told))
