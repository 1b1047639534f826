"""Compiles the source and the kernels, a precision on each core, or each of the tests' processes would."""

import compileall
from concurrent.futures import ProcessPoolExecutor

from emulator.air.scene import Scene
from receiver import Cell, Detector
from receiver.cell.tables import METHODS


def warm(snr_db):
    cell = Cell({"devices": 30, "length": 24}, antennas=8, max_delay=2, edge_snr_db=snr_db)
    others = [{"radio": {"fractional_delay": True}}, {"preambles": {"cyclic": True}}, {"packet": {"bytes": 1}}] * (
        snr_db == 0
    )
    for each in cell, *(cell.replace(**keys) for keys in others):
        block = Scene(each, 12, 0).draw(0)[0]
        for method in METHODS:
            Detector(each, method=method).detect(block, noise_power=10 ** (-snr_db / 10))


if __name__ == "__main__":
    for package in "receiver", "emulator":  # even under PYTHONDONTWRITEBYTECODE
        compileall.compile_dir(package, quiet=1)
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(warm, [0, 60]))
