"""Between a device and the antennas: path loss, shadowing, fading, and the device's own phase noise."""

import hashlib
import math
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from emulator.air.multipath import Multipath, with_phase_noise
from emulator.air.waveform import TAIL, Samples, gaussian
from receiver.cell import Cell
from receiver.errors import UserError

__all__ = ["Channels", "Propagation", "Samples", "gaussian"]

LOSS_PER_DECADE_DB = 37.6  # the paper's path loss, 128.1 + 37.6·log10(km)
_NEAREST = 0.1  # of the cell's radius
_MOST_DOPPLER = 10  # cycles a block


@dataclass(frozen=True)
class Channels:
    """Measured channels, (positions, antennas), or (positions, antennas, taps) with taps a sample apart."""

    rows: Samples = field(repr=False, compare=False)  # where there are taps, each antenna's whole amplitude
    digest: str
    taps: Samples | None = field(default=None, repr=False, compare=False)

    @classmethod
    def load(cls, path: Path) -> "Channels":
        """From a `.npy` file, or from a `.npz` file's array `H`."""
        try:
            with path.open("rb") as file:
                stored = np.load(file, allow_pickle=False)
                rows = np.asarray(stored if isinstance(stored, np.ndarray) else stored["H"], np.complex128)
        except OSError as error:
            raise UserError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise UserError(f"{path} must be a .npy array, or a .npz file with an array H") from None
        return cls.of(rows, str(path))

    @classmethod
    def of(cls, given: ArrayLike, name: str = "channels") -> "Channels":
        rows = np.asarray(given)
        if rows.dtype.kind not in "iufc" or rows.ndim not in (2, 3) or not rows.size or not np.isfinite(rows).all():
            raise UserError(
                f"{name} must hold finite channels, (positions, antennas) or (positions, antennas, taps)"
            )
        rows = rows.astype(np.complex128)
        digest = hashlib.sha256(rows.tobytes() + repr(rows.shape).encode()).hexdigest()
        if rows.ndim == 2 or rows.shape[2] == 1:
            return cls(rows.reshape(rows.shape[:2]), digest)
        return cls(np.linalg.norm(rows, axis=2).astype(complex), digest, rows)

    def convolved(self, sent: Samples, antennas: int, rng: np.random.Generator) -> tuple[int, Samples]:
        """As `Propagation.through_taps`. A position's mean delay, to the nearest sample, is its sender's."""
        assert self.taps is not None
        (positions, _, count), senders = self.taps.shape, sent.shape[1]
        taps = self.taps[rng.choice(positions, senders, replace=senders > positions), :antennas]
        powers, heard = np.mean(np.abs(taps) ** 2, axis=1), np.zeros((len(sent) + 2 * count, antennas), complex)
        for column, own, power in zip(sent.T, taps, powers, strict=True):
            first = count - round(power @ np.arange(count) / power.sum())
            scaled = own * np.exp(2j * np.pi * rng.random()) / math.sqrt(power.sum())
            heard[first : first + len(sent) + count - 1] += linalg.convolution_matrix(column, count) @ scaled.T
        return count, heard


