"""Multipath and motion, which spread a device around its place, over a few further waveforms: its *components*."""

import math
from typing import NamedTuple

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell, pulse

_LEAST_SHARE = 3e-6  # of a device's power, under which a component is left out
_EARLIEST, _LATEST = 5, 12  # the echoes that are allowed for, in RMS spreads before and after the strongest path
_WIDEST_SPACING = 0.6  # between the offsets from which components are built, in symbols or cycles a block


class Axis(NamedTuple):
    """Orthonormal combinations of an atom's copies at some offsets. The first is the atom itself."""

    offsets: Reals
    weights: Reals  # (combinations, offsets)
    shares: Reals  # of the power that each is expected to have, but 1 for the first
    moments: Reals  # (combinations, combinations): xᴴ·moments·x is the mean offset of the unit combination x

    @property
    def own_share(self) -> float:
        return 2 - float(self.shares.sum())

    @classmethod
    def of(cls, offsets: Reals, profile: Reals, overlaps: Reals) -> "Axis":
        """The eigenvectors of what the atom leaves of copies with this power profile. `overlaps` is their Gram."""
        own = np.eye(len(offsets))[np.abs(offsets).argmin()]
        rests = np.sqrt(profile / profile.sum())[:, None] * (np.eye(len(own)) - np.outer(overlaps @ own, own))
        values, vectors = np.linalg.eigh(rests @ overlaps @ rests.T)
        kept = np.flatnonzero(values > _LEAST_SHARE)[::-1]
        weights = np.vstack([own, vectors[:, kept].T @ rests / np.sqrt(values[kept, None])])
        moments = weights @ (overlaps * (offsets + offsets[:, None]) / 2) @ weights.T
        return cls(offsets, weights, np.append(1.0, values[kept]), moments)


class Spread:
    """A component is a filter over delay times a window over time, and has the energy of an atom.

    The profiles behind them are wider than the cell's keys say, so that a rough setting serves. They only choose
    and order the components: each one's power is fitted.
    """

    def __init__(self, cell: Cell) -> None:
        rows, rms, cycles = cell.block_rows, cell.radio.delay_spread, cell.radio.max_doppler * cell.block_length
        offsets = _offsets(-_EARLIEST * rms, _LATEST * rms)
        overlaps = pulse.raised_cosine(offsets - offsets[:, None], cell.radio.rolloff)
        by_delay = Axis.of(offsets, delay_profile(offsets, rms), overlaps)
        offsets = _offsets(-2 * cycles, 2 * cycles)
        by_time = Axis.of(offsets, np.where(np.abs(offsets) <= cycles, 1, 0.2), np.sinc(offsets - offsets[:, None]))
        windows = by_time.weights @ np.exp(2j * np.pi * np.outer(offsets, (np.arange(rows) + 0.5) / rows - 0.5))

        shares = np.outer(by_delay.shares, by_time.shares)
        order = np.argsort(-shares, axis=None, kind="stable")[: np.count_nonzero(shares > _LEAST_SHARE)]
        i, k = np.unravel_index(order, shares.shape)
        self.delays = by_delay.offsets  # symbols, of the copies
        self.shares: Reals = shares[i, k][1:]  # of each component, falling
        self.own_share = by_delay.own_share * by_time.own_share  # of a device's power, that its atom has
        self.weights, self.windows = (
            by_delay.weights[i[1:]].astype(np.float32),
            windows[k[1:]].astype(np.complex64),
        )
        self._moments = by_delay.moments[i[:, None], i] * (k[:, None] == k)

    def components(self, copies: Matrix) -> Matrix:
        """(devices, components, rows), from each device's atoms at `delays`, (devices, delays, rows)."""
        return np.asarray((self.weights @ copies.view(np.float32)).view(np.complex64) * self.windows)

    def mean_delay(self, channels: Matrix) -> Reals:
        """Weighted by power, and from the place. `channels` is (devices, the atom and its components, antennas)."""
        moment = (channels.conj() * (self._moments @ channels)).real.sum(axis=(1, 2))
        return np.asarray(moment / np.maximum((np.abs(channels) ** 2).sum(axis=(1, 2)), 1e-300))


def delay_profile(offsets: Reals, rms: float) -> Reals:
    """The power that is allowed for at these delays from the strongest path, over that path's."""
    late = np.maximum(offsets, -2 * offsets) / (rms or 1e-9)
    return np.asarray(np.exp(-late) + 0.03 * np.exp(-late / 3))


def _offsets(low: float, high: float) -> Reals:
    """Evenly spaced over this range, with one at 0."""
    if not (spacing := min((high - low) / 8, _WIDEST_SPACING)):
        return np.zeros(1)
    return spacing * np.arange(math.floor(low / spacing + 0.5), math.floor(high / spacing + 0.5) + 1.0)
