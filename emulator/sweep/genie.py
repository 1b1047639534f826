"""The bound: a test for each device that is told its power, and the true state of every other device."""

import numpy as np
from scipy import optimize, special

from emulator.propagation import Samples
from emulator.scene import Truth
from receiver.cell import Cell
from receiver.detection.kernels.algebra import Integers, Reals
from receiver.detection.problem import Atoms


def margins(cell: Cell, block: Samples, truth: Truth, false_alarm: float) -> tuple[Reals, Integers]:
    """Each device's log-likelihood ratio at its best delay, less the line that gives `false_alarm`, and that delay.

    `block` is in units of the noise. A silent device is tested at its known level, or else the edge's.
    """
    atoms = np.ascontiguousarray(Atoms(cell.preambles, cell.max_delay).double.atoms)
    power = np.full((cell.devices, 1), 10 ** (cell.edge_snr_db / 10))
    if cell.levels_db is not None:
        power[:, 0] = 10 ** (cell.levels_db / 10)
    power[truth.devices, 0] = true_power = 10 ** (truth.snr_db / 10)
    sent = atoms[truth.devices, truth.delays]
    inverse = np.linalg.inv(np.eye(cell.block_length) + (sent.T * true_power) @ sent.conj())
    flat = atoms.reshape(-1, cell.block_length).conj() @ inverse
    responses, v = flat.reshape(atoms.shape), (flat @ block).reshape(*atoms.shape[:2], -1)
    q = np.einsum("ndr,ndr->nd", responses, atoms).real

    # Take each active device's own term out of Σ.
    c = np.einsum("kdr,kr->kd", responses[truth.devices], sent)
    weight = (true_power / (1 - true_power * q[truth.devices, truth.delays]))[:, None]
    q[truth.devices] += weight * np.abs(c) ** 2
    v[truth.devices] += (weight * c)[:, :, None] * v[truth.devices, truth.delays][:, None]

    # For a silent device x = ‖v‖²/q follows Gamma(M), so the line's false-alarm rate is known.
    x, slope, cost = (
        np.sum(np.abs(v) ** 2, axis=2) / q,
        1 - 1 / (1 + power * q),
        cell.antennas * np.log1p(power * q),
    )
    silent = np.setdiff1d(np.arange(cell.devices), truth.devices)
    tested = silent if len(silent) else truth.devices

    def excess(line: float) -> float:
        tails = special.gammaincc(cell.antennas, np.maximum(line + cost[tested], 0) / slope[tested])
        return float(tails.sum(axis=1).mean()) - false_alarm

    line = optimize.brentq(excess, -cost.max(), 10 - np.log(false_alarm / q.shape[1]), xtol=1e-3)
    ratios = slope * x - cost
    return ratios.max(axis=1) - line, ratios.argmax(axis=1)
