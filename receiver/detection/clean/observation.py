"""An observation: a block whose antennas are alike, and what is known of it beside its devices."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell
from receiver.detection.clean import antennas
from receiver.detection.clean.block import block_factor, checked_block, covariance_factor
from receiver.detection.model.residual import Residual

_TAIL_ROWS = 3  # at each end of a block, which the pulses of its neighbours reach


class Observation(NamedTuple):
    """All in the stream's units. The *background* is a set of waveforms of unit energy that are no device's."""

    block: Matrix | None  # (rows, the cell's antennas), as it came. None if only its covariance was given
    samples: Matrix  # (rows, antennas that remain), cleaned
    factor: Matrix  # F, with FFᴴ the covariance of `samples`
    gains: Reals | None  # each antenna's power gain, which was divided out. 0 where it is dead; None if all are 1
    removed: Matrix  # (waveforms, rows): the background that was projected out of the samples, orthonormal
    fitted: Matrix  # (waveforms, rows): the background that is left in, for a method to fit its powers

    @property
    def antennas(self) -> int:
        return int(self.samples.shape[1])

    @property
    def energy(self) -> float:
        """Of one antenna's samples, on average."""
        return float(np.vdot(self.factor, self.factor).real)


def observe(block: ArrayLike, cell: Cell, gains: Reals | None = None) -> Observation:
    """Clean a block as far as needs no fit. `gains` is what earlier blocks said of the antennas."""
    checked = checked_block(block, cell)
    return _balanced(checked, antennas.usable(checked, gains), *_background(cell))


def observe_covariance(covariance: ArrayLike, cell: Cell) -> Observation:
    """Its `samples` are one of the many blocks that have this covariance."""
    factor = covariance_factor(covariance, cell.block_length, cell.radio.remove_dc)
    samples = np.zeros((cell.block_length, cell.antennas), complex)
    samples[:, : factor.shape[1]] = factor[:, -cell.antennas :] * cell.antennas**0.5
    return Observation(None, samples, factor, None, *_background(cell))


def revise(observation: Observation, residual: Residual) -> Observation | None:
    """Clean further by what a fit has left over. None if that shows nothing more to mend."""
    if observation.block is None or not antennas.are_unequal(observation.samples, observation.factor, residual):
        return None
    return _balanced(
        observation.block, better_gains(observation, residual), observation.removed, observation.fitted
    )


def better_gains(observation: Observation, residual: Residual) -> Reals:
    """The gains that would leave every antenna the same noise. Their median is 1."""
    return antennas.refined(observation.gains, antennas.residues(observation.samples, observation.factor, residual))


def _balanced(block: Matrix, gains: Reals | None, removed: Matrix, fitted: Matrix) -> Observation:
    samples = block if gains is None else block[:, gains > 0] / np.sqrt(gains[gains > 0])
    return Observation(block, samples, block_factor(samples), gains, removed, fitted)


def _background(cell: Cell) -> tuple[Matrix, Matrix]:
    """What every block of a cell has: DC, which is removed, and the tails of its neighbours, which are fitted."""
    rows, count = cell.block_length, min(_TAIL_ROWS, cell.length // 8) * cell.radio.fractional_delay
    tails = np.zeros((2 * count, rows), complex)
    tails[np.arange(2 * count), np.arange(-count, count)] = 1
    return np.full((int(cell.radio.remove_dc), rows), rows**-0.5, complex), tails
