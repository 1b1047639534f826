"""Interference in time. A tone or an impulse is one waveform, which is projected out and costs one row."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell, pulse
from receiver.detection.clean.levels import CHANCE, Family, Weights
from receiver.detection.model.residual import Extent, Residual

_MOST_PEAKS = 6  # In one look. The devices are then fitted again, which may show the weaker ones to be theirs.
_NEIGHBOURS = 12  # A peak must stand out of the nearest one part in so many, on each side.
_OFF_PEAK = 0.8  # The share of its energy that a peak keeps halfway between two of a profile's points.
_FINER = 0.4, 0.04  # Of a cycle a block, the widths of the searches for a tone. An impulse's are twice as wide.

Solve = Callable[[Matrix], Matrix]


class Peak(NamedTuple):
    family: Family
    at: float  # cycles a symbol, or the row
    waveform: Matrix  # of unit energy before any weights
    energy: float  # at each antenna, over the noise in Σ


def profiles(w: Matrix) -> dict[Family, Reals]:
    """‖aᴴW‖² of a tone at about each half of a cycle a block, and of an impulse in each row."""
    rows, w = len(w), w.astype(np.complex64, copy=False)
    size = fft.next_fast_len(2 * rows)
    by_frequency, by_row = (
        np.ascontiguousarray(fft.fft(w, size, axis=0)).view(np.float32),
        np.ascontiguousarray(w).view(np.float32),
    )
    tones = np.einsum("fm,fm->f", by_frequency, by_frequency) / rows
    return {"tone": tones, "impulse": np.einsum("rm,rm->r", by_row, by_row)}


def peaks(
    cell: Cell, residual: Residual, solve: Solve, levels: dict[Family, Reals], weights: Weights | None
) -> list[Peak]:
    """The tones and impulses that stand out, strongest first. `levels` are W's profiles."""
    w, trace, rows = residual.w, residual.trace, len(residual.w)
    height = Extent(4 * rows).height(CHANCE, residual.antennas, residual.excess)
    found: list[Peak] = []
    # A repeated waveform that is left over is a comb of lines, which are no tones: they set the residual's mean.
    comb = max(residual.mean * trace / max(float(levels["impulse"].sum()), 1e-30), 1) if residual.share < 1 else 1
    taken = np.zeros((rows, 0), complex)  # T, such that Σ⁻¹ has become Σ⁻¹ - TTᴴ

    def seen(family: Family, at: Reals) -> Matrix:
        plain = _waveforms(cell, family, at)
        return plain if weights is None else weights.times(plain.T).T

    def weigh(waveforms: Matrix) -> tuple[Reals, Reals, Matrix]:
        """The ratio r and the q of each column, and Σ⁻¹ times it."""
        solved = solve(waveforms) - taken @ (taken.conj().T @ waveforms)
        q = np.maximum(
            (waveforms.conj() * solved).real.sum(axis=0), 1e-3 * trace / rows * (np.abs(waveforms) ** 2).sum(axis=0)
        )
        return (np.abs(waveforms.conj().T @ w) ** 2).sum(axis=1) / q, q, solved

    while len(found) < _MOST_PEAKS and trace > 1:
        mean = comb * float(levels["impulse"].sum()) / trace
        for family, at in _suspects(levels, height):
            if weigh(seen(family, np.array([at])))[0][0] > _OFF_PEAK * height * mean:
                break
        else:
            break
        for width in _widths(cell, family):
            around = at + width * np.linspace(-1, 1, 9)
            at = _vertex(around, weigh(seen(family, around))[0])
        (ratio,), (q,), solved = weigh(waveform := seen(family, np.array([at])))
        if ratio < height * mean:
            break
        found.append(Peak(family, at, waveform[:, 0], (ratio - mean * max(1 - ratio / (mean * rows), 0)) / q))
        w, taken = w - solved @ (waveform.conj().T @ w) / q, np.hstack([taken, solved / math.sqrt(q)])
        trace, levels = trace - float(np.vdot(solved, solved).real) / q, profiles(w)
    return found


def _suspects(levels: dict[Family, Reals], height: float) -> Iterator[tuple[Family, float]]:
    """The highest of each family, if it stands over the mean and, unlike a raised stretch, over its neighbours."""
    mean = levels["impulse"].mean()
    for family, level in sorted(levels.items(), key=lambda item: -item[1].max()):
        top, reach = int(level.argmax()), max(len(level) // _NEIGHBOURS, 4)
        if level[top] > _OFF_PEAK * height * mean:
            around = np.sort(level.take(np.arange(top - reach, top + reach + 1), mode="wrap"))
            if level[top] > height * around[reach]:
                yield family, (top / len(level) + 0.5) % 1 - 0.5 if family == "tone" else top


def _waveforms(cell: Cell, family: Family, at: Reals) -> Matrix:
    """As columns of unit energy. The matched filter gives an impulse the shape of its pulse."""
    rows = np.arange(cell.block_rows)[:, None]
    if family == "tone":
        return np.asarray(np.exp(2j * np.pi * at * rows) / math.sqrt(len(rows)))
    shaped = (
        np.sinc(rows - at)
        if cell.radio.samples_per_symbol == 1
        else pulse.root_raised_cosine(rows - at, cell.radio.filter_rolloff)
    )
    return np.asarray(shaped / np.linalg.norm(shaped, axis=0) + 0j)


def _widths(cell: Cell, family: Family) -> list[float]:
    """Of the ever finer searches for a peak's place."""
    if family == "tone":
        return [width / cell.block_rows for width in _FINER]
    return [] if cell.radio.samples_per_symbol == 1 else [2 * width for width in _FINER]


def _vertex(x: Reals, y: Reals) -> float:
    """Of the parabola through the highest point and its neighbours."""
    i = min(max(int(y.argmax()), 1), len(y) - 2)
    bend = 2 * y[i] - y[i - 1] - y[i + 1]
    return float(x[i] + (x[1] - x[0]) * np.clip((y[i + 1] - y[i - 1]) / (2 * bend), -1, 1) if bend > 0 else x[i])
