"""From what a fit leaves of a block to every device's evidence."""

import math

import numpy as np

from receiver.arrays import Matrix
from receiver.detection.dictionary.interface import Screen
from receiver.detection.kernels.belief import DISTRUST, Belief, Records
from receiver.detection.kernels.roster import note_screen
from receiver.detection.kernels.survey import survey
from receiver.detection.methods.task import Task
from receiver.detection.model.residual import Residual

# The levels lie 3 dB apart, in units of the edge device's power. The highest stands for all above it too.
_MOST_UNDER = 8
_LEVELS = 2.0 ** np.arange(-_MOST_UNDER, 4)
# Where the block's own estimates start: the share of active devices at each level, and the load.
_SHARES = np.array([0.01] * 7 + [0.1, 0.35, 0.2, 0.1, 0.25])
_LOAD = 0.2
_FAINTEST = 2.0  # A level that adds fewer standard deviations to a device's ratio would only soak up the noise.


def screen(
    task: Task,
    source: Screen,
    roster: Records,
    residual: Residual,
    noise: float,
    taken: float = 0.0,
    inverse: Matrix | None = None,
) -> None:
    """Note each device's likeliest point in the roster. Fitted places have `taken` a share of the residual."""
    dictionary, told = task.dictionary, task.told
    ratios, points = source.best(residual, inverse, 1 + taken)
    cavities = (1 + taken) * noise / residual.mean_inverse / dictionary.energy
    note_screen(roster, ratios, points, dictionary.near, cavities, told.records)


def weigh(task: Task, roster: Records, null: Residual, noise: float, taken: float = 0.0) -> Belief:
    """Give each device of the roster its evidence, for a Σ with this noise in it."""
    dictionary, antennas = task.dictionary, null.antennas / (1 + null.excess)
    unit = min((task.noise_power or noise) / noise, 1.0)
    faintest = _FAINTEST * null.mean / (null.mean_inverse * dictionary.mean_energy * math.sqrt(antennas))
    edge = max(unit * 10 ** (task.cell.edge_snr_db / 10), faintest)
    under = min(
        max(math.floor(math.log2(edge / faintest)), 1), _MOST_UNDER
    )  # the levels under the edge's that count
    levels, shares = _LEVELS[_MOST_UNDER - under :], _SHARES[_MOST_UNDER - under :]
    belief = Belief(
        told=task.told.records,
        directions=task.told.directions,
        levels=edge * levels,
        chances=shares / shares.sum(),
        load=_LOAD,
        trust=1 - DISTRUST,
        antennas=antennas,
        noise=noise,
        unit=task.told.noise_power / noise if task.told.noise_power else unit,
        taken=taken,
        delays=float(dictionary.extent.delays),
        spans=dictionary.extent.spans,
        points=len(dictionary.points),
    )
    load, trust = survey(roster, null.mean, belief)
    return belief._replace(load=load, trust=trust)
