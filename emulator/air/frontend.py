"""Between the antennas and the samples: what a real radio does to a signal."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from emulator.air.propagation import Samples
from receiver.cell import Cell
from receiver.errors import UserError


@dataclass(frozen=True)
class Frontend:
    """The defaults are an ideal radio."""

    dc_db: float | None = None  # over an edge device, after the matched filter
    gain_spread_db: float = 0.0  # from the weakest antenna to the strongest, for signal and noise alike
    noise_spread_db: float = 0.0  # the same, for the noise alone
    dead_antenna: int | None = None  # it hears only its own noise
    clip_db: float | None = None  # full scale, over the RMS of a real or imaginary part
    carrier_offset_hz: float = 0.0  # common to all devices
    clock_ppm: float = 0.0  # by which the radio samples too fast

    @property
    def pace(self) -> float:
        return 1 + 1e-6 * self.clock_ppm

    def check(self, cell: Cell) -> None:
        if self.dead_antenna is not None and self.dead_antenna >= cell.antennas:
            raise UserError(f"--dead-antenna must be under the cell's {cell.antennas} antennas")
        if self.carrier_offset_hz and not cell.sample_rate:
            raise UserError("--carrier-offset-hz needs radio.sample_rate in the cell file")

    def amplitudes(self, seed: int, antennas: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Of the signal and of the noise at each antenna, before its gain."""
        is_alive = np.arange(antennas) != self.dead_antenna
        return is_alive.astype(float), 10 ** (self.noise_spread_db * _array(seed, antennas)[1] / 20)

    def signal_gains(self, seed: int, antennas: int) -> NDArray[np.float64]:
        """By which each antenna scales a device's channel."""
        return self.amplitudes(seed, antennas)[0] * 10 ** (self.gain_spread_db * _array(seed, antennas)[0] / 20)

    def dc_power(self, cell: Cell) -> float:
        """Of a sample, over the noise."""
        if self.dc_db is None:
            return 0.0
        return 10 ** ((self.dc_db + cell.edge_snr_db) / 10) / cell.radio.samples_per_symbol

    def apply(self, signal: Samples, noise: Samples, cell: Cell, seed: int, mean_power: float) -> Samples:
        """Everything is in units of the noise."""
        if self == _IDEAL:
            return signal + noise
        gain_order, _, phases = _array(seed, cell.antennas)
        of_signal, of_noise = self.amplitudes(seed, cell.antennas)
        samples: Samples = signal * of_signal + noise * of_noise
        if self.dc_db is not None:
            samples += phases * self.dc_power(cell) ** 0.5
        samples *= 10 ** (self.gain_spread_db * gain_order / 20)
        if self.clip_db is not None:
            full_scale, parts = (10 ** (self.clip_db / 10) * mean_power / 2) ** 0.5, samples.view(np.float64)
            parts.clip(-full_scale, full_scale, out=parts)
        return samples


_IDEAL = Frontend()


@lru_cache(4)
def _array(seed: int, antennas: int) -> tuple[NDArray[np.float64], NDArray[np.float64], Samples]:
    """Each antenna's place from -½ to ½ in the spread of gains and of noise, and the phase of its DC."""
    rng, places = np.random.default_rng([seed, 0, 4]), np.linspace(-0.5, 0.5, antennas) * (antennas > 1)
    return rng.permutation(places), rng.permutation(places), np.exp(2j * np.pi * rng.random(antennas))
