"""Checking a block Y, and its sample covariance YYᴴ/M, which is held as a *factor* F with FFᴴ = YYᴴ/M."""

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Matrix
from receiver.cell import Cell
from receiver.errors import InvalidBlockError, UserError

_OVERSAMPLED = ": if it is oversampled, or holds several blocks, pass it through receiver.read(array, cell)"


def checked_block(block: ArrayLike, cell: Cell) -> Matrix:
    """A user's block in double precision, and without its mean if the cell says so."""
    shape = cell.block_rows, cell.antennas
    sent = "length + packet.symbols" if cell.packet else "length"
    rows = "repetitions × length" if cell.cycle.cyclic else f"{sent} + max_delay"
    if (fine := cell.radio.rows_per_symbol) > 1:
        rows = f"{fine} rows a symbol × ({rows})"
    given = _checked(block, shape, f"a block must be ({rows}, antennas)", _OVERSAMPLED)
    if given.dtype.kind != "c":
        raise UserError(f"a block must be complex IQ samples, not real-valued {given.dtype}")
    samples = np.array(given, np.complex128, order="C")
    return _beside_dc(samples - samples.mean(axis=0), samples) if cell.radio.remove_dc else samples


def block_factor(samples: Matrix) -> Matrix:
    """F of a checked block, with no more columns than rows. With few antennas it is the block itself, scaled."""
    rows, antennas = samples.shape
    factor: Matrix = samples * antennas**-0.5
    if antennas <= rows:
        return factor
    covariance = factor @ factor.conj().T
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return covariance_factor(covariance, rows)


def covariance_factor(covariance: ArrayLike, rows: int, remove_dc: bool = False) -> Matrix:
    """F of a sample covariance, with as many columns as its rank."""
    given = _checked(covariance, (rows, rows), "a covariance must be square, with a row for each symbol of a block")
    values, vectors = np.linalg.eigh(given.astype(np.complex128))
    if np.abs(given - given.conj().T).max() > 1e-4 * values[-1] or values[0] < -1e-4 * values[-1]:
        raise UserError("a covariance must be Hermitian and positive semidefinite: use Y @ Y.conj().T / M")
    # The most negative eigenvalue shows how large rounding made those that should be 0.
    kept = values > max(-2 * values[0], 1e-15 * values[-1])
    factor: Matrix = vectors[:, kept] * np.sqrt(values[kept])
    return _beside_dc(factor - factor.mean(axis=0), factor) if remove_dc else factor


def _beside_dc(rest: Matrix, whole: Matrix) -> Matrix:
    if np.vdot(rest, rest).real < 1e-24 * np.vdot(whole, whole).real:
        raise InvalidBlockError("the samples are constant: there is no signal beside the DC, not even noise")
    return rest


def _checked(values: ArrayLike, shape: tuple[int, int], rule: str, if_longer: str = "") -> Matrix:
    array = np.asarray(values)
    if array.shape != shape:
        is_longer = array.shape[1:] == shape[1:] and len(array) > 1.1 * shape[0]
        hint = ": transpose it" if array.shape == shape[::-1] else if_longer * is_longer
        raise UserError(f"{rule} = {shape}, not {array.shape}{hint}")
    if array.dtype.kind not in "iufc":
        raise UserError(f"samples must be complex numbers, not {array.dtype}")
    peak = float(np.abs(array).max())
    if not peak < 1e100:  # beyond it, powers would overflow
        raise InvalidBlockError("the samples hold NaN or infinity, or values above 1e100")
    if peak < 1e-100:
        raise InvalidBlockError("the samples are all zero: there is no signal, not even noise")
    return array
