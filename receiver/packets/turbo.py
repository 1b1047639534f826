"""The turbo receiver: rounds of channel estimation, soft interference cancellation, spatial MMSE and decoding.

Everything here is in units of the noise. docs/packets.md describes the steps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.packets.format import scrambling
from receiver.packets.waveforms import BurstShaper, Waveforms
from receiver.packets.words import likeliest

_MOST_ROUNDS = 16
_PROGRESS = 0.97  # of the undecoded power, above which a round that decodes no packet is the last
_LEAST_NOISE = 0.1  # of what a device's combiner lets through, that is taken to be others' and not its own
_SURE = 0.15  # the variance of a packet's symbols, under which it would be expected to have decoded
_LOUD = 3.0  # standard deviations over the median row's power, from which a row is given less weight
_LOADING = 1e-5  # of a matrix's diagonal, which keeps it positive definite in single precision
_MOST_MOVE = 0.25  # symbols, and cycles a block, in one round
_SPARE_DELAY = 0.5  # symbols outside the window to which a device is followed, as it is by the detector


class Estimate(NamedTuple):
    """The linear MMSE fit of all channels to the symbols as they are believed."""

    waveforms: Waveforms
    terms: Matrix  # (the devices' terms and then the background's, rows)
    root: Matrix  # (terms, terms): times its adjoint, the covariance of the channels' errors
    errors: Reals  # (terms,): their variances
    weights: Reals  # (rows,): the precision of each row's noise and unknown symbols
    channels: Matrix  # (terms, antennas)
    left: Matrix  # (rows, antennas): the samples less all terms

    def channels_of(self, samples: Matrix) -> Matrix:
        """The same fit to other antennas."""
        return np.asarray(self.root @ (self.root.conj().T @ ((self.terms.conj() * self.weights) @ samples)))


class Turbo:
    """One block's packets. The arrays run over the devices that are being tried, or have been decoded."""

    def __init__(self, cell: Cell, shaper: BurstShaper, samples: Matrix, background: Matrix) -> None:
        """`background` is (waveforms, rows): those that are no device's, and are fitted beside the devices'."""
        assert cell.packet
        self._cell, self._packet, self._shaper, self._background = cell, cell.packet, shaper, background
        self._samples, self._fine = samples.astype(np.complex64), cell.radio.rows_per_symbol
        self._head = self._fine * cell.length  # the rows before the earliest packet
        self._background_power = np.full(len(background), np.inf)
        self._trust = np.ones(len(samples))  # under 1 in the rows that a burst or an impulse has hit
        self.payloads: dict[int, bytes] = {}
        self.devices: Integers = np.zeros(0, np.int64)
        self.places: Reals = np.zeros((0, 2))
        self.power: Reals = np.zeros(0)
        self._symbols = np.zeros((0, cell.burst_length), np.complex64)  # each one's mean
        self._turns = self._symbols[:, cell.length :]  # of each packet's scrambling
        self._variance: Reals = np.zeros(0)  # of a packet's symbols, on average
        self.is_decoded = np.zeros(0, bool)

    def run(self, devices: Integers, places: Reals, power: Reals) -> Estimate:
        """Try these devices, in the place of any that failed before, for as long as the rounds make progress."""
        kept, new = self.is_decoded, np.pad(self._cell.preambles[devices], [(0, 0), (0, self._packet.symbols)])
        self.devices = np.append(self.devices[kept], devices)
        self.places = np.vstack([self.places[kept], places])
        self.power = np.append(self.power[kept], power)
        self._symbols = np.vstack([self._symbols[kept], new], dtype=np.complex64)
        self.is_decoded = np.arange(len(self.devices)) < len(self.payloads)
        self._variance = np.where(self.is_decoded, 0.0, 1.0)
        self._turns = scrambling(self._packet, self.devices)
        estimate = self._estimate(self._shaper(self.places, self.power))
        for number in range(_MOST_ROUNDS):
            decoded, unknown = len(self.payloads), self._unknown_power()
            estimate = self._round(estimate, is_first=number == 0)
            is_stuck = len(self.payloads) == decoded and self._unknown_power() > _PROGRESS * unknown
            if is_stuck or self.is_decoded.all():
                break
        # The last packets that were decoded have yet to refine their devices' places.
        return self._round(estimate) if self._cell.radio.is_continuous else estimate

    def _unknown_power(self) -> float:
        """Of the undecoded devices. One that is sure of its symbols and still fails makes no more progress."""
        return float(self.power @ (np.maximum(self._variance, _SURE) * ~self.is_decoded))

    def _round(self, estimate: Estimate, is_first: bool = False) -> Estimate:
        waveforms = estimate.waveforms
        channels, weights = estimate.channels[: len(waveforms.owners)], estimate.weights
        # Each row has had a part in the channels, which makes what is left of it look smaller than it is.
        fitted = 1 + weights * (estimate.errors @ _squares(estimate.terms))
        combiners = self._combiners(estimate, estimate.left * np.sqrt(weights * fitted)[:, None])
        heard = combiners @ (estimate.left.T * weights)
        # What each of a device's combiners makes of each of its channels: (devices, kinds, kinds).
        pairs = np.zeros((2, *waveforms.taps.shape[:2], channels.shape[1]), np.complex64)
        pairs[:, waveforms.owners, waveforms.kinds] = combiners, channels
        across = pairs[0] @ pairs[1].swapaxes(1, 2)
        if is_continuous := self._cell.radio.is_continuous:
            self._move(estimate, heard[: len(across)], across[:, 0, 0].real)
        if len(tried := np.flatnonzero(~self.is_decoded)):
            gains = self._gains(across[tried], waveforms.taps[tried], weights / fitted, self._starts()[tried])
            matched = waveforms.matched(heard, range(self._cell.length, self._cell.burst_length))
            # At first a frequency rests on the preamble alone. This is the Cramér-Rao bound for that.
            energy = across[tried, 0, 0].real * (weights / fitted)[: self._head].sum() / self._fine
            deviations = np.sqrt(6 / energy.clip(1e-9)) / (2 * np.pi * self._cell.length)
            self._decode(
                tried, matched[tried], gains, deviations.clip(0, self._cell.radio.max_frequency_offset * is_first)
            )
        return self._estimate(self._shaper(self.places, self.power) if is_continuous else waveforms)

    def _starts(self) -> Integers:
        """The row of each packet's first symbol."""
        delays: Reals = self._fine * self.places[:, 0].clip(0, self._cell.max_delay)
        return self._head + delays.round().astype(np.int64)

    def _gains(self, across: Matrix, taps: Matrix, precision: Reals, starts: Integers) -> Reals:
        """(devices, symbols): what each symbol of a packet gives, after combining and the matched filter."""
        windows = self._shaper.windows[: taps.shape[1]]
        in_time = (windows.conj()[:, None] * windows * precision).reshape(-1, len(precision))
        by_row = (across * (taps.conj() @ taps.swapaxes(1, 2))).reshape(len(taps), -1) @ in_time
        spans = sliding_window_view(by_row.real, self._fine * self._packet.symbols, axis=1)
        return spans[np.arange(len(taps)), starts, :: self._fine]

    def _estimate(self, waveforms: Waveforms) -> Estimate:
        """The part of each symbol that is not yet known counts as noise."""
        terms = np.vstack([waveforms.shaped(self._symbols), self._background])
        prior = self.power[waveforms.owners] * self._shaper.shares[waveforms.kinds]
        begun = np.bincount(self._starts(), self.power * self._variance / self._fine, len(self._samples)).cumsum()
        span = self._fine * self._packet.symbols
        begun[span:] -= begun[:-span].copy()
        weights = (self._trust / (1 + begun.clip(0))).astype(np.float32)
        gram = blas.cherk(1, (terms * np.sqrt(weights)).T, trans=2)
        np.fill_diagonal(gram, gram.diagonal() * (1 + _LOADING) + 1 / np.append(prior, self._background_power))
        root = lapack.ctrtri(lapack.cpotrf(gram, overwrite_a=True)[0], overwrite_c=True)[0]
        channels = root @ (root.T @ (terms @ (self._samples.conj() * weights[:, None]))).conj()
        # Each power for the next round is its mean under this fit.
        errors = _squares(root).sum(axis=1)
        power = _squares(channels).mean(axis=1) + errors
        self.power = np.bincount(waveforms.owners, power[: len(waveforms.owners)]).astype(float)
        self._background_power = power[len(waveforms.owners) :]
        return Estimate(waveforms, terms, root, errors, weights, channels, self._samples - terms.T @ channels)

    def _combiners(self, estimate: Estimate, left: Matrix) -> Matrix:
        """conj(C⁻¹h) for each term's channel h, where C is the covariance across the antennas of the packets' rows.

        The undecoded devices give a model of C. As far as `left` departs from it by more than chance, as it does
        beside an interferer, its own covariance is taken (Ledoit and Wolf's shrinkage).
        """
        owners, (_, antennas) = estimate.waveforms.owners, left.shape
        channels, variance = estimate.channels[: len(owners)].astype(complex), self._variance[owners] / self._fine
        white = 1 + variance @ estimate.errors[: len(owners)]
        model = (channels.T * variance) @ channels.conj() + white * np.eye(antennas)
        rows = left[self._head :].astype(complex)
        measured = rows.T @ rows.conj() / len(rows)
        ratio = np.linalg.solve(model, measured)
        scale, chance = max(float(ratio.trace().real) / antennas, 1e-12), antennas**2 / len(rows)
        share = 1 - chance / max(float(np.sum(ratio * ratio.T).real) / scale**2 - antennas, chance)
        # Few rows for many antennas would null a device itself, wherever its channel is a little wrong.
        share = min(share, len(rows) / (len(rows) + 2 * antennas))
        # The model takes the measured scale too, unless an interferer has raised it.
        expected = float(estimate.weights[self._head :].mean())
        level = np.clip(scale, _LOADING * expected, expected / (1 - share))
        inverse = np.linalg.inv(share * measured + (1 - share) * level * model)
        # Each of those rows is judged against the covariance of the others, and the preambles' by their power.
        whitened = ((rows.conj() @ inverse) * rows).real.sum(axis=1)
        whitened /= np.maximum(1 - share * whitened / len(rows), _LOADING)
        loudness = np.append(_squares(left[: self._head]).sum(axis=1), whitened) / self._trust
        self._trust = np.concatenate([_trust(each, antennas) for each in np.split(loudness, [self._head])])
        return np.asarray(channels.conj() @ inverse, np.complex64)

    def _move(self, estimate: Estimate, heard: Matrix, gains: Reals) -> None:
        """A Gauss-Newton step in each device's delay and frequency, on all the symbols that are believed."""
        radio, rows, atoms = self._cell.radio, len(self._samples), estimate.terms[: len(self.devices)]
        weights, energy = estimate.weights, _squares(atoms) @ estimate.weights
        by_frequency = atoms * (2j * np.pi * (np.arange(rows) - rows / 2) / self._fine).astype(np.complex64)
        cycle = 1 / self._cell.block_length
        for axis, is_searched, most in (0, radio.fractional_delay, 1), (1, radio.max_frequency_offset, cycle):
            if is_searched:
                slopes = by_frequency if axis else estimate.waveforms.by_delay(self._symbols)
                # The channel takes up whatever part of a derivative lies along the atom itself.
                slopes -= atoms * ((atoms.conj() * slopes) @ weights / energy)[:, None]
                step = (slopes.conj() * heard).real.sum(axis=1) / (gains * (_squares(slopes) @ weights) + 1e-20)
                self.places[:, axis] += step.clip(-_MOST_MOVE * most, _MOST_MOVE * most)
        self.places[:, 0] = self.places[:, 0].clip(-_SPARE_DELAY, self._cell.max_delay + _SPARE_DELAY)

    def _decode(self, tried: Integers, matched: Matrix, gains: Reals, deviations: Reals) -> None:
        """From what is left along each device's symbols to new means. One whose CRC holds is certain.

        `deviations` are those of the devices' frequencies, where others are to be tried beside them.
        """
        packet, turns, start = self._packet, self._turns[tried], self._cell.length
        others = np.maximum(1 - gains.mean(axis=1) * self._variance[tried] / self._fine, _LEAST_NOISE)
        symbols = (matched + gains.astype(np.float32) * self._symbols[tried, start:]) * turns.conj()
        symbols *= (math.sqrt(8) / others).astype(np.float32)[:, None]
        offsets, means, bits, holds = likeliest(packet, symbols, start / 2, deviations)
        self.places[tried, 1] += offsets
        self._symbols[tried, start:] = means.view(np.complex64) * (turns * math.sqrt(0.5))
        self._variance[tried] = 1 - (means**2).mean(axis=1)
        self.is_decoded[tried[holds]] = True
        payloads = (row.tobytes() for row in np.packbits(bits[holds, : 8 * packet.bytes], axis=1))
        self.payloads.update(zip(self.devices[tried[holds]].tolist(), payloads, strict=True))


def _trust(loudness: Reals, antennas: int) -> Reals:
    """The weight of each row that brings it down to what chance explains."""
    usual = np.sort(loudness)[len(loudness) // 2] * (1 + _LOUD / math.sqrt(antennas)) + 1e-9
    return np.asarray(usual / np.maximum(loudness, usual))


def _squares(values: Matrix) -> Reals:
    return np.asarray(values.real**2 + values.imag**2)
