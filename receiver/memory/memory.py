"""The memory of one cell's devices: sightings in, and a prior out."""

import math
import threading

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.detection.prior import Prior
from receiver.memory import habits
from receiver.memory.habits import HABIT, LEAST_DEVIATION, RATE_BLOCKS, Setting
from receiver.memory.radio import RadioState
from receiver.memory.sightings import Sightings

_UNUSUAL = 2.0  # A rate within this factor of the cell's mean is not told: the block's own load then serves better.
_RAREST = 0.2  # Of that mean. No device is told a lower rate, so that one that wakes is found as others are.
_WIDEST = 0.2  # A place whose deviation is a larger share of the whole search says nothing.


class Memory:
    """The same sightings in the same order always give the same priors. It can be saved from another thread."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self._lock = cell, threading.Lock()
        self._habits = np.zeros(cell.devices, HABIT)
        self._directions = np.zeros((cell.devices, cell.antennas), np.complex64)
        self._radio = RadioState(cell.antennas)
        self._blocks, self._noise_power, self._gains = 0.0, 1.0, np.ones(cell.antennas)
        self._ranges = cell.max_delay + 1.0, 2 * cell.radio.max_frequency_offset * cell.duration

    def learn(self, sightings: Sightings) -> Integers:
        """Call once for each block that was detected. Returns the devices that contradict what was known."""
        records, devices, radio = sightings.records, sightings.records["device"], self._radio
        with self._lock:
            self._blocks, self._noise_power = self._blocks + 1, sightings.noise_power
            self._gains[:] = 1 if sightings.gains is None else sightings.gains
            if not len(devices):
                return devices
            seen = sightings.directions * radio.phases.conj()
            misfits = habits.misfits(self._habits, self._directions, records, seen, self._setting(sightings))
            radio.follow(devices, misfits, seen * self._directions[devices].conj())
            seen = sightings.directions * radio.phases.conj()
            return devices[habits.learn(self._habits, self._directions, records, seen, self._setting(sightings))]

    def _setting(self, sightings: Sightings) -> Setting:
        delay, frequency, log_gain = self._radio.offsets.tolist()
        is_whole, antennas = not self._cell.radio.fractional_delay, float(sightings.antennas)
        return Setting(self._ranges, is_whole, antennas, self._blocks, (delay, frequency), math.exp(log_gain))

    def prior(self, ahead: float = 0) -> Prior | None:
        """What has proved steady, for use so many blocks from now. None if nothing has.

        Its cost grows with the cell, as `learn`'s does not.
        """
        known, cell, radio = self._habits, self._cell, self._radio
        is_told, silence = known["is_told"] > 0, self._blocks - known["heard"]
        if not is_told.any():
            return None
        rates = (
            known["sent"] * np.exp(-silence / RATE_BLOCKS) / -math.expm1(-self._blocks / RATE_BLOCKS) / RATE_BLOCKS
        )
        # A crystal drifts on meanwhile, whereas a delay only jitters.
        intervals = np.maximum((silence[:, None] + (0, ahead)) * rates[:, None], 1)
        drifted = (known["drift"] * np.minimum(silence + ahead, known["horizon"]))[:, None] * (0, 1)
        variance = known["variance"] + known["wander"] * intervals
        deviation = np.sqrt(variance + (drifted / 2) ** 2 + LEAST_DEVIATION**2)
        is_placed = is_told[:, :2] & (deviation < _WIDEST * np.array(self._ranges))
        place, hz = known["place"] + drifted + radio.offsets[:2], cell.radio.symbol_rate / cell.duration
        snr = known["level"] * (math.exp(radio.offsets[2]) / self._noise_power)
        return Prior(
            activity=self._activity(rates),
            delay=_where(is_placed[:, 0], place[:, 0]),
            delay_deviation=_where(is_placed[:, 0], deviation[:, 0]),
            frequency_offset_hz=_where(is_placed[:, 1], place[:, 1] * hz),
            frequency_deviation_hz=_where(is_placed[:, 1], deviation[:, 1] * hz),
            snr_db=_where(is_told[:, 2], 10 * np.log10(snr.clip(0.05 / cell.duration, 1e10))),
            channel=self._channels() if is_told[:, 3].any() else None,
            noise_power=self._noise_power,
        )

    def _activity(self, rates: Reals) -> Reals | None:
        """Where a device's count of sightings is unusual beyond chance."""
        mean, blocks = float(rates.mean()), min(self._blocks, RATE_BLOCKS)
        is_unusual = (rates > _UNUSUAL * mean) | (rates < mean / _UNUSUAL)
        return _where(is_unusual & ((rates - mean) ** 2 * blocks > 16 * mean), rates.clip(_RAREST * mean, 0.9))

    def _channels(self) -> Matrix:
        known, norms = self._habits, np.linalg.norm(self._directions, axis=1).clip(1e-30)
        power = np.minimum(known["steady"], known["level"]).clip(0) * math.exp(self._radio.offsets[2])
        scale = np.where(known["is_told"][:, 3], np.sqrt(power * np.count_nonzero(self._gains)) / norms, np.nan)
        return np.asarray(self._directions * scale[:, None] * (self._radio.phases * np.sqrt(self._gains)))

    def saved(self) -> dict[str, Matrix]:
        """A copy of all that has been learnt."""
        with self._lock:
            arrays = self._arrays() | {"clock": np.array([self._blocks, self._noise_power])}
            return {name: array.copy() for name, array in arrays.items()}

    def restore(self, saved: dict[str, Matrix]) -> None:
        """What `saved` gave in a cell with no more devices. Anything else raises KeyError or ValueError."""
        devices = len(saved["habits"])
        for name, array in self._arrays().items():
            part, stored = array[:devices] if name in ("habits", "directions") else array, saved[name]
            if (stored.dtype, stored.shape) != (part.dtype, part.shape):
                raise ValueError(name)
            part[:] = stored
        self._blocks, self._noise_power = saved["clock"].tolist()

    def _arrays(self) -> dict[str, Matrix]:
        return {
            "habits": self._habits,
            "directions": self._directions,
            "offsets": self._radio.offsets,
            "phases": self._radio.phases,
            "gains": self._gains,
        }


def _where(is_told: Matrix, values: Reals) -> Reals | None:
    return np.where(is_told, values, np.nan) if is_told.any() else None
