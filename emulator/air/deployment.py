"""Devices that stay: each has a lasting place, crystal and line of sight, and its own rate of sending."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.air.propagation import Propagation, Samples
from emulator.air.waveform import as_listed, draw_delays
from receiver.arrays import Integers, Reals
from receiver.cell import Cell
from receiver.errors import UserError

_DRIFT_BLOCKS = 1000, 4000  # the range of the periods with which crystals swing, as they warm and cool


@dataclass(frozen=True)
class Deployment:
    """A device that moves, arrives or dies does so once, in a block of its own."""

    rate_spread: float = 1.0  # the busiest device sends this many times as often as the quietest
    drift_hz: float = 0.0  # by which each crystal swings either way
    moving: float = 0.0  # the share of the devices that get a new place, level and direction
    arriving: float = 0.0  # that are silent at first
    dying: float = 0.0  # that fall silent
    change_at: int = 300  # the first block of those changes
    change_over: int = 1  # and the blocks over which they are spread

    def check(self, cell: Cell) -> None:
        if self.moving + self.arriving + self.dying > 1 + 1e-9:
            raise UserError("--moving, --arriving and --dying are shares of the devices: together at most 1")
        if self.drift_hz > cell.radio.max_frequency_offset_hz:
            raise UserError("--drift-hz must be at most the cell's radio.max_frequency_offset_hz")


class Standing(NamedTuple):
    """Of some devices in one block."""

    delays: NDArray[Any]
    snr_db: Reals
    frequency_offsets_hz: Reals
    direct: Samples  # (devices, antennas): the line of sight or the measured channel, at unit power


class Population:
    """A deployment, drawn for one cell. Each array has the devices before any move, and then after it."""

    def __init__(self, plan: Deployment, cell: Cell, propagation: Propagation, levels_db: Reals, seed: int) -> None:
        rng, count = np.random.default_rng([seed, 0, 8]), cell.devices
        self._plan, self._delays = plan, draw_delays(rng, cell, 2 * count)
        self._snr_db = np.append(levels_db, propagation.levels_db(rng, cell))
        self._direct = np.exp(2j * np.pi * rng.random((2 * count, cell.antennas)))
        if propagation.channels:
            self._direct = np.concatenate([propagation.fading(rng, count, cell.antennas) for _ in range(2)])
        drawn_hz = (cell.radio.max_frequency_offset_hz - plan.drift_hz) * rng.uniform(-1, 1, count)
        self._hz = as_listed(cell, np.arange(count), drawn_hz)
        self._periods, self._phases = rng.uniform(*_DRIFT_BLOCKS, count), rng.random(count)
        self._rates = plan.rate_spread ** rng.random(count)
        self.changes_at = plan.change_at + rng.integers(plan.change_over, size=count)
        ends = np.round(count * np.cumsum([plan.moving, plan.arriving, plan.dying]))
        fate = ends.searchsorted(rng.permutation(count), side="right")
        self.moves, self.arrives, self.dies = fate == 0, fate == 1, fate == 2

    def wake(self, rng: np.random.Generator, held: Integers, count: int, block: int) -> Integers:
        """So many of these devices, by their rates, or all that are there."""
        there = held[~np.where(block < self.changes_at, self.arrives, self.dies)[held]]
        return np.take(there, np.argsort(rng.exponential(size=len(there)) / self._rates[there])[:count])

    def rows(self, devices: Integers, block: int) -> Integers:
        return np.asarray(devices + len(self.moves) * (self.moves & (block >= self.changes_at))[devices])

    def standing(self, devices: Integers, block: int) -> Standing:
        rows = self.rows(devices, block)
        swing = np.sin(2 * np.pi * (block / self._periods[devices] + self._phases[devices]))
        hz = self._hz[devices] + self._plan.drift_hz * swing
        return Standing(self._delays[rows], self._snr_db[rows], hz, self._direct[rows])
