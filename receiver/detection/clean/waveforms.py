"""Interference in time. A tone or an impulse is one waveform, which is projected out and costs one row.

Coloured noise and a long burst raise a whole stretch of frequencies or of rows, whose powers a method then fits.
"""

import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell, pulse
from receiver.detection.model.residual import Extent, Residual

CHANCE = 1e-4  # that a test finds interference in a clean block
_MOST_PEAKS = 6  # in one look
_STRETCH = 12  # times fewer rows than a block, over which levels are averaged
_MOST_FITTED = 512  # rows, beyond which a stretch would be too many waveforms

Family = Literal["tone", "impulse"]
Solve = Callable[[Matrix], Matrix]


class Peak(NamedTuple):
    family: Family
    at: float  # cycles a symbol, or the row
    waveform: Matrix  # of unit energy
    energy: float  # at each antenna, over the noise in Σ


def profiles(w: Matrix) -> dict[Family, Reals]:
    """‖aᴴW‖² of a tone at about each half of a cycle a block, and of an impulse in each row."""
    rows, w = len(w), w.astype(np.complex64, copy=False)
    size = 2 * rows if rows <= _MOST_FITTED else fft.next_fast_len(2 * rows, real=True)
    by_frequency, by_row = (
        np.ascontiguousarray(fft.fft(w, size, axis=0)).view(np.float32),
        np.ascontiguousarray(w).view(np.float32),
    )
    tones = np.einsum("fm,fm->f", by_frequency, by_frequency) / rows
    return {"tone": tones, "impulse": np.einsum("rm,rm->r", by_row, by_row)}


def peaks(cell: Cell, residual: Residual, solve: Solve, levels: dict[Family, Reals]) -> list[Peak]:
    """The tones and impulses that stand out, strongest first. `levels` are W's profiles."""
    w, trace, rows = residual.w, residual.trace, len(residual.w)
    height = Extent(4 * rows).height(CHANCE, residual.antennas, residual.excess)
    found: list[Peak] = []
    # A repeated waveform that is left over is a comb of lines, which are no tones: they set the residual's mean.
    comb = max(residual.mean * trace / max(float(levels["impulse"].sum()), 1e-30), 1) if residual.share < 1 else 1
    taken = np.zeros((rows, 0), complex)  # T, such that Σ⁻¹ has become Σ⁻¹ - TTᴴ

    def weigh(waveforms: Matrix) -> tuple[Reals, Reals, Matrix]:
        """The ratio r and the q of each column, and Σ⁻¹ times it."""
        solved = solve(waveforms) - taken @ (taken.conj().T @ waveforms)
        q = np.maximum((waveforms.conj() * solved).real.sum(axis=0), 1e-3 * trace / rows)
        return (np.abs(waveforms.conj().T @ w) ** 2).sum(axis=1) / q, q, solved

    while len(found) < _MOST_PEAKS and trace > 1:
        mean = comb * float(levels["impulse"].sum()) / trace
        for family, at in _suspects(levels, height):
            if weigh(_waveforms(cell, family, np.array([at])))[0][0] > 0.8 * height * mean:
                break
        else:
            break
        for width in _widths(cell, family):
            around = at + width * np.linspace(-1, 1, 9)
            at = _vertex(around, weigh(_waveforms(cell, family, around))[0])
        (ratio,), (q,), solved = weigh(waveform := _waveforms(cell, family, np.array([at])))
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
        top, reach = int(level.argmax()), max(len(level) // _STRETCH, 4)
        if level[top] > 0.8 * height * mean:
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
        return [width / cell.block_rows for width in (0.4, 0.04)]
    return [] if cell.radio.samples_per_symbol == 1 else [0.8, 0.08]


def _vertex(x: Reals, y: Reals) -> float:
    """Of the parabola through the highest point and its neighbours."""
    i = min(max(int(y.argmax()), 1), len(y) - 2)
    bend = 2 * y[i] - y[i - 1] - y[i + 1]
    return float(x[i] + (x[1] - x[0]) * np.clip((y[i + 1] - y[i - 1]) / (2 * bend), -1, 1) if bend > 0 else x[i])


class Stretch(NamedTuple):
    family: Family
    waveforms: Matrix  # (waveforms, rows), orthonormal
    energy: float  # at each antenna, over the noise in Σ


def raised_stretch(cell: Cell, residual: Residual, solve: Solve, levels: dict[Family, Reals]) -> Stretch | None:
    """The frequencies, or else the rows, at which what is left over is far above its lower quartile."""
    rows = len(residual.w)
    width = rows // _STRETCH | 1
    if width <= 4 or rows > _MOST_FITTED:
        return None
    deviation = math.sqrt((1 + residual.excess) / (residual.antennas * width))  # of an average, in natural logs

    def over_floor(level: Reals) -> Reals | None:
        sums = np.concatenate([level[-width:], level, level[:width]]).cumsum()
        smooth = sums[width + width // 2 :][:rows] - sums[width // 2 :][:rows]
        smooth /= max(np.partition(smooth, rows // 4)[rows // 4], 1e-30)
        return smooth if smooth.max() > 1.5 * math.exp(3.5 * deviation) else None

    for family, fine in levels.items():
        level = fine[:: len(fine) // rows]
        if over_floor(np.minimum(level, 2 * level.sum() / rows)) is None:
            continue
        # Again with each one's own q: few devices reach a block's ends, so more is left over there.
        waveforms = _waveforms(cell, family, np.arange(rows) / rows) if family == "tone" else np.eye(rows) + 0j
        q = (waveforms.conj() * solve(waveforms)).real.sum(axis=0).clip(0.05 * residual.mean_inverse)
        if (smooth := over_floor(ratio := level / q)) is not None:
            is_raised = smooth > 1.2 + deviation
            energy = ((ratio - np.median(ratio[~is_raised])) / q.clip(residual.mean_inverse))[is_raised].sum()
            return Stretch(family, waveforms.T[is_raised], float(energy))
    return None
