"""What the devices send in one block, and what the antennas hear of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.air import cyclic
from emulator.air.deployment import Deployment, Population
from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation, Samples, gaussian
from emulator.air.waveform import TAIL, add_overlap, as_listed, burst, draw_delays
from receiver.cell import Cell
from receiver.cell.tables import Radio
from receiver.errors import UserError
from receiver.framing import matched
from receiver.framing.grid import Grid
from receiver.packets.format import encode

RIGHT_WITHIN = 0.75  # symbols: a whole delay must be exact, and a continuous one nearly so
_RIGHT_WITHIN_MULTIPATH = 1.0
_PRACH_LOAD = 4
_LEVELLING_BLOCKS = 32  # over which the interferers' power is taken, to set the full scale


@dataclass(frozen=True, eq=False)
class Truth:
    """The active devices of a block, in ascending order."""

    devices: NDArray[np.int64]
    delays: NDArray[Any]  # symbols; with multipath, the power-weighted mean
    snr_db: NDArray[np.float64]
    frequency_offsets_hz: NDArray[np.float64] | None = None
    channels: Samples | None = None  # (devices, antennas), in units of the noise's amplitude; without taps
    right_within: float = RIGHT_WITHIN  # of its delay, a device counts as found
    block: int = 0  # the number from which taps and phase noise are drawn
    payloads: list[bytes] | None = None  # in a cell with packets
    direct: Samples | None = None  # (devices, antennas): a deployment's lines of sight, at unit power
    site_delays: dict[str, NDArray[Any]] | None = None  # in a network, at each site

    def at_sites(self, best: Mapping[int, str]) -> "Truth":
        """With each device's delay at the site that is named for it."""
        known, devices = self.site_delays or {}, enumerate(self.devices.tolist())
        return replace(self, delays=np.array([known.get(best.get(n, ""), self.delays)[i] for i, n in devices]))


