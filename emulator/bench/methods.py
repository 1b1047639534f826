"""The detectors alone, on one thread. Whatever is compared is timed in turn on the same blocks."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from emulator.air.frontend import Frontend
from emulator.air.propagation import Samples
from emulator.air.scene import Scene, ideal_cell, usual_load
from receiver.cell.tables import DENSE_METHODS, MAX_DENSE_ROWS, METHODS
from receiver.detection import delayed_preambles, plain_bcd
from receiver.detector import Detector

_BUDGET_S = 8.0  # after which no further block is started


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def plain_call(scene: Scene) -> Callable[[Samples], object]:
    """The yardstick: the paper's BCD in plain NumPy."""
    atoms, scale = delayed_preambles(scene.cell), scene.cell.antennas * scene.noise_power
    return lambda block: plain_bcd(atoms, block @ block.conj().T / scale)


def time_methods(scene: Scene, blocks: int) -> dict[str, Any]:
    """Mean milliseconds a block, and the ratio to BCD in plain NumPy. The noise power is given.

    That BCD cannot fit impairments or packets, so it is timed on the same cell without them, at its usual load.
    A cyclic or a very long cell has no such twin, and so no ratios.
    """
    cell = scene.cell.replace(noise_power=scene.noise_power)
    is_long = cell.preamble_part().block_rows > MAX_DENSE_ROWS
    names = [name for name in METHODS if not (is_long and name in DENSE_METHODS)]
    calls: dict[str, Callable[[Samples], object]] = {name: Detector(cell, method=name).detect for name in names}
    for call in calls.values():
        call(scene.draw(0)[0])
    ideal = scene
    if not (is_long or cell.cycle.cyclic):
        is_impaired = scene.air or scene.interferers or scene.frontend != Frontend()
        if cell.radio.is_continuous or cell.packet or is_impaired or not scene.propagation.is_block_fading:
            ideal = Scene(ideal_cell(cell), usual_load(cell), scene.seed)
        calls["plain"] = plain_call(ideal)
    rows: list[list[float]] = []
    while len(rows) < blocks and np.sum(rows) < _BUDGET_S:
        block, unimpaired = (each.draw(len(rows))[0] for each in (scene, ideal))
        rows.append([seconds(partial(call, unimpaired if m == "plain" else block)) for m, call in calls.items()])
    ms = dict(zip(calls, (1000 * np.mean(rows, axis=0)).tolist(), strict=True))
    ratios = {name: ms["plain"] / ms[name] for name in names if "plain" in ms}
    return {"blocks": len(rows), "ms": ms, "ratio": ratios}


def gemm_gflops() -> float:
    """The rate of a large complex64 product in NumPy's BLAS, as the best of five."""
    a = np.ones((768, 768), np.complex64)
    return 8 * len(a) ** 3 / min(seconds(lambda: a @ a) for _ in range(5)) / 1e9


def scaling(paper: Scene) -> list[dict[str, float]]:
    """The default method's time, and the memory of its detector and one block, far from the paper's cell."""
    sizes = [(200, 16, 90), (200, 16, 2), (200, 128, 90), (200, 1024, 90), (1000, 64, 90), (10_000, 64, 90)]
    cases, rows = [], []
    for devices, antennas, active in sizes:
        scene = replace(paper.varied(antennas=antennas, preambles={"devices": devices}), active=active)
        cell, block = scene.cell, scene.draw(0)[0]
        Detector(cell).detect(block)
        tracemalloc.start()
        detector = Detector(cell)
        detector.detect(block)
        peak = tracemalloc.get_traced_memory()[1] + cell.preambles.nbytes
        tracemalloc.stop()
        cases.append((scene, detector))
        rows.append({"devices": devices, "antennas": antennas, "active": active, "megabytes": peak / 1e6})
    times = [[seconds(partial(d.detect, scene.draw(n)[0])) for scene, d in cases] for n in range(20)]
    return [row | {"ms": 1000 * mean} for row, mean in zip(rows, np.mean(times, axis=0).tolist(), strict=True)]
