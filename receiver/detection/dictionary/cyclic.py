"""The dictionary of preambles that repeat, or have a cyclic prefix, so that a delay is a cyclic shift."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.cell.roots import Roots, roots_of
from receiver.detection.clean.levels import Weights
from receiver.detection.dictionary.continuous import Continuum
from receiver.detection.dictionary.correlation import Correlation
from receiver.detection.dictionary.spread import delay_profile
from receiver.detection.kernels.repeating import Repeater
from receiver.detection.model.covariance import Covariance

_STAND_IN = 0.3  # of a device's power, that another shift of its root can take from its early components
_LOUDEST_ECHO = 10  # over the delay profile, since each path fades on its own
_LEAST_FILLED = 0.25  # of the most, that the atoms have of a pattern across the repetitions for it to count
_AT_ONCE = 2**14  # folded samples, of all the frequencies that are screened together


class _Bank(NamedTuple):
    """The correlation with some devices' roots."""

    devices: Integers
    correlation: Correlation
    windows: Integers  # (devices, parts of a symbol, delays): where each one's points lie in its flattened result

    @classmethod
    def of(cls, devices: Integers, roots: Roots, by_root: Matrix, max_delay: int) -> "_Bank":
        """`by_root` is (roots, parts of a symbol, length)."""
        (used, numbers), (_, parts, length) = np.unique(roots.of[devices], return_inverse=True), by_root.shape
        lags = (roots.shifts[devices, None, None] + np.arange(max_delay + 1)) % length
        correlation = Correlation(by_root[used].reshape(-1, length), int(lags.max()) + 1)
        windows = (numbers[:, None, None] * parts + np.arange(parts)[:, None]) * correlation.delays + lags
        return cls(devices, correlation, windows)


class CyclicDelays(Continuum):
    """For each frequency, the screen tunes W, folds its repetitions into one, and correlates with each root."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._length = length = cell.length
        self._rms, self._rows = cell.radio.delay_spread, cell.block_length
        if cell.radio.fractional_delay and cell.max_delay >= length - 1:
            self._low[0], self._high[0] = -np.inf, np.inf
        self._roots = roots = roots_of(cell.preambles)
        self._slips = _slips(roots.sequences)
        self._repeater = Repeater(roots.sequences, cell.radio.rolloff, cell.duration)

        count, parts = len(roots.sequences), len(self._parts)
        places = np.tile(np.outer(self._parts, [1, 0]), (count, 1))
        shaped = self._repeater(np.arange(count).repeat(parts), places, False)[0]
        self.energy = (np.abs(shaped.astype(complex)) ** 2).reshape(count, -1).sum(axis=1)[roots.of] / parts

        by_root = shaped[:, :length].reshape(count, parts, length)
        is_shared = np.bincount(roots.of)[roots.of] > 1  # such a root is searched at every shift, and no other is
        groups = [np.flatnonzero(each) for each in (is_shared, ~is_shared) if each.any()]
        self._banks = [_Bank.of(devices, roots, by_root, cell.max_delay) for devices in groups]
        # A tuning is the product of one across the repetitions and one within a repetition.
        turns = -2j * np.pi * self._frequencies[:, None]
        self._across = np.exp(turns * length * np.arange(cell.cycle.repetitions)).astype(np.complex64)
        self._within = np.exp(turns * np.arange(length)).astype(np.complex64)[:, None]
        _, sizes, patterns = np.linalg.svd(self._across, full_matrices=False)
        self._patterns = patterns[sizes**2 > _LEAST_FILLED * sizes[0] ** 2]

    def atoms(self, devices: Integers, places: Reals) -> Matrix:
        return np.asarray(self._shaped(devices, places, False)[0])

    def derivatives(self, devices: Integers, places: Reals) -> Matrix:
        return self._shaped(devices, places, True)

    def _shaped(self, devices: Integers, places: Reals, derivatives: bool) -> Matrix:
        shifted = places.astype(float)
        shifted[:, 0] += self._roots.shifts[devices]
        return self._repeater(self._roots.of[devices], shifted, derivatives)

    def in_window(self, delays: Reals) -> Reals:
        """Nearest around the circle."""
        opposite = (self.max_delay - self._length) / 2
        return super().in_window((delays - opposite) % self._length + opposite)

    def among_atoms(self, covariance: Covariance, weights: Weights | None = None) -> Covariance:
        """Whatever else repeats, such as another cell's preamble, falls wholly on the same comb of frequencies."""
        (count, repetitions), length = self._patterns.shape, self._length
        if count > 0.8 * repetitions:
            return super().among_atoms(covariance, weights)
        return covariance.within(
            lambda rows: (self._patterns @ rows.reshape(-1, repetitions, length)).reshape(-1, count * length)
        )

    def are_echoes(self, devices: Integers, places: Reals, power: Reals) -> NDArray[np.bool_]:
        """A path beyond the end of one preamble's window is the very waveform of the next shift of its root. So is
        the part of a chirp that motion has moved by a whole subcarrier.
        """
        if len(set((roots := self._roots.of[devices]).tolist())) == len(devices):
            return np.zeros(len(devices), bool)
        length, at, subcarriers = (
            self._length,
            self._roots.shifts[devices] + places[:, 0],
            np.arange(-1, 2)[:, None, None],
        )
        after = (at[:, None] - at + subcarriers * self._slips[roots] + length / 2) % length - length / 2
        share = np.minimum(_LOUDEST_ECHO * delay_profile(after - after.clip(-1, 1), self._rms), 1)
        share[1] = np.maximum(share[1], _STAND_IN * ((after[1] < 0) & (after[1] > self.spread.delays[0])))
        cycles = (places[:, 1, None] - places[:, 1] - subcarriers[::2] / length) * self._rows
        share[::2] *= (self._slips[roots] > 0) / np.maximum(_LOUDEST_ECHO * cycles**4, 1)
        return np.asarray(((roots[:, None] == roots) & (power[:, None] < share * power)).any(axis=(0, 2)))

    def energies(self, w: Matrix) -> Reals:
        window, length = self._banks[0].windows.shape[1:], self._length
        split = w.astype(np.complex64, copy=False).reshape(-1, length, w.shape[1]).transpose(0, 2, 1)
        repetitions = split.reshape(len(split), -1)
        out: Reals = np.empty((len(self.energy), len(self._frequencies), *window), np.float32)
        batch = max(_AT_ONCE // repetitions.shape[1], 1)
        for first in range(0, len(self._frequencies), batch):
            some = slice(first, first + batch)
            folded = (self._across[some] @ repetitions).reshape(-1, w.shape[1], length) * self._within[some]
            for devices, correlation, windows in self._banks:
                energies = correlation.energies(
                    np.concatenate([folded, folded[..., : correlation.delays - 1]], axis=2)
                )
                out[devices, some] = energies.reshape(len(folded), -1).take(windows, axis=1).swapaxes(0, 1)
        return out.reshape(len(out), -1)

    def forms(self, inverse: Matrix) -> Reals:
        values, vectors = np.linalg.eigh(inverse)
        return self.energies(vectors * np.sqrt(values.clip(0)))


def _slips(sequences: Matrix) -> Integers:
    """The delay that each looks to have gained if it is one subcarrier higher. It is 0 unless it is a chirp."""
    spectra = np.fft.fft(sequences)
    overlaps = np.abs(np.fft.ifft(np.roll(spectra, 1, axis=1) * spectra.conj()))
    return np.asarray(overlaps.argmax(axis=1) * (overlaps.max(axis=1) > 0.9 * (np.abs(sequences) ** 2).sum(axis=1)))
