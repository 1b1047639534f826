"""The unit of learning: what one block showed of some devices."""

from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell
from receiver.detection.detections import Detections
from receiver.detection.detector import Solved
from receiver.detection.kernels.belief import Records

SIGHTING = np.dtype(
    [
        ("device", np.int64),
        ("place", float, 2),  # in symbols, and in cycles a preamble
        ("ratio", float),  # there. A silent device's is 1 on average
        ("cavity", float),  # the noise through which it was seen, in the stream's units
        ("evidence", float),  # infinite where the device is known to have sent
    ]
)


class Sightings(NamedTuple):
    """They hold nothing of the block itself, and so can be kept until it is known who sent."""

    records: Records
    directions: Matrix  # (records, antennas): unit vectors, with the gains divided out. 0 where none was measured
    antennas: int  # that remained after cleaning
    noise_power: float
    gains: Reals | None  # of the antennas, in power

    @classmethod
    def of(cls, cell: Cell, solved: Solved, found: Detections, devices: Integers | None = None) -> "Sightings":
        """Of the declared devices, or else of these, which ascend and include them. `found` has any packets."""
        (task, fit, _, _), seen = solved, solved.task.observation
        devices = found.devices if devices is None else devices
        records, mean = np.empty(len(devices), SIGHTING), fit.residual.mean
        ratio, cavity = fit.ratio[devices] / mean, fit.cavity[devices] * mean
        curvature = 2 * seen.antennas * (ratio[:, None] - 1).clip(0) * task.dictionary.rates**2
        places, evidence = task.told.undrawn(devices, fit.places[devices], curvature), found.evidence[devices]
        channels = found.channels if devices is found.devices else seen.to_cell(fit.channels[devices])
        assert channels is not None and found.channels is not None
        if found.payloads:  # a decoded device has been measured over its whole burst, and beyond doubt
            is_decoded = np.array([payload is not None for payload in found.payloads])
            rows = devices.searchsorted(found.devices[is_decoded])
            power = found.noise_power * 10 ** (found.snr_db[is_decoded] / 10) * task.dictionary.spread.own_share
            cavity[rows] *= cell.duration / cell.burst_length
            ratio[rows], evidence[rows], channels[rows] = (
                1 + power / cavity[rows],
                np.inf,
                found.channels[is_decoded],
            )
            places[rows, 0] = found.delays[is_decoded]
            if found.frequency_offsets_hz is not None:
                places[rows, 1] = found.frequency_offsets_hz[is_decoded] / cell.radio.symbol_rate
        records["device"], records["place"], records["evidence"] = devices, places * (1, cell.duration), evidence
        records["ratio"], records["cavity"] = ratio.clip(1e-3), cavity
        if seen.gains is not None:
            channels = channels / np.sqrt(np.where(seen.gains > 0, seen.gains, 1))
        # A null leaves only a part of each direction, which would pass for a change.
        directions = channels * ((seen.nulled is None) / (np.linalg.norm(channels, axis=1, keepdims=True) + 1e-300))
        return cls(
            records, directions.astype(np.complex64, order="C"), seen.antennas, found.noise_power, seen.gains
        )

    def taught(self, evidence: Reals) -> "Sightings":
        """With evidence from elsewhere for each record, however faint it was here. Those at -∞ did not send."""
        has_sent = evidence > -np.inf
        records = self.records[has_sent]
        records["evidence"] = evidence[has_sent]
        return self._replace(records=records, directions=self.directions[has_sent])
