"""A prior in the fit's own terms: what is *told* of each device's activity, level, place and direction."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.detection.clean.observation import Observation
from receiver.detection.dictionary import Dictionary
from receiver.detection.dictionary.interface import Step
from receiver.detection.kernels.belief import NEAR, TOLD, Records

_SUREST = 1e-3  # No activity is taken to be nearer to 0 or 1 than this, so that the block can always overrule it.
_USUAL_DEVIATION = 0.05  # of a place that is told without one, in symbols or in cycles a preamble
_LISTED_DEVIATION = 0.25  # cycles a preamble, of an offset from the factory. One that is further off is scanned for
_MOST_UNDRAWN = 4.0  # A search stops near its peak and not on it, and undoing a stronger pull would magnify that.


class Told(NamedTuple):
    """It has a row for each device and decoy."""

    records: Records
    channels: Matrix | None  # (devices, the cell's antennas), with 0 where none is told
    directions: Matrix  # as a `Belief` has them
    favour: Reals  # as the dictionary gives it. With no rows if no place is told
    noise_power: float | None  # to which the SNRs refer. None stands for the block's own

    @classmethod
    def of(
        cls, cell: Cell, dictionary: Dictionary, given: dict[str, Matrix], noise_power: float | None = None
    ) -> "Told":
        """From the arrays of a `Prior`. The cell's own `levels` stand in for SNRs and offsets that it lacks."""
        records, unknown = np.zeros(cell.devices, TOLD), np.full(cell.devices, np.nan)
        records["activity"] = given.get("activity", unknown).clip(_SUREST, 1 - _SUREST)
        snr_db = given.get("snr_db", unknown)
        snr_db = snr_db if cell.levels_db is None else np.where(np.isnan(snr_db), cell.levels_db, snr_db)
        records["snr"] = np.nan_to_num(10 ** (snr_db / 10))

        if cell.offsets_hz is not None:
            hz, deviation = given.get("frequency_offset_hz", unknown), given.get("frequency_deviation_hz", unknown)
            listed = _LISTED_DEVIATION * cell.radio.symbol_rate / cell.duration
            given = given | {
                "frequency_offset_hz": np.where(np.isnan(hz), cell.offsets_hz, hz),
                "frequency_deviation_hz": np.where(np.isnan(hz), listed, deviation),
            }
        units, extent = np.array([1, cell.radio.symbol_rate]), dictionary.extent
        place, width = (
            np.column_stack([given.get(name, unknown) for name in names]) / units
            for names in [("delay", "frequency_offset_hz"), ("delay_deviation", "frequency_deviation_hz")]
        )
        is_told = ~np.isnan(place) & (np.ptp(dictionary.points, axis=0) + dictionary.spacing > 0)
        usual = _USUAL_DEVIATION / np.array([1, cell.duration])
        width = np.where(is_told, np.where(np.isnan(width), usual, width).clip(usual / 10), np.inf)
        records["place"], records["width"] = dictionary.nearest(np.where(is_told, place, 0)), width
        reach = math.sqrt(2 * math.pi) * width  # of a uniform law that is as high as this normal one
        records["delays"] = reach[:, 0].clip(1, extent.delays)
        records["spans"] = np.minimum(reach.clip(max=1e9) * dictionary.rates, extent.spans)

        channels = given.get("channel")
        if channels is not None:
            channels = np.where(np.isnan(channels).any(axis=1, keepdims=True), 0, channels)
        favour = dictionary.favour(records) if is_told.any() else np.zeros((0, 0))
        return cls(records, channels, np.zeros((0, 0), complex), favour, noise_power)

    @property
    def informed(self) -> Integers:
        """The devices of which a place or a direction is told."""
        if not len(self.favour) and not len(self.directions):
            return np.zeros(0, np.int64)
        return np.flatnonzero((self.records["width"] < np.inf).any(axis=1) | (self.records["steady"] > 0))

    def through(self, seen: Observation) -> "Told":
        """With the steady channels as they look after this cleaning. A square factor shows no directions."""
        if self.channels is None or seen.block is None or seen.factor.shape != seen.samples.shape:
            return self
        records, steady = self.records.copy(), seen.from_cell(self.channels)
        norms = np.linalg.norm(steady, axis=1, keepdims=True)
        records["steady"] = norms[:, 0] ** 2 / seen.antennas
        return self._replace(records=records, directions=np.ascontiguousarray(steady / norms.clip(1e-300)))

    def are_near(self, devices: Integers, places: Reals) -> NDArray[np.bool_]:
        """Whether these devices lie where they were told, as is true of any whose place was not."""
        told = self.records[devices]
        return np.asarray((np.abs(places - told["place"]) < NEAR * told["width"]).all(axis=1))

    def drawn(self, step: Step, devices: Integers, places: Reals, curvature: Reals) -> Step:
        """A step up the posterior, from one up the likelihood, whose log has this curvature along each axis."""
        if not len(self.favour):
            return step
        told = self.records[devices]
        pull = (self.are_near(devices, places)[:, None] & (curvature > 0)) / (
            1 + curvature.clip(1e-30) * told["width"] ** 2
        )
        change = step.change + pull * (told["place"] - places - step.change)
        return Step(change, step.gain * np.minimum(np.abs(change) / np.abs(step.change).clip(1e-30), 1) ** 2)

    def undrawn(self, devices: Integers, places: Reals, curvature: Reals) -> Reals:
        """Where the block alone would put these devices, so that a prior is not learnt from itself."""
        if not len(self.favour) or not curvature.any():
            return places
        told = self.records[devices]
        further = self.are_near(devices, places)[:, None] / (curvature.clip(1e-30) * told["width"] ** 2)
        return np.asarray(places + (places - told["place"]) * np.minimum(further, _MOST_UNDRAWN))

    def alignment(self, devices: Integers, channels: Matrix) -> Reals:
        """The squared cosine between these devices' channels and their steady ones. NaN where none is told."""
        if not len(self.directions):
            return np.full(len(devices), np.nan)
        along = np.abs((self.directions[devices].conj() * channels).sum(axis=1)) ** 2
        return np.where(along > 0, along / (np.abs(channels) ** 2).sum(axis=1).clip(1e-300), np.nan)