@dataclass(frozen=True)
class Scene:
    """A cell in use. With the defaults it is the paper's: all at the edge, in Rayleigh fading, and an ideal radio.

    Devices use all the room that the cell's `[radio]` table gives them, in delay and in frequency.
    `cell` is what the receiver is told. Where the devices and the noise really follow another cell, that is `air`.
    """

    cell: Cell
    active: float  # one that is not whole makes the load random
    seed: int
    random_load: bool = False  # each device wakes on its own, `active` of them on average
    propagation: Propagation = field(default_factory=Propagation)
    frontend: Frontend = field(default_factory=Frontend)
    interferers: tuple[Interferer, ...] = field(default=(), kw_only=True)
    air: Cell | None = field(default=None, kw_only=True)
    deployment: Deployment | None = field(default=None, kw_only=True, repr=False)  # without, each block is new

    def __post_init__(self) -> None:
        cell = self.true_cell
        if not 0 <= self.active <= len(self.held):
            raise UserError(f"--active must be from 0 to the cell's {len(self.held)} devices, not {self.active:g}")
        for name in ("antennas", "devices"):
            if (true := getattr(cell, name)) != (told := getattr(self.cell, name)):
                raise UserError(f"--air has {true} {name} and the cell {told}: give both the same")
        self.propagation.check(cell, self.deployment is not None)
        if self.deployment:
            self.deployment.check(cell)
        self.frontend.check(cell)
        for interferer in self.interferers:
            interferer.check(cell)

    @property
    def true_cell(self) -> Cell:
        """The one that the devices and the noise follow."""
        return self.air or self.cell

    @cached_property
    def held(self) -> NDArray[np.int64]:
        """The preambles that are given out to devices: all but the listed decoys."""
        return np.setdiff1d(np.arange(self.cell.devices), self.cell.decoys)

    @cached_property
    def population(self) -> Population | None:
        plan = self.deployment
        return Population(plan, self.true_cell, self.propagation, self.levels_db, self.seed) if plan else None

    @property
    def has_one_channel(self) -> bool:
        """Whether the truth's `channels` are all that happens to the devices' waveforms."""
        return self.propagation.is_block_fading or bool(self.deployment and self.propagation.is_flat_and_still)

    def told(self, **keys: Any) -> "Scene":
        """The same air, for a receiver whose cell has these keys changed."""
        return replace(self, cell=self.cell.replace(**keys), air=self.true_cell)

    def varied(self, **keys: Any) -> "Scene":
        """With these keys changed both in the receiver's cell and on the air."""
        return replace(self, cell=self.cell.replace(**keys), air=self.air and self.air.replace(**keys))

    def truth(self, number: int, retrying: frozenset[int] = frozenset()) -> Truth:
        """Who sends in block `number`, by the seed. Devices that are `retrying` take the places of others."""
        return self._truth(np.random.default_rng([self.seed, number]), number, retrying)

    def _truth(self, rng: np.random.Generator, number: int, retrying: frozenset[int] = frozenset()) -> Truth:
        cell, most_hz = self.true_cell, self.true_cell.radio.max_frequency_offset_hz
        is_random = self.random_load or self.active % 1
        count = rng.binomial(len(self.held), self.active / len(self.held)) if is_random else int(self.active)
        fixed, direct = self.population, None
        drawn = fixed.wake(rng, self.held, count, number) if fixed else rng.choice(self.held, count, replace=False)
        woken, count = [n for n in drawn.tolist() if n not in retrying], max(len(drawn), len(retrying))
        devices = np.sort(np.array([*retrying, *woken][:count], np.int64))
        if fixed:
            delays, snr_db, hz, direct = fixed.standing(devices, number)
            direct = direct * np.exp(2j * np.pi * rng.random((count, 1)))
            channels = self.propagation.around(direct, rng)
        else:
            delays, snr_db = draw_delays(rng, cell, count), self.levels_db[devices]
            channels = self.propagation.fading(rng, count, cell.antennas)
            hz = as_listed(cell, devices, rng.uniform(-most_hz, most_hz, count * bool(most_hz)))
        channels = channels * 10 ** (snr_db[:, None] / 20)
        right_within = _RIGHT_WITHIN_MULTIPATH if self.propagation.has_taps else RIGHT_WITHIN
        if cell.prach:
            delays = cyclic.within_zone(cell, self.propagation.multipath, delays)
            right_within = cyclic.timing_tolerance(cell, self.propagation.multipath)
        payloads = (
            [row.tobytes() for row in rng.integers(256, size=(count, cell.packet.bytes), dtype=np.uint8)]
            if cell.packet
            else None
        )
        return Truth(
            devices, delays, snr_db, hz if most_hz else None, channels, right_within, number, payloads, direct
        )

    def signal(self, truth: Truth, start: float) -> tuple[int, Samples]:
        """A first index, and what the antennas hear from there of the devices of a block that begins at `start`."""
        cell, frontend, propagation = self.true_cell, self.frontend, self.propagation
        hz = np.zeros(len(truth.devices)) if truth.frequency_offsets_hz is None else truth.frequency_offsets_hz
        frequencies = (hz + frontend.carrier_offset_hz + cell.radio.shift_hz) / cell.radio.symbol_rate
        # At one sample a symbol the pulse aliases, so taps between samples need it at twice that rate.
        fine = 2 if propagation.profile and cell.radio.samples_per_symbol == 1 else 1
        symbols = cell.preambles[truth.devices]
        if cell.packet and truth.payloads is not None:
            symbols = np.hstack([symbols, encode(cell.packet, truth.devices, truth.payloads)])
        shape = (
            partial(burst, clocks=1e-6 * hz / mhz) if (mhz := propagation.carrier_mhz) else cyclic.burst_for(cell)
        )
        first, sent = shape(cell, symbols, truth.delays, frequencies, start, frontend.pace, fine)
        if self.has_one_channel:
            assert truth.channels is not None
            return first, sent @ truth.channels
        rng, rate = np.random.default_rng([self.seed, truth.block, 7]), fine * (cell.sample_rate or 1)
        early, heard = propagation.through_taps(
            sent * 10 ** (truth.snr_db / 20), rate, cell.antennas, rng, truth.direct
        )
        return first - early // fine, heard[::fine]

    def interference(self, index: int, count: int) -> Samples:
        """What the antennas hear of the interferers, from this index of the stream on."""
        heard = np.zeros((count, self.cell.antennas), complex)
        for i, interferer in enumerate(self.interferers):
            heard += interferer.heard(self.true_cell, (self.seed, i, 6), index, count)
        if self.interferers and (hz := self.true_cell.radio.shift_hz + self.frontend.carrier_offset_hz):
            cycles = hz / (self.true_cell.sample_rate or 1) * np.arange(index, index + count)
            heard *= np.exp(2j * np.pi * cycles)[:, None]  # they lie around the cell's band, as its devices do
        return heard

    def sampled(self, signal: Samples, rng: np.random.Generator) -> Samples:
        """What the radio delivers of a signal, in the stream's units."""
        noise, mean_power = gaussian(rng, *signal.shape), self._mean_power
        return self.frontend.apply(signal, noise, self.true_cell, self.seed, mean_power) * math.sqrt(
            self.noise_power
        )

    def draw(self, number: int) -> tuple[Samples, Truth]:
        """Block `number` alone, as a receiver that keeps to its grid frames it: (cell.block_rows, antennas)."""
        cell, air, rng = self.cell, self.true_cell, np.random.default_rng([self.seed, number])
        truth, margin = self._truth(rng, number), matched.margin(cell)
        window = self.interference(cell.first_sample(number) - margin, cell.block_samples + 2 * margin)
        late = float(air.block_start(number) - cell.block_start(number))
        nearest = -round(late / air.spacing)  # not 0 where the receiver's grid is out by whole blocks
        for step in (nearest, nearest - 1, nearest + 1) if late or self._blocks_overlap else (0,):
            if number + step >= 0:
                sent = self.truth(number + step) if step else truth
                apart = float(air.block_start(number + step) - cell.block_start(number))
                add_overlap(window, 0, *self.signal(sent, margin + apart))
        return matched.symbols(cell, Grid(cell).tuned(self.sampled(window, rng)), margin, cell.block_length), truth

    @property
    def _blocks_overlap(self) -> bool:
        """Whether a block as the receiver frames it holds something of its neighbours."""
        air = self.true_cell
        is_near = air.period < air.block_samples + (2 * TAIL + 1) * air.radio.samples_per_symbol - 1
        has_tails = air.radio.samples_per_symbol > 1 or air.radio.fractional_delay or self.propagation.has_taps
        return (is_near and has_tails) or self.cell.block_samples > air.block_samples

    @cached_property
    def _mean_power(self) -> float:
        """Of a sample in a block, over the noise. It sets the full scale of a radio that clips."""
        cell = self.true_cell
        power = 1 + self.active * float(np.mean(10 ** (self.levels_db / 10))) / cell.radio.samples_per_symbol
        power += self.frontend.dc_power(cell)
        if self.interferers and self.frontend.clip_db is not None:
            blocks = (self.interference(cell.first_sample(n), cell.block_samples) for n in range(_LEVELLING_BLOCKS))
            power += float(np.mean([np.mean(np.abs(block) ** 2) for block in blocks]))
        return power

    @cached_property
    def levels_db(self) -> NDArray[np.float64]:
        """Each device's mean SNR. Devices stay where they are."""
        return self.propagation.levels_db(np.random.default_rng([self.seed, 0, 3]), self.true_cell)

    @property
    def noise_power(self) -> float:
        """The true cell's, or else the one at which an edge device has power 1, as in the paper."""
        return self.true_cell.noise_power or 1 / math.pow(10, self.true_cell.edge_snr_db / 10)


def ideal_cell(cell: Cell) -> Cell:
    """As the paper would have it: blocks back to back, no packets, and nothing of the `[radio]` table."""
    return cell.replace(radio=Radio().model_dump(), frame={"period": None}, packet=None)


def usual_load(cell: Cell) -> int:
    """The paper's load, 90, scaled to a cell: 45% of its devices, and at most 0.9 for each symbol."""
    if cell.prach:
        return _PRACH_LOAD
    return round(min(0.45 * cell.devices, 0.9 * cell.length))
