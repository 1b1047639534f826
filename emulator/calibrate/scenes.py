"""The scenes on which the threshold is fitted. They span what the docs promise, and use seeds of their own."""

from collections.abc import Iterator
from itertools import count

from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from receiver.cell import template

_FIRST_SEED = 1000

# Antennas, and active devices. Of the paper's 200, with equal powers and with powers spread over 30 dB.
_EQUAL = [(1, 0), (1, 8), (2, 20), (2, 45), (4, 0), (4, 45), (4, 90), (6, 90), (8, 45), (8, 90), (8, 120), (12, 90)]
_EQUAL += [(16, 90), (16, 130), (16, 160), (64, 150)]
_SPREAD = [(1, 15), (2, 30), (4, 45), (4, 90), (8, 90), (16, 150)]
_CORRELATED = [(8, 45), (8, 90), (16, 90)]
_CONTINUOUS = [(1, 0), (1, 8), (2, 15), (4, 30), (4, 60), (8, 60), (8, 90), (16, 30), (16, 90), (16, 120)]
_SMALL = [(2, 6), (4, 12), (8, 20), (32, 30)]  # of 60, with 24 symbols
_INTERFERED = [(16, 30), (8, 45), (16, 60)]
_FADING = [(16, 60), (4, 20)]

_INTERFERERS = [Interferer("cell", -6), Interferer("coloured", 3), Interferer("noise", -9), Interferer("burst", 2)]


def scenes() -> Iterator[Scene]:
    """Those with whole delays come with the noise power told and untold. The slower ones take turns."""
    paper, sdr = template.paper_cell(), template.parse(template.cell_text(preset="sdr"))
    sdr = sdr.replace(noise_power=paper.noise_power, detector={"decoys": 0})
    small = paper.replace(preambles={"devices": 60, "length": 24}, max_delay=2, edge_snr_db=0)
    moving, dc, seeds = sdr.replace(radio={"max_doppler_hz": 30.0}), Frontend(dc_db=20), count(_FIRST_SEED)
    fast = sdr.replace(radio={"max_doppler_hz": 45.0})
    wide, wider = (sdr.replace(radio={"sample_rate": rate, "delay_spread_us": 1.0}) for rate in (720e3, 3e6))
    for cell, loads, propagation, frontend in [
        (paper, _EQUAL, Propagation(), Frontend()),
        (paper, _SPREAD, Propagation(30), Frontend()),
        (paper, _CORRELATED, Propagation(correlation=0.7), Frontend()),
        (small, _SMALL, Propagation(10), Frontend()),
        (sdr, _CONTINUOUS, Propagation(20), dc),
        (sdr, _CONTINUOUS[3::2], Propagation(), dc),
        (moving, _FADING, Propagation(20, doppler_hz=30), dc),
        (fast, _FADING, Propagation(20, doppler_hz=45), dc),
        (wide, _FADING, Propagation(20, profile="ETU"), dc),
        (wider, [(16, 30), (8, 15)], Propagation(20, profile="ETU"), dc),
    ]:
        for (antennas, active), seed in zip(loads, seeds, strict=False):
            noise_powers = [None, cell.noise_power]
            for noise_power in [noise_powers[seed % 2]] if cell.radio.is_continuous else noise_powers:
                told = cell.replace(antennas=antennas, noise_power=noise_power)
                yield Scene(told, active, seed if noise_power else seed + 500, False, propagation, frontend)
    # What cleaning cannot take out, so that the noise power that the receiver is told is too low.
    for interferer in _INTERFERERS:
        for (antennas, active), seed in zip(_INTERFERED, seeds, strict=False):
            cell, propagation = paper.replace(antennas=antennas), Propagation(20 * (active > 50))
            yield Scene(cell, active, seed, False, propagation, interferers=(interferer,))
