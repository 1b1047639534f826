"""A sweep's results, as tables."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emulator.scoring import packet_loss, rates
from emulator.sweep.methods import Tuning
from emulator.sweep.run import Tally
from emulator.sweep.study import Point
from emulator.sweep.tradeoff import Tradeoff, unpacked
from receiver.arrays import Reals
from receiver.rate import Rate

EQUAL_FALSE_ALARMS = {"1e-2": 1e-2, "1e-3": 1e-3}  # by their names in columns and files


@dataclass(frozen=True)
class Result:
    """One method at one point."""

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
    miss_at: dict[float, Rate | None]  # by false-alarm rate, with the threshold set in hindsight
    ms_per_block: float

    @classmethod
    def of(cls, tally: Tally, tuning: Tuning) -> "Result":
        errors = np.array([errors for batch in tally.batches for errors in batch.errors])
        scores = [block for batch in tally.batches for block in unpacked(batch.scores)]
        miss, false_alarm = rates(errors)
        tradeoff = Tradeoff(scores, errors[:, 1], errors[:, 3], list(EQUAL_FALSE_ALARMS.values()))
        saturated = sum(batch.saturated for batch in tally.batches)
        squares = sum(batch.delay_squares for batch in tally.batches) / max(miss.trials - miss.errors, 1)
        packets = packet_loss([errors for batch in tally.batches for errors in batch.packets])
        return cls(
            tally.point,
            tally.blocks,
            saturated,
            miss,
            false_alarm,
            tradeoff.curve,
            tuning,
            squares**0.5,
            *packets,
            dict(zip(EQUAL_FALSE_ALARMS.values(), tradeoff.misses, strict=True)),
            1e3 * float(np.median([batch.block_seconds for batch in tally.batches])),
        )

    @property
    def method(self) -> str:
        return self.point.label or self.point.method

    def row(self) -> dict[str, Any]:
        row = {"method": self.method, **self.point.coordinates, "blocks": self.blocks}
        row["saturated_blocks"] = self.saturated_blocks
        has_packets = self.point.scene.cell.packet is not None
        for name, errors, trials, rate in [
            ("miss", "misses", "active_trials", self.miss),
            ("false_alarm", "false_alarms", "silent_trials", self.false_alarm),
            *[("packet_loss", "packets_lost", "packets_sent", self.packet_loss)] * has_packets,
        ]:
            row |= {f"{name}_rate": rate.value, f"{name}_low": rate.low, f"{name}_high": rate.high}
            row |= {errors: rate.errors, trials: rate.trials}
        equal = {name: self.miss_at[rate] for name, rate in EQUAL_FALSE_ALARMS.items()}
        row |= {f"miss_rate_at_{name}": miss and miss.value for name, miss in equal.items()}
        row |= dict(zip(("cs_penalty", "cs_threshold"), self.tuning or (None, None), strict=True))
        row |= {"delay_rms": self.delay_rms} | ({"wrong_payloads": self.wrong_payloads} if has_packets else {})
        for name, miss in equal.items():
            row |= {f"miss_low_at_{name}": miss and miss.low, f"miss_high_at_{name}": miss and miss.high}
        return row | {"ms_per_block": self.ms_per_block}


class Table(list[dict[str, Any]]):
    """The rows of results.csv. It prints as `covsim sweep` prints them."""

    def __init__(self, results: Sequence[Result]) -> None:
        super().__init__(result.row() for result in results)
        self._text = _as_text(results)

    def __str__(self) -> str:
        return self._text


def over_the_ceiling(results: Sequence[Result]) -> Iterator[str]:
    """A warning for each method whose false alarms are, beyond doubt, more than the cell allows."""
    worst: dict[str, float] = {}
    for result in results:
        rule, rate = result.point.scene.cell.detector, result.false_alarm
        if rule.threshold is None and rate.value and rate.low > rule.ceiling:
            worst[result.method] = max(worst.get(result.method, 0), rate.value / rule.ceiling)
    for method, times in worst.items():
        yield (
            f"Warning: {method} ran at up to {times:.{int(times < 10)}f} times the false-alarm ceiling,"
            " which flatters its miss rate: compare at equal false alarms"
        )


def write_tables(results: Sequence[Result], folder: Path) -> None:
    _write(folder / "results.csv", [result.row() for result in results])
    curves = [
        {"method": result.method, **result.point.coordinates, "false_alarm_rate": x, "miss_rate": y}
        for result in results
        for x, y in result.curve.tolist()
    ]
    _write(folder / "tradeoff.csv", curves)


def _write(path: Path, rows: list[dict[str, Any]]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0] if rows else (), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: _field(value) for key, value in row.items()} for row in rows)


def _field(value: object) -> object:
    """A label must not pass for a spreadsheet's formula."""
    if isinstance(value, str) and value.startswith(tuple("=+-@")):
        return f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value


def varied_axes(results: Sequence[Result]) -> list[str]:
    """The axes along which points differ, less any that follows another. If there is none, `antennas`."""
    axes: list[str] = []

    def count(names: list[str]) -> int:
        return len({tuple(result.point.coordinates[name] for name in names) for result in results})

    for axis in sorted(results[0].point.coordinates, key=lambda axis: axis == "active"):
        if count([*axes, axis]) > count(axes):
            axes.append(axis)
    return axes or ["antennas"]


def _shown(rate: Rate) -> str:
    return f"under {rate.high:.1e}" if rate.value == 0 else str(rate)


def _as_text(results: Sequence[Result]) -> str:
    """A short table for the terminal."""
    axes = varied_axes(results)
    rows = [["method", *axes, "blocks", "miss rate (95%)", "false-alarm rate (95%)", "misses at 1%", "ms"]]
    for result in results:
        where = [f"{result.point.coordinates[axis]:g}" for axis in axes]
        equal = result.miss_at[1e-2]
        shown = _shown(result.miss), _shown(result.false_alarm), _shown(equal).partition(" (")[0] if equal else ""
        rows.append([result.method, *where, str(result.blocks), *shown, f"{result.ms_per_block:.3g}"])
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
