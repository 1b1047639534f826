"""The size of a grant in each code, and the time to encode it."""

import math
import time

import numpy as np

from emulator.air.scene import Scene
from receiver.cell.tables import MAX_PILOTS
from receiver.feedback import encode

_GRANTS = 200


def time_grants(scene: Scene) -> list[dict[str, float | str]]:
    """For the scene's active devices, with as many pilots and with twice as many."""
    count, rng, rows = min(math.ceil(scene.active), MAX_PILOTS // 2), np.random.default_rng(scene.seed), []
    for code, pilots in ("set", None), ("hash", None), ("hash", max(2 * count, 1)):
        cell, ms, bits = scene.cell.replace(grant={"code": code, "pilots": pilots}), [], []
        for _ in range(_GRANTS):
            delays = dict.fromkeys(rng.choice(cell.devices, count, replace=False).tolist(), 0)
            started = time.perf_counter()
            bits.append(encode(cell, delays).pilot_bits)
            ms.append(1000 * (time.perf_counter() - started))
        row: dict[str, float | str] = {"code": code, "pilots": pilots or count, "bits": float(np.mean(bits))}
        rows.append(row | {"most_bits": max(bits), "ms": float(np.mean(ms)), "most_ms": max(ms)})
    return rows
