"""One grid through time: what the recent sightings say of where the next block lies."""

import math

import numpy as np
from numpy.typing import NDArray

from receiver.align import fit
from receiver.align.fine import NOTHING, Sightings
from receiver.arrays import Reals
from receiver.cell import Cell
from receiver.detection.dictionary import is_scanned

MOST_DRIFT = 200e-6
_WANDER = 2e-6  # by which a clock may leave the rate that was measured
_KEPT_SIGHTINGS, _KEPT_PROBES = 2000, 256
_TOLERANCE = 0.6  # symbols by which a sighting may lie outside every window that holds the others
_SURPRISE = 0.25  # symbols
_TUNING_SIGHTINGS = 200
_LEAST_TUNING_SIGHTINGS = 9
_MOST_INTERVAL = 16  # blocks between probes
_MEMORY = 1024  # blocks for which a device that was seen counts as one of the track's
_KEPT_INTERVALS = 32  # that the kept probes span, however often they are made


class GridTrack:
    """The window is centred on the delays seen, since nothing else tells where it lies."""

    def __init__(self, cell: Cell, seen: Sightings) -> None:
        self._cell, self._symbols = cell, cell.period / cell.radio.samples_per_symbol
        # Blocks before a change of rate could move the window far.
        self._interval = min(0.3 / (MOST_DRIFT * self._symbols), _MOST_INTERVAL)
        self._probes: list[Sightings] = []
        self._seen = NOTHING
        self._heard: dict[int, int] = {}  # each device's last block
        self._calm = 0  # probes since one last moved the window far
        self.block = int(seen["block"][0])  # the last in which devices were seen
        self._position = float(seen["position"].mean()) - cell.max_delay / 2
        self.drift = fit.Measured(0.0, 0.0)  # symbols a block
        self.frequency = 0.0  # cycles a symbol
        self.add(seen)

    @property
    def is_sure(self) -> bool:
        """Whether the sightings are too many for chance, and have come back after whole periods."""
        return len(self._probes) >= 2 and len(self._seen) >= 3

    @property
    def due(self) -> int:
        """The block at which to probe again. The less is known, the sooner."""
        return self.block + int(max(min(self._calm / 2, len(self._seen) / 30, self._interval), 1))

    def position(self, block: int) -> float:
        """Of a block's start, in symbols after the place that it would have without drift."""
        return self._position + self.drift.value * (block - self.block)

    def devices(self, block: int) -> set[int]:
        """Those that were seen on it not long before this block."""
        return {device for device, last in self._heard.items() if abs(block - last) < _MEMORY}

    @property
    def most_devices(self) -> int:
        """That have been seen on it, however long ago."""
        return len(self._heard)

    def fits(self, seen: Sightings) -> NDArray[np.bool_]:
        """Whether each of one block's sightings lies in some window that holds the track's."""
        width, positions = self._cell.max_delay, seen["position"]
        low, high = self._extent(int(seen["block"][0]))
        earliest, latest = min(high - width, low) - _TOLERANCE, max(low + width, high) + _TOLERANCE
        return np.asarray((positions > earliest) & (positions < latest))

    def take(self, seen: Sightings) -> bool:
        """Add those of one block's sightings that are admitted. Returns whether there were any."""
        if len(admitted := self.admitted(seen)):
            self.add(admitted)
        return bool(len(admitted))

    def admitted(self, seen: Sightings) -> Sightings:
        """One block's sightings without a few strays. None of them, if they show that the timing has jumped."""
        if not len(seen):
            return seen
        width, positions, fits = self._cell.max_delay, seen["position"], self.fits(seen)
        strays = len(seen) - fits.sum()
        first, last = fit.extent(positions, 0.02)
        has_moved = strays >= max(1, len(seen) / 10) and last - first < width + _TOLERANCE
        return NOTHING if has_moved or 2 * strays > len(seen) else seen[fits]

    def add(self, seen: Sightings) -> None:
        """Take one block's sightings."""
        cell, block = self._cell, int(seen["block"][0])
        predicted = self.position(block)
        self._probes.append(seen)
        self._heard |= dict.fromkeys(seen["device"].tolist(), block)
        while len(self._probes) > _KEPT_PROBES or sum(map(len, self._probes[:-8])) > _KEPT_SIGHTINGS:
            del self._probes[self._spare()]
        self._seen, self.block = np.concatenate(self._probes), block
        self.drift = self._drift()
        position = _centre(self._extent(block), seen["position"], cell.max_delay / 2, 0.1) - cell.max_delay / 2
        if not cell.radio.fractional_delay:
            # Of two equally good starts, take the one that keeps the delays as they were.
            position = fit.with_whole_delays(position + np.clip(predicted - position, -0.2, 0.2), seen["position"])
        self._calm = self._calm + 1 if abs(position - predicted) < _SURPRISE else 0
        self._position, self.frequency = position, self._frequency(seen)

    def _spare(self) -> int:
        """Which probe to forget. Dense ones are thinned, since a long span measures the drift better."""
        blocks = np.abs([probe["block"][0] - self._probes[0]["block"][0] for probe in self._probes])
        if blocks[-1] > _KEPT_INTERVALS * self._interval or len(blocks) < 11:
            return 0
        return 1 + int(np.argmin(blocks[2:-8] - blocks[:-10]))

    def _drift(self) -> fit.Measured:
        """The measurement, weighed against what is known of any clock."""
        measured, prior = fit.drift(self._seen, self._cell.max_delay), MOST_DRIFT * self._symbols / 2
        weight = prior**2 / (prior**2 + measured.error**2)
        return fit.Measured(weight * measured.value, prior * math.sqrt(1 - weight))

    def _extent(self, block: int) -> tuple[float, float]:
        """The earliest and the latest position that devices are sure to reach in this block.

        A sighting says the less the older it is, because the drift since then is known only so well.
        """
        ages = (block - self._seen["block"]).astype(float)
        positions = self._seen["position"] + self.drift.value * ages
        doubt = (2.5 * self.drift.error + _WANDER * self._symbols) * np.abs(ages)
        return fit.extent(positions + doubt)[0], fit.extent(positions - doubt)[1]

    def _frequency(self, seen: Sightings) -> float:
        cell, recent = self._cell, self._seen["frequency"][-max(_TUNING_SIGHTINGS, len(seen)) :]
        most, tolerance = cell.radio.max_frequency_offset, 0.05 / cell.duration
        newest = np.quantile(seen["frequency"], 0.5, method="nearest")
        recent = recent[np.abs(recent - newest) < 2 * most + 8 * tolerance]  # the others are from before a retuning
        latest = float(np.median(recent[-max(len(seen), _LEAST_TUNING_SIGHTINGS) :]))  # fewer would be too noisy
        if is_scanned(cell):
            # So few of so wide a spread say little of its middle, so the tuning moves only as far as it must.
            low, high = fit.extent(self._seen["frequency"][-max(_TUNING_SIGHTINGS, len(seen)) :])
            return min(max(self.frequency, high - most), low + most) if high - low < 2 * most else (low + high) / 2
        if most:
            return _centre(fit.extent(recent, 0.02), seen["frequency"], most, tolerance)
        return float(np.clip(np.median(recent), latest - tolerance, latest + tolerance))


def _centre(extent: tuple[float, float], newest: Reals, reach: float, tolerance: float) -> float:
    """The middle of an extent, moved as far as is needed for the newest values to lie within reach of it."""
    low, high = fit.extent(newest, 0.02)
    least, most = high - reach - tolerance, low + reach + tolerance
    return min(max(sum(extent) / 2, least), most) if least <= most else (low + high) / 2