@dataclass(frozen=True)
class Propagation:
    """The defaults leave every device at the cell edge, in independent Rayleigh fading."""

    spread_db: float = 0.0  # levels uniform in dB, from the edge up
    path_loss: bool = False  # devices uniform over the cell's area
    shadowing_db: float = 0.0  # the standard deviation
    correlation: float = 0.0  # ρ^|i - j| between antennas i and j
    channels: Channels | None = None
    profile: str | None = None  # of the multipath: one of `multipath.PROFILES`
    doppler_hz: float = 0.0  # the largest shift, with Jakes's spectrum
    rician_db: float | None = None  # a line of sight, over the scattered power
    phase_noise_hz: float = 0.0  # the linewidth of each device's oscillator
    carrier_mhz: float | None = field(default=None, repr=False)  # whose crystal also times each device's symbols

    @property
    def multipath(self) -> Multipath:
        return Multipath(self.profile, self.doppler_hz, self.rician_db)

    @property
    def is_block_fading(self) -> bool:
        """Whether one row of `fading` is all that happens to a device's waveform."""
        return self.multipath == Multipath() and self.is_flat_and_still

    @property
    def has_taps(self) -> bool:
        return bool(self.profile or (self.channels and self.channels.taps is not None))

    @property
    def is_flat_and_still(self) -> bool:
        return not (self.has_taps or self.doppler_hz or self.phase_noise_hz)

    def check(self, cell: Cell, is_deployed: bool = False) -> None:
        symbol_rate = cell.radio.symbol_rate
        if (self.multipath.profile or self.doppler_hz or self.phase_noise_hz) and not cell.sample_rate:
            raise UserError("--profile, --doppler-hz and --phase-noise-hz need radio.sample_rate in the cell file")
        if not self.doppler_hz <= (most := _MOST_DOPPLER * symbol_rate / cell.block_length):
            raise UserError(f"--doppler-hz must be at most {most:g}, which is {_MOST_DOPPLER} cycles a block")
        if (symbols := np.ptp(self.multipath.delays_s) * symbol_rate) > max(cell.block_length, TAIL):
            raise UserError(f"{self.profile} lasts {symbols:.0f} symbols, more than a block: lower the sample rate")
        if self.carrier_mhz and (cell.cycle.cyclic or cell.radio.max_frequency_offset_hz > 1e3 * self.carrier_mhz):
            raise UserError("--carrier-mhz is for preambles that are not cyclic, and offsets of at most 1,000 ppm")
        if cell.levels_db is not None and (self.spread_db or self.path_loss):
            raise UserError("the cell file gives each device's level: leave out --spread-db and --path-loss")
        if self.channels is None:
            return
        if self.correlation:
            raise UserError("measured channels have their own correlation: leave out --correlation")
        if self.profile or self.doppler_hz or (self.rician_db is not None and not is_deployed):
            raise UserError(
                "measured channels have their own taps, or are flat and still:"
                " leave out --profile, --doppler-hz and --rician-db"
            )
        if self.has_taps and is_deployed:
            raise UserError("a deployment keeps only flat measured channels: give them no taps")
        if self.channels.taps is not None and self.channels.taps.shape[2] > cell.block_samples:
            raise UserError("the channels have more taps than a block has samples: put the taps on the last axis")
        if (antennas := self.channels.rows.shape[1]) < cell.antennas:
            raise UserError(f"the channels have {antennas} antennas, fewer than the cell's {cell.antennas}")
        if not self.channels.rows[:, : cell.antennas].any(axis=1).all():
            raise UserError("a position's channel is all zero: remove that row")

    def levels_db(self, rng: np.random.Generator, cell: Cell) -> NDArray[np.float64]:
        """Each device's mean SNR. One that shadowing would put below the edge is taken to turn its power up.

        Levels that the cell knows are the truth, but for shadowing.
        """
        if cell.levels_db is not None:
            return cell.levels_db + self.shadowing_db * rng.normal(size=cell.devices)
        spread, area, shadow = rng.random(cell.devices), rng.random(cell.devices), rng.normal(size=cell.devices)
        radius = np.sqrt(_NEAREST**2 + area * (1 - _NEAREST**2))
        gain_db = self.spread_db * spread - self.path_loss * LOSS_PER_DECADE_DB * np.log10(radius)
        levels: NDArray[np.float64] = cell.edge_snr_db + np.maximum(gain_db + self.shadowing_db * shadow, 0)
        return levels

    def fading(self, rng: np.random.Generator, count: int, antennas: int) -> Samples:
        """(count, antennas), of unit mean power."""
        if self.channels:
            positions = len(self.channels.rows)
            rows = self.channels.rows[rng.choice(positions, count, replace=count > positions), :antennas]
            phases = np.exp(2j * np.pi * rng.random((count, 1)))
            return np.asarray(rows * phases / np.sqrt(np.mean(np.abs(rows) ** 2, axis=1, keepdims=True)))
        rows = gaussian(rng, count, antennas)
        for m in range(1, antennas if self.correlation else 0):
            rows[:, m] = self.correlation * rows[:, m - 1] + (1 - self.correlation**2) ** 0.5 * rows[:, m]
        return rows

    def around(self, direct: Samples, rng: np.random.Generator) -> Samples:
        """The fading about these lines of sight. A measured channel is all steady, but for `rician_db`."""
        share = 1.0 if self.channels and self.rician_db is None else self.multipath.direct_power
        scattered = (gaussian if self.channels else self.fading)(rng, *direct.shape)
        return math.sqrt(share) * direct + math.sqrt(1 - share) * scattered

    def through_taps(
        self,
        sent: Samples,
        sample_rate: float,
        antennas: int,
        rng: np.random.Generator,
        direct: Samples | None = None,
    ) -> tuple[int, Samples]:
        """What the antennas hear of the columns of `sent`, after the even number of rows that it starts early."""
        early, late = (2 * math.ceil(abs(delay) * sample_rate / 2) for delay in self.multipath.delays_s[[0, -1]])
        sent = np.pad(with_phase_noise(sent, sample_rate, self.phase_noise_hz, rng), ((early, late), (0, 0)))
        if self.channels and self.has_taps:
            return self.channels.convolved(sent, antennas, rng)
        if self.channels and direct is not None:  # which are flat and still
            return early, sent @ self.around(direct, rng)
        return early, self.multipath.apply(sent, sample_rate, antennas, rng, self.fading, direct)
