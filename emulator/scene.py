"""What the devices send in one block, and what the antennas hear of it."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from emulator.propagation import Propagation, Samples, gaussian
from receiver.cell import Cell
from receiver.errors import UserError


@dataclass(frozen=True, eq=False)
class Truth:
    """The active devices of a block, in ascending order."""

    devices: NDArray[np.int64]
    delays: NDArray[np.int64]
    snr_db: NDArray[np.float64]


@dataclass(frozen=True)
class Scene:
    """A cell in use. With the default `propagation` it is the paper's: all at the edge, in Rayleigh fading."""

    cell: Cell
    active: int
    seed: int
    random_load: bool = False  # each device wakes on its own, `active` of them on average
    propagation: Propagation = field(default_factory=Propagation)

    def __post_init__(self) -> None:
        if not 0 <= self.active <= self.cell.devices:
            raise UserError(f"--active must be from 0 to the cell's {self.cell.devices} devices, not {self.active}")
        self.propagation.check(self.cell)

    def draw(self, number: int) -> tuple[Samples, Truth]:
        """Block `number`, (length + max_delay, antennas). It depends on the seed and the number alone."""
        cell = self.cell
        rng = np.random.default_rng([self.seed, number])
        count = rng.binomial(cell.devices, self.active / cell.devices) if self.random_load else self.active
        devices = np.sort(rng.choice(cell.devices, count, replace=False))
        delays = rng.integers(cell.max_delay + 1, size=count)
        snr_db = self.levels_db[devices]
        channels = self.propagation.fading(rng, count, cell.antennas) * 10 ** (snr_db[:, None] / 20)
        sent = np.zeros((cell.block_length, count), complex)
        sent[np.arange(cell.length) + delays[:, None], np.arange(count)[:, None]] = cell.preambles[devices]
        block = sent @ channels + gaussian(rng, cell.block_length, cell.antennas)
        return block * self.noise_power**0.5, Truth(devices, delays, snr_db)

    @cached_property
    def levels_db(self) -> NDArray[np.float64]:
        """Each device's mean SNR. Devices stay where they are."""
        return self.propagation.levels_db(np.random.default_rng([self.seed, 0, 3]), self.cell)

    @property
    def noise_power(self) -> float:
        """The cell's, or else the one at which an edge device has power 1, as in the paper."""
        return self.cell.noise_power or 1 / math.pow(10, self.cell.edge_snr_db / 10)


def usual_load(cell: Cell) -> int:
    """The paper's load, 90, scaled to a cell: 45% of its devices, and at most 0.9 for each symbol."""
    return round(min(0.45 * cell.devices, 0.9 * cell.length))
