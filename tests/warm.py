"""Compiles the source and the kernels, a precision on each core, or each of the tests' processes would."""

import compileall
from concurrent.futures import ProcessPoolExecutor

from emulator.scene import Scene
from receiver import Cell, Detector
from receiver.cell.tables import METHODS


def warm(snr_db):
    cell = Cell({"devices": 30, "length": 24}, antennas=8, max_delay=2, edge_snr_db=snr_db)
    block = Scene(cell, 12, 0).draw(0)[0]
    for method in METHODS:
        Detector(cell, method=method).detect(block, noise_power=10 ** (-snr_db / 10))
    Detector(cell).detect(block)
    Detector(cell.replace(preambles={"devices": 200})).detect(block)
    if snr_db > 20:
        Detector(cell.replace(radio={"fractional_delay": True})).detect(block)


if __name__ == "__main__":
    for package in "receiver", "emulator":  # even under PYTHONDONTWRITEBYTECODE
        compileall.compile_dir(package, quiet=1)
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(warm, [0, 60]))
