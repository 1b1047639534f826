"""The compressed-sensing baseline: a reconstruction of Liu and Liu's group LASSO (arXiv:2010.09979).

It minimises ½‖Y - AX‖² + ρ·Σ‖x‖ over the rows x of X, one for each atom. The paper gives neither ρ nor the
threshold, so `tune` picks both in the baseline's favour.
"""

import math
from collections.abc import Sequence

import numpy as np

from emulator.propagation import Samples
from emulator.scene import Truth
from receiver.cell import Cell
from receiver.detection.kernels.algebra import Integers, Matrix, Reals, add_row, energy, matrix, product
from receiver.detection.kernels.jit import kernel
from receiver.detection.problem import Atoms

# ρ in units of √(L·M)·σ, which is how large ‖z‖ is for noise alone.
_PENALTIES = 2 ** np.arange(4.0, -2.6, -0.5)


def powers(cell: Cell, block: Samples, penalty: float) -> tuple[Reals, Integers]:
    """Each device's strongest row power ‖x‖²/M, over the noise power, and that row's delay."""
    atoms = Atoms(cell.preambles, cell.max_delay)
    rho = penalty * math.sqrt(cell.length * cell.antennas)
    rows = solve(atoms.double.atoms, atoms.energy, np.ascontiguousarray(block), rho)
    power = np.mean(np.abs(rows) ** 2, axis=1).reshape(cell.devices, -1)
    return power.max(axis=1), power.argmax(axis=1)


def tune(trials: Sequence[tuple[Cell, Samples, Truth]]) -> tuple[float, float]:
    """The penalty and the threshold that give the least miss rate plus false-alarm rate on these blocks."""
    best = (math.inf, 1.0, 1.0)
    for penalty in _PENALTIES:
        right, silent = [], []
        for cell, block, truth in trials:
            power, delay = powers(cell, block, penalty)
            right.append(power[truth.devices] * (delay[truth.devices] == truth.delays))
            silent.append(np.delete(power, truth.devices))
        hits, phantoms = np.sort(np.concatenate(right)), np.sort(np.concatenate(silent))
        thresholds = np.geomspace(1e-7, 1, 281) * 10 ** (trials[0][0].edge_snr_db / 10)
        cost = np.searchsorted(hits, thresholds) / max(len(hits), 1)
        cost = cost + (len(phantoms) - np.searchsorted(phantoms, thresholds)) / max(len(phantoms), 1)
        equals = thresholds[cost == cost.min()]
        if cost.min() < best[0]:
            best = cost.min(), float(penalty), float(equals[len(equals) // 2])
        elif best[0] < 1 and penalty < best[1] / 1.9:  # two steps past the best, and small penalties are slow
            break
    return best[1:]


@kernel
def solve(atoms: Matrix, energies: Reals, block: Matrix, rho: float) -> Matrix:
    """X, row by row: x = max(0, 1 - ρ/‖z‖)·z/‖a‖², with z = aᴴ(residual + a·x)."""
    devices, delays, length = atoms.shape
    antennas = block.shape[1]
    residual, rows = matrix(length, antennas, block), matrix(devices * delays, antennas, block)
    z = matrix(delays, antennas, block)
    for i in range(length):
        for m in range(antennas):
            residual[i, m] = block[i, m]
    for _ in range(1000):
        moved = total = 0.0
        for n in range(devices):
            stale = True
            for d in range(delays):
                if stale:
                    product(atoms[n].T, residual, z, False)
                row = n * delays + d
                add_row(z, d, energies[n], rows, row)
                shrink = max(0.0, 1 - rho / math.sqrt(energy(z, d, 0))) / energies[n]
                stale = shrink > 0 or energy(rows, row, 0) > 0
                if stale:
                    for m in range(antennas):
                        z[d, m], rows[row, m] = rows[row, m] - shrink * z[d, m], shrink * z[d, m]
                    for i in range(length):
                        add_row(residual, i, atoms[n, d, i].conjugate(), z, d)
                    moved, total = moved + energy(z, d, 0), total + energy(rows, row, 0)
        if moved <= 1e-6 * total:
            break
    return rows
