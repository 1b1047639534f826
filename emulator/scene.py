"""What the devices send in one block, and what the antennas hear of it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.errors import UserError

Samples = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Truth:
    """The active devices of a block, in ascending order."""

    devices: NDArray[np.int64]
    delays: NDArray[np.int64]
    snr_db: NDArray[np.float64]


@dataclass(frozen=True)
class Scene:
    """A cell in use, as the paper has it: devices at the cell edge, with uniform delays and Rayleigh fading."""

    cell: Cell
    active: int
    seed: int

    def __post_init__(self) -> None:
        if not 0 <= self.active <= self.cell.devices:
            raise UserError(f"--active must be from 0 to the cell's {self.cell.devices} devices, not {self.active}")

    def draw(self, number: int) -> tuple[Samples, Truth]:
        """Block `number`, (length + max_delay, antennas). It depends on the seed and the number alone."""
        cell = self.cell
        rng = np.random.default_rng([self.seed, number])
        devices = np.sort(rng.choice(cell.devices, self.active, replace=False))
        delays = rng.integers(cell.max_delay + 1, size=self.active)
        snr_db = np.full(self.active, cell.edge_snr_db)
        channels = gaussian(rng, self.active, cell.antennas) * 10 ** (snr_db[:, None] / 20)
        sent = np.zeros((cell.block_length, self.active), complex)
        sent[np.arange(cell.length) + delays[:, None], np.arange(self.active)[:, None]] = cell.preambles[devices]
        block = sent @ channels + gaussian(rng, cell.block_length, cell.antennas)
        return block * self.noise_power**0.5, Truth(devices, delays, snr_db)

    @property
    def noise_power(self) -> float:
        return self.cell.noise_power


def usual_load(cell: Cell) -> int:
    """The paper's load, 90, scaled to a cell: 45% of its devices, and at most 0.9 for each symbol."""
    return round(min(0.45 * cell.devices, 0.9 * cell.length))


def gaussian(rng: np.random.Generator, rows: int, columns: int) -> Samples:
    """Independent CN(0, 1) values."""
    return rng.normal(scale=0.5**0.5, size=(rows, 2 * columns)).view(np.complex128)
