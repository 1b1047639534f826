"""The standard's rows, each with its test cell and its test signal."""

from typing import NamedTuple

import numpy as np

from emulator.air.propagation import Propagation
from emulator.air.scene import Scene, Truth
from receiver.cell import Cell

MOST_MISSED = 0.01  # of the occasions, at a row's SNR
MOST_ON_NOISE = 0.001  # of the occasions, that may declare anything

# The SNR in dB, in AWGN and in TDLC300, by format and spacing in kHz, and then by antennas.
_REQUIRED = {
    ("0", 1.25): {2: (-14.5, -6.6), 4: (-16.7, -11.9), 8: (-18.9, -15.8)},
    ("A1", 15): {2: (-9.3, -2.1), 4: (-11.6, -7.3)},
    ("A1", 30): {2: (-9.1, -2.8), 4: (-11.4, -7.2)},
    ("A2", 15): {2: (-12.6, -4.8), 4: (-14.3, -10.3)},
    ("A2", 30): {2: (-12.0, -5.7), 4: (-14.2, -10.4)},
    ("A3", 15): {2: (-14.2, -6.6), 4: (-16.0, -11.7)},
    ("A3", 30): {2: (-13.8, -7.4), 4: (-15.9, -12.0)},
    ("B4", 15): {2: (-16.8, -8.8), 4: (-19.0, -13.8), 8: (-21.2, -17.3)},
    ("B4", 30): {2: (-16.5, -9.9), 4: (-19.0, -14.5), 8: (-21.1, -17.6)},
    ("C0", 15): {2: (-6.3, 0.8), 4: (-8.7, -4.3)},
    ("C0", 30): {2: (-6.1, 0.1), 4: (-8.6, -4.5)},
    ("C2", 15): {2: (-12.5, -4.9), 4: (-14.1, -10.2)},
    ("C2", 30): {2: (-11.9, -5.6), 4: (-14.1, -10.4)},
}
_OFFSET_HZ, _DOPPLER_HZ = 400.0, 100.0  # in TDLC300
_STRONGEST_TAP = 1


class _Test(NamedTuple):
    root_index: int
    zone_index: int
    preamble: int
    sample_rate: float
    earliest_us: float
    delays: int  # that are sent in turn, 0.1 µs apart
    within_us: tuple[float, float]  # of the strongest tap, in AWGN and in TDLC300


_TESTS = {
    1.25: _Test(22, 1, 32, 1.92e6, 6.2, 10, (1.04, 2.55)),  # from the middle of the zone
    15: _Test(0, 11, 0, 3.84e6, 0.0, 9, (0.52, 2.03)),
    30: _Test(0, 14, 0, 7.68e6, 0.0, 9, (0.26, 1.77)),
}


class Row(NamedTuple):
    format: str
    spacing_khz: float
    antennas: int
    fades: bool
    snr_db: float  # the preamble's power over the noise in its band, at each antenna

    @property
    def channel(self) -> str:
        return "TDLC300" if self.fades else "AWGN"

    def cell(self) -> Cell:
        """The same for both channels, with every default."""
        test = _TESTS[self.spacing_khz]
        table = {
            "kind": "prach",
            "format": self.format,
            "root_index": test.root_index,
            "zero_correlation_zone": test.zone_index,
            "subcarrier_spacing_khz": self.spacing_khz,
        }
        radio = {"sample_rate": test.sample_rate, "max_frequency_offset_hz": _OFFSET_HZ}
        return Cell(table, antennas=self.antennas, radio=radio)

    def scene(self, seed: int) -> Scene:
        propagation = Propagation(profile="TDLC300", doppler_hz=_DOPPLER_HZ) if self.fades else Propagation()
        return Scene(self.cell(), 1, seed, propagation=propagation)

    def sent(self, scene: Scene, number: int, rng: np.random.Generator) -> tuple[Truth, float]:
        """An occasion's preamble at 0 dB, and the delay in symbols that is to be reported."""
        test, rate, taps_s = (
            _TESTS[self.spacing_khz],
            scene.cell.radio.symbol_rate,
            scene.propagation.multipath.delays_s,
        )
        mean_s = 1e-6 * (test.earliest_us + 0.1 * (number % test.delays)) - taps_s[0]
        truth = Truth(
            devices=np.array([test.preamble]),
            delays=np.array([mean_s * rate]),
            snr_db=np.zeros(1),
            frequency_offsets_hz=np.array([_OFFSET_HZ * self.fades]),
            channels=np.exp(2j * np.pi * rng.random((1, self.antennas))),  # in AWGN
            right_within=1e-6 * test.within_us[self.fades] * rate,
            block=number,
        )
        return truth, (mean_s + taps_s[_STRONGEST_TAP * self.fades]) * rate


ROWS = [
    Row(name, spacing_khz, antennas, fades, both[fades])
    for (name, spacing_khz), by_antennas in _REQUIRED.items()
    for antennas, both in by_antennas.items()
    for fades in (False, True)
]
