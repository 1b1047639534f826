"""What the devices send in one block, and what the antennas hear of it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.frontend import Frontend
from emulator.propagation import Propagation, Samples, gaussian
from emulator.waveform import TAIL, burst
from receiver.cell import Cell
from receiver.cell.tables import Radio
from receiver.errors import UserError
from receiver.framing import matched


@dataclass(frozen=True, eq=False)
class Truth:
    """The active devices of a block, in ascending order."""

    devices: NDArray[np.int64]
    delays: NDArray[Any]  # symbols
    snr_db: NDArray[np.float64]
    frequency_offsets_hz: NDArray[np.float64] | None = None
    channels: Samples | None = None  # (devices, antennas), in units of the noise's amplitude


@dataclass(frozen=True)
class Scene:
    """A cell in use. With the defaults it is the paper's: all at the edge, in Rayleigh fading, and an ideal radio.

    Devices use all the room that the cell's `[radio]` table gives them, in delay and in frequency.
    """

    cell: Cell
    active: int
    seed: int
    random_load: bool = False  # each device wakes on its own, `active` of them on average
    propagation: Propagation = field(default_factory=Propagation)
    frontend: Frontend = field(default_factory=Frontend)

    def __post_init__(self) -> None:
        if not 0 <= self.active <= self.cell.devices:
            raise UserError(f"--active must be from 0 to the cell's {self.cell.devices} devices, not {self.active}")
        self.propagation.check(self.cell)
        self.frontend.check(self.cell)

    def truth(self, number: int, retrying: frozenset[int] = frozenset()) -> Truth:
        """Who sends in block `number`, by the seed. Devices that are `retrying` take the places of others."""
        return self._truth(np.random.default_rng([self.seed, number]), retrying)

    def _truth(self, rng: np.random.Generator, retrying: frozenset[int] = frozenset()) -> Truth:
        cell, most_hz = self.cell, self.cell.radio.max_frequency_offset_hz
        count = rng.binomial(cell.devices, self.active / cell.devices) if self.random_load else self.active
        woken = [n for n in rng.choice(cell.devices, count, replace=False).tolist() if n not in retrying]
        count = max(count, len(retrying))
        devices = np.sort(np.array([*retrying, *woken][:count], np.int64))
        delays = (
            rng.uniform(0, cell.max_delay, count)
            if cell.radio.fractional_delay
            else rng.integers(cell.max_delay + 1, size=count)
        )
        snr_db = self.levels_db[devices]
        channels = self.propagation.fading(rng, count, cell.antennas) * 10 ** (snr_db[:, None] / 20)
        return Truth(devices, delays, snr_db, rng.uniform(-most_hz, most_hz, count) if most_hz else None, channels)

    def signal(self, truth: Truth, start: float) -> tuple[int, Samples]:
        """What the antennas hear, without noise, of a block that starts at this index; after its first index."""
        cell, frontend = self.cell, self.frontend
        assert truth.channels is not None
        hz = np.zeros(len(truth.devices)) if truth.frequency_offsets_hz is None else truth.frequency_offsets_hz
        frequencies = (hz + frontend.carrier_offset_hz) / cell.radio.symbol_rate
        first, sent = burst(cell, cell.preambles[truth.devices], truth.delays, frequencies, start, frontend.pace)
        return first, sent @ truth.channels

    def sampled(self, signal: Samples, rng: np.random.Generator) -> Samples:
        """What the radio delivers of a signal, in the stream's units."""
        noise = gaussian(rng, *signal.shape)
        return self.frontend.apply(signal, noise, self.cell, self.seed, self._mean_power) * math.sqrt(
            self.noise_power
        )

    def draw(self, number: int) -> tuple[Samples, Truth]:
        """Block `number` alone, as a receiver that keeps to the grid frames it: (length + max_delay, antennas)."""
        cell, rng = self.cell, np.random.default_rng([self.seed, number])
        truth, margin = self._truth(rng), matched.margin(cell)
        window = np.zeros((cell.block_samples + 2 * margin, cell.antennas), complex)
        add_overlap(window, 0, *self.signal(truth, margin))
        near = cell.period < (cell.block_length + 2 * TAIL) * cell.radio.samples_per_symbol
        if near and (margin or cell.radio.fractional_delay):  # the neighbours' pulses reach into it
            for step in (-1, 1) if number else (1,):
                add_overlap(window, 0, *self.signal(self.truth(number + step), margin + step * cell.period))
        return matched.symbols(cell, self.sampled(window, rng), margin, cell.block_length), truth

    @cached_property
    def _mean_power(self) -> float:
        """Of a sample in a block, over the noise."""
        return 1 + self.active * float(np.mean(10 ** (self.levels_db / 10))) / self.cell.radio.samples_per_symbol

    @cached_property
    def levels_db(self) -> NDArray[np.float64]:
        """Each device's mean SNR. Devices stay where they are."""
        return self.propagation.levels_db(np.random.default_rng([self.seed, 0, 3]), self.cell)

    @property
    def noise_power(self) -> float:
        """The cell's, or else the one at which an edge device has power 1, as in the paper."""
        return self.cell.noise_power or 1 / math.pow(10, self.cell.edge_snr_db / 10)


def add_overlap(samples: Samples, index: int, first: int, signal: Samples) -> None:
    """Add to `samples`, which start at `index`, what they share with `signal`, which starts at `first`."""
    start, stop = max(index, first), min(index + len(samples), first + len(signal))
    if start < stop:
        samples[start - index : stop - index] += signal[start - first : stop - first]


def ideal_cell(cell: Cell) -> Cell:
    """As the paper would have it: blocks back to back, and nothing of the `[radio]` table."""
    return cell.replace(radio=Radio().model_dump(), frame={"period": None})


def usual_load(cell: Cell) -> int:
    """The paper's load, 90, scaled to a cell: 45% of its devices, and at most 0.9 for each symbol."""
    return round(min(0.45 * cell.devices, 0.9 * cell.length))
