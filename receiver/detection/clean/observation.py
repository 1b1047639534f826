"""An observation: a block whose antennas are alike, and what is known of it beside its devices."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell
from receiver.detection.clean import antennas
from receiver.detection.clean.block import block_factor, checked_block, covariance_factor
from receiver.detection.clean.levels import Weights
from receiver.detection.model.residual import Residual

_TAIL_ROWS = 3  # at each end of a block, which the pulses of its neighbours reach
_TAIL_SPREADS = 4  # of the RMS delay spread, by which their echoes reach further


class Interferer(NamedTuple):
    kind: Literal["tone", "impulse", "direction", "coloured", "burst"]
    power: float  # at each antenna, in the stream's units: an impulse's in its one symbol, any other's on average
    at: float = math.nan  # a tone's cycles a symbol, or an impulse's row


class Observation(NamedTuple):
    """All in the stream's units. The *background* is a set of waveforms of unit energy that are no device's."""

    block: Matrix | None  # (rows, the cell's antennas), less any DC. None if only its covariance was given
    samples: Matrix  # (rows, antennas that remain), cleaned
    factor: Matrix  # F, with FFᴴ the covariance of `samples`
    removed: Matrix  # (waveforms, rows): the background that was projected out of the samples, orthonormal
    fitted: Matrix  # (waveforms, rows): the background that is left in, for a method to fit its powers
    gains: Reals | None = None  # each antenna's in power, which was divided out: 0 if it is dead. None if all are 1
    nulled: Matrix | None = None  # (directions, the cell's antennas): each one's conjugate channel, with the gains
    beams: Matrix | None = None  # (live antennas, those that remain): orthonormal, and blind to those directions
    interferers: tuple[Interferer, ...] = ()
    weights: Weights | None = None  # that the samples and the background carry, and that the atoms need too
    distortion: Matrix | None = (
        None  # like `block`: what strong devices sent beside their atoms, which is subtracted
    )
    cleanings: int = 0  # so far

    @property
    def antennas(self) -> int:
        return int(self.samples.shape[1])

    @property
    def energy(self) -> float:
        """Of one antenna's samples, on average."""
        return float(np.vdot(self.factor, self.factor).real)

    def at_antennas(self, values: Matrix) -> Matrix:
        """From a column for each antenna that remains, to one for each live antenna."""
        return values if self.beams is None else values @ self.beams.conj().T

    def from_cell(self, rows: Matrix) -> Matrix:
        """From a column for each of the cell's antennas, to one for each that remains."""
        if self.gains is not None:
            rows = rows[:, self.gains > 0] / np.sqrt(self.gains[self.gains > 0])
        return rows if self.beams is None else rows @ self.beams

    def to_cell(self, rows: Matrix) -> Matrix:
        """From a column for each of F's, to one for each of the cell's antennas, in the scale of the samples."""
        return self.with_gains(self.left_over(rows) * math.sqrt(self.antennas))

    def with_gains(self, live: Matrix) -> Matrix:
        """From a column for each live antenna, to one for each of the cell's."""
        if self.gains is None:
            return live
        whole = np.zeros((len(live), len(self.gains)), complex)
        whole[:, self.gains > 0] = live * np.sqrt(self.gains[self.gains > 0])
        return whole

    def left_over(self, w: Matrix) -> Matrix:
        """From W = Σ⁻¹F to the same for each live antenna's samples, (rows, live antennas)."""
        if self.factor.shape != self.samples.shape:  # the columns of F are then not antennas
            w = w @ np.linalg.lstsq(self.factor, self.samples / math.sqrt(self.antennas), rcond=1e-7)[0]
        return self.at_antennas(w)

    def residual_powers(self, residual: Residual) -> Reals:
        """‖Σ⁻¹y‖² of each live antenna's samples y: mostly its noise, and its share in a silent device's ratio."""
        if self.beams is None and self.antennas <= len(self.samples):
            return np.asarray(residual.gram.diagonal().real)
        kept = 1 if self.beams is None else (np.abs(self.beams) ** 2).sum(axis=1).clip(1e-3)
        return np.asarray((np.abs(self.left_over(residual.w)) ** 2).sum(axis=0) / kept, np.float64)

    def weighted(self, weights: Weights) -> "Observation":
        """With these weights in the place of any earlier ones."""
        old = self.weights or Weights.even(len(self.samples))
        removed, fitted = (weights.times(old.undone(each)) for each in (self.removed, self.fitted))
        return self._replace(removed=np.linalg.qr(removed.T)[0].T, fitted=fitted, weights=weights)

    def taken_out(self, noise_power: float) -> list[Interferer]:
        """The interferers, and the background that was weighted down to this noise power."""
        if not self.weights:
            return list(self.interferers)
        coloured, burst = (noise_power * float(np.mean(each**-2 - 1)) for each in self.weights)
        raised = Interferer("coloured", coloured), Interferer("burst", burst)
        return [*(each for each in raised if each.power), *self.interferers]

    def cleaned(self) -> "Observation":
        """With `samples`, `factor` and `beams` made anew from the block and from all that is known of it."""
        assert self.block is not None
        samples, nulled, beams = self.block, self.nulled, None
        if self.distortion is not None:
            samples = samples - self.distortion
        if self.weights:
            samples = self.weights.times(samples.T).T.copy()
        if self.gains is not None:
            is_live = self.gains > 0
            scale = self.gains[is_live] ** -0.5
            samples, nulled = samples[:, is_live] * scale, None if nulled is None else nulled[:, is_live] * scale
        if nulled is not None:
            beams = np.linalg.qr(nulled.T, "complete")[0][:, len(nulled) :]
            samples = samples @ beams
        if self.interferers or self.weights:
            samples = samples - self.removed.T @ (self.removed.conj() @ samples)
        return self._replace(
            samples=samples, factor=block_factor(samples), beams=beams, cleanings=self.cleanings + 1
        )


def observe(block: ArrayLike, cell: Cell, gains: Reals | None = None) -> Observation:
    """Clean a block as far as needs no fit. `gains` is what earlier blocks said of the antennas."""
    checked = checked_block(block, cell)
    return Observation(checked, checked, checked, *_background(cell), antennas.usable(checked, gains)).cleaned()


def observe_covariance(covariance: ArrayLike, cell: Cell) -> Observation:
    """Its `samples` are one of the many blocks that have this covariance, or as much of it as M antennas can."""
    factor = covariance_factor(covariance, cell.block_rows, cell.radio.remove_dc)
    samples = np.zeros((cell.block_rows, cell.antennas), complex)
    samples[:, : factor.shape[1]] = factor[:, -cell.antennas :] * cell.antennas**0.5
    return Observation(None, samples, factor, *_background(cell))


def _background(cell: Cell) -> tuple[Matrix, Matrix]:
    """What every block of a cell has: DC, which is removed, and the rows that others reach, which are fitted."""
    rows, reach = cell.block_rows, _TAIL_ROWS + round(_TAIL_SPREADS * cell.radio.delay_spread)
    count = min(reach, cell.length // 8) * (cell.radio.fractional_delay and not cell.cycle.cyclic)
    fine = cell.radio.rows_per_symbol
    ends = np.arange(fine * (-count - cell.shared_rows), fine * count)
    tails = np.zeros((len(ends), rows), complex)
    tails[np.arange(len(ends)), ends] = 1
    return np.full((int(cell.radio.remove_dc), rows), rows**-0.5, complex), tails
