"""A tapped delay line with Doppler, and an oscillator's phase noise. Both work on plain arrays of samples.

Sender k reaches antenna m as y[m](t) = Σ g[k, i, m](t)·x[k](t - τ[i]), summed over the taps i. Each gain g is its
own complex Gaussian process with Jakes's spectrum: its autocorrelation is the tap's power times J₀(2π·doppler·t).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from emulator.air.waveform import Samples, gaussian, tones
from receiver.errors import UserError

# Each tap's delay in nanoseconds, and its power in dB: 3GPP TS 36.104 annex B.2, and TS 38.104 annex G.2.
PROFILES = {
    "EPA": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "ETU": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
    "TDLA30": (
        (0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290),
        (-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2),
    ),
    "TDLC300": (
        (0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595),
        (-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16),
    ),
}
_SPARE_SHIFTS = 3  # beyond what the Doppler spread needs, which keeps the autocorrelation within 0.01 of J₀

Scatter = Callable[[np.random.Generator, int, int], Samples]  # draws (rows, antennas) gains of unit power


@dataclass(frozen=True)
class Multipath:
    """A channel's statistics. Its mean power is 1. The defaults are flat Rayleigh fading that stands still."""

    profile: str | None = None  # one of PROFILES; with none there is one tap
    doppler_hz: float = 0.0  # the largest shift
    rician_db: float | None = None  # a line of sight at the first tap, over all the scattered power

    def __post_init__(self) -> None:
        if self.profile is not None and self.profile not in PROFILES:
            raise UserError(f"there is no profile {self.profile!r}: choose from {', '.join(PROFILES)}")

    @property
    def delays_s(self) -> NDArray[np.float64]:
        """Of the taps, from the power-weighted mean delay. So the first is negative."""
        delays = 1e-9 * np.array(PROFILES[self.profile][0] if self.profile else [0])
        return np.asarray(delays - delays @ self._scattered_powers)

    @property
    def spread_s(self) -> float:
        """The RMS delay spread."""
        return math.sqrt(self.delays_s**2 @ self._scattered_powers + self.delays_s[0] ** 2 * self.direct_power)

    @property
    def direct_power(self) -> float:
        return 0.0 if self.rician_db is None else 1 / (1 + math.pow(10, -self.rician_db / 10))

    @property
    def _scattered_powers(self) -> NDArray[np.float64]:
        powers = 10 ** (np.array(PROFILES[self.profile][1] if self.profile else [0]) / 10)
        return np.asarray(powers / powers.sum() * (1 - self.direct_power))

    def apply(
        self,
        sent: Samples,
        sample_rate: float,
        antennas: int,
        rng: np.random.Generator,
        scatter: Scatter = gaussian,
        direct: Samples | None = None,
    ) -> Samples:
        """The sum, (samples, antennas), of the columns of `sent`, each through a newly drawn channel of its own.

        `sent` must be sampled fast enough not to alias. The taps shift it cyclically, so it needs room at each end
        for `delays_s`, unless it is periodic. `direct` has the senders' lines of sight, where those last.
        """
        (count, senders), doppler = sent.shape, self.doppler_hz / sample_rate
        # Equal Gaussian rays from evenly spaced angles are the Gauss-Chebyshev rule for Jakes's spectrum.
        rays = math.ceil(1.2 * math.pi * doppler * count) + _SPARE_SHIFTS if doppler else 1
        shifts = doppler * np.cos(np.pi * (np.arange(rays) + 0.5) / rays)
        spectra = fft.fft(sent, axis=0)
        turns = np.exp(-2j * np.pi * np.outer(self.delays_s * sample_rate, fft.fftfreq(count)))[:, :, None]
        by_ray = np.zeros((count, rays * antennas), complex)
        for turn, power in zip(turns, self._scattered_powers, strict=True):
            gains = scatter(rng, senders * rays, antennas).reshape(senders, rays * antennas)
            by_ray += (spectra * (turn * math.sqrt(power / rays))) @ gains
        by_ray = fft.ifft(by_ray, axis=0).reshape(count, rays, antennas)
        heard: Samples = np.einsum("rt,trm->tm", tones(shifts, 0, count), by_ray)
        if self.direct_power:
            shifted = tones(doppler * np.cos(np.pi * rng.random(senders)), 0, count).T
            direct = np.exp(2j * np.pi * rng.random((senders, antennas))) if direct is None else direct
            gains = math.sqrt(self.direct_power) * direct
            heard += (fft.ifft(spectra * turns[0], axis=0) * shifted) @ gains
        return heard


def with_phase_noise(sent: Samples, sample_rate: float, linewidth_hz: float, rng: np.random.Generator) -> Samples:
    """Each column from a free-running oscillator of its own, whose phase walks by 2π·linewidth rad² a second."""
    if not linewidth_hz:
        return sent
    steps = rng.normal(scale=math.sqrt(2 * math.pi * linewidth_hz / sample_rate), size=sent.shape)
    return np.asarray(sent * np.exp(1j * np.cumsum(steps, axis=0)))
