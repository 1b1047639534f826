"""The scenes on which the threshold is fitted. They run from empty to overloaded, on seeds of their own."""

from collections.abc import Iterator
from itertools import count

from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from receiver.cell import template

_FIRST_SEED = 1000

# Antennas, and active devices.
_EQUAL = [
    (1, 0),
    (1, 10),
    (1, 45),
    (2, 30),
    (2, 45),
    (4, 45),
    (4, 70),
    (4, 90),
    (6, 90),
    (8, 90),
    (8, 120),
    (16, 130),
]
_SPREAD = [(2, 45), (4, 90), (8, 90)]
_SMALL = [(2, 6), (8, 20)]  # of 60, with 24 symbols
_CONTINUOUS = [(1, 8), (2, 45), (4, 60), (8, 60), (16, 90)]


def scenes() -> Iterator[tuple[str, Scene]]:
    """Each with its name. Those with whole delays come with the noise power given and estimated."""
    paper, sdr = template.paper_cell(), template.parse(template.cell_text(preset="sdr"))
    small = paper.replace(preambles={"devices": 60, "length": 24}, max_delay=2, edge_snr_db=0)
    seeds = count(_FIRST_SEED)
    for kind, cell, loads, spread_db in [
        ("Whole delays", paper, _EQUAL, 0),
        ("Powers over 30 dB", paper, _SPREAD, 30),
        ("A small cell", small, _SMALL, 10),
        ("A continuous search", sdr.replace(detector={"decoys": 0}), _CONTINUOUS, 10),
    ]:
        for antennas, active in loads:
            for noise_power in dict.fromkeys([cell.noise_power, None]):
                name = f"{kind}, M = {antennas}, K = {active}, noise {'given' if noise_power else 'estimated'}"
                told = cell.replace(antennas=antennas, noise_power=noise_power)
                yield name, Scene(told, active, next(seeds), False, Propagation(spread_db))
