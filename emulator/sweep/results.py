"""A sweep's results, as tables."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emulator.scoring import packet_loss, rates
from emulator.sweep.methods import Tuning
from emulator.sweep.run import Tally
from emulator.sweep.study import Point
from receiver.arrays import Reals
from receiver.rate import Rate

_EQUAL_FALSE_ALARMS = ("1e-2", "1e-3")


@dataclass(frozen=True)
class Result:
    point: Point
    blocks: int
    saturated_blocks: int
    miss: Rate
    false_alarm: Rate
    curve: Reals  # rows of (false-alarm rate, miss rate), as the threshold falls
    tuning: Tuning
    delay_rms: float
    packet_loss: Rate
    wrong_payloads: int

    @classmethod
    def of(cls, tally: Tally, tuning: Tuning) -> "Result":
        miss, false_alarm = rates([errors for batch in tally.batches for errors in batch.errors])
        hits = np.sum([batch.hits for batch in tally.batches], axis=0)
        phantoms = np.sum([batch.phantoms for batch in tally.batches], axis=0)
        curve = np.empty((0, 2))
        if miss.trials and false_alarm.trials:
            counts = np.unique(np.column_stack([phantoms, hits]), axis=0)
            curve = np.column_stack([counts[:, 0] / false_alarm.trials, 1 - counts[:, 1] / miss.trials])
        saturated = sum(batch.saturated for batch in tally.batches)
        squares = sum(batch.delay_squares for batch in tally.batches) / max(miss.trials - miss.errors, 1)
        packets = packet_loss([errors for batch in tally.batches for errors in batch.packets])
        return cls(tally.point, tally.blocks, saturated, miss, false_alarm, curve, tuning, squares**0.5, *packets)

    def miss_rate_at(self, false_alarm_rate: float) -> float | None:
        """With the threshold set in hindsight. None where too few silent devices were tried to place it."""
        if not len(self.curve) or false_alarm_rate * self.false_alarm.trials < 10:
            return None
        return float(np.interp(false_alarm_rate, self.curve[:, 0], self.curve[:, 1], left=1))

    def row(self) -> dict[str, Any]:
        row = {"method": self.point.method, **self.point.coordinates, "blocks": self.blocks}
        row["saturated_blocks"] = self.saturated_blocks
        has_packets = self.point.scene.cell.packet is not None
        for name, errors, trials, rate in [
            ("miss", "misses", "active_trials", self.miss),
            ("false_alarm", "false_alarms", "silent_trials", self.false_alarm),
            *[("packet_loss", "packets_lost", "packets_sent", self.packet_loss)] * has_packets,
        ]:
            row |= {f"{name}_rate": rate.value, f"{name}_low": rate.low, f"{name}_high": rate.high}
            row |= {errors: rate.errors, trials: rate.trials}
        row |= {f"miss_rate_at_{rate}": self.miss_rate_at(float(rate)) for rate in _EQUAL_FALSE_ALARMS}
        row |= dict(zip(("cs_penalty", "cs_threshold"), self.tuning or (None, None), strict=True))
        return (
            row | {"delay_rms": self.delay_rms} | ({"wrong_payloads": self.wrong_payloads} if has_packets else {})
        )


def write_tables(results: Sequence[Result], folder: Path) -> None:
    _write(folder / "results.csv", [result.row() for result in results])
    curves = [
        {"method": result.point.method, **result.point.coordinates, "false_alarm_rate": x, "miss_rate": y}
        for result in results
        for x, y in result.curve.tolist()
    ]
    _write(folder / "tradeoff.csv", curves)


def _write(path: Path, rows: list[dict[str, Any]]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0] if rows else (), lineterminator="\n")
        writer.writeheader()
        writer.writerows({k: f"{v:.6g}" if isinstance(v, float) else v for k, v in row.items()} for row in rows)


def varied_axes(results: Sequence[Result]) -> list[str]:
    """The axes along which points differ, less any that follows another. If there is none, `antennas`."""
    axes: list[str] = []

    def count(names: list[str]) -> int:
        return len({tuple(result.point.coordinates[name] for name in names) for result in results})

    for axis in sorted(results[0].point.coordinates, key=lambda axis: axis == "active"):
        if count([*axes, axis]) > count(axes):
            axes.append(axis)
    return axes or ["antennas"]


def as_text(results: Sequence[Result]) -> str:
    """A short table for the terminal."""
    axes = varied_axes(results)
    rows = [["method", *axes, "blocks", "miss rate (95%)", "false-alarm rate (95%)"]]
    for result in results:
        where = [f"{result.point.coordinates[axis]:g}" for axis in axes]
        rows.append([result.point.method, *where, str(result.blocks), str(result.miss), str(result.false_alarm)])
    if results[0].point.scene.cell.packet:
        for row, loss in zip(
            rows, ["packets lost (95%)", *(result.packet_loss for result in results)], strict=True
        ):
            row.append(str(loss))
    if any(result.saturated_blocks for result in results):
        for row, count in zip(rows, ["saturated", *(result.saturated_blocks for result in results)], strict=True):
            row.append(str(count))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
