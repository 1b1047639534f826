"""Totals of many reports, in memory that does not grow with their number."""

import bisect
import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from receiver.rate import Rate
from receiver.wire.report import FLAGS, Detection, Report, iso, strongest_interference

DEVICE_COLUMNS = (
    "device",
    "detections",
    "share",
    "delay_mean",
    "delay_min",
    "delay_max",
    "snr_db_mean",
    "snr_db_min",
    "snr_db_max",
    "first",
    "last",
)
PACKET_COLUMNS = ("delivered", "delivery_rate", "last_payload")  # only where the logs have packets


@dataclass
class _Span:
    """The least, the mean and the largest of some numbers."""

    low: float = float("inf")
    high: float = float("-inf")
    total: float = 0.0
    count: int = 0

    def add(self, value: float) -> None:
        self.total += value
        self.count += 1
        if value < self.low:
            self.low = value
        if value > self.high:
            self.high = value

    def figures(self) -> tuple[float | None, ...]:
        return (round(self.total / self.count, 3), self.low, self.high) if self.count else (None, None, None)


@dataclass
class _Times:
    first: datetime | None = None
    last: datetime | None = None

    def add(self, time: datetime | None) -> None:
        if time:
            self.first, self.last = min(self.first or time, time), max(self.last or time, time)

    def figures(self) -> tuple[str | None, ...]:
        return tuple(iso(time) if time else None for time in (self.first, self.last))


@dataclass
class _Packets:
    tried: int = 0
    delivered: int = 0
    last: str | None = None  # the latest payload
    last_time: datetime | None = None

    def add(self, payload: str | None, time: datetime | None) -> None:
        self.tried += 1
        if payload:
            self.delivered += 1
            if not (time and self.last_time and time < self.last_time):  # logs come in any order
                self.last, self.last_time = payload, time

    def figures(self) -> tuple[int, float | None, str | None]:
        return self.delivered, round(self.delivered / self.tried, 6) if self.tried else None, self.last


@dataclass
class _Device:
    delay: _Span = field(default_factory=_Span)
    snr_db: _Span = field(default_factory=_Span)
    times: _Times = field(default_factory=_Times)
    packets: _Packets = field(default_factory=_Packets)


def _percentiles(counts: Counter[float]) -> dict[str, float | None]:
    values = sorted(counts)
    reached = list(itertools.accumulate(counts[value] for value in values))
    return {
        name: values[bisect.bisect_left(reached, share * reached[-1])] if values else None
        for name, share in (("p50", 0.5), ("p99", 0.99), ("max", 1))
    }


class Tally:
    def __init__(self) -> None:
        self._blocks: Counter[str] = Counter()
        self._flags: Counter[str] = Counter()
        self._latencies_ms: Counter[float] = Counter()  # to three digits
        self._sensitivities_db: Counter[float] = Counter()  # to a tenth
        self._decoys: Counter[tuple[int, int]] = Counter()  # blocks, by how many were declared and tried
        self._interference: dict[str, _Span] = defaultdict(_Span)
        self._streams: dict[str, tuple[int, int, int]] = {}  # the first block, the one after the last, and how many
        self._devices: dict[int, _Device] = defaultdict(_Device)
        self._times = _Times()
        self._sites: dict[str, Counter[str]] = defaultdict(Counter)  # blocks, by status

    def add(self, report: Report, time: datetime | None, detections: list[Detection]) -> None:
        """`detections` are those of the report that are wanted."""
        block, count = report["block"], report["count"]
        first, stop, held = self._streams.get(report["stream"], (block, block, 0))
        self._streams[report["stream"]] = min(first, block), max(stop, block + count), held + count
        self._blocks[report["status"]] += count
        self._flags.update(flag for flag in FLAGS if report.get(flag))
        self._times.add(time)
        for name, status in report.get("sites", {}).items():
            self._sites[name][status] += count
        if report["status"] == "ok" and "latency_ms" in report:
            self._latencies_ms[float(f"{report['latency_ms']:.3g}")] += 1
        if "sensitivity_db" in report:
            self._sensitivities_db[round(report["sensitivity_db"], 1)] += 1
        if decoys := report.get("decoys"):
            self._decoys[decoys["declared"], decoys["tried"]] += 1
        for kind, inr_db in strongest_interference(report).items():
            self._interference[kind].add(inr_db)
        for detection in detections:
            device = self._devices[detection["device"]]
            device.delay.add(detection["delay"])
            device.times.add(time)
            if "snr_db" in detection:
                device.snr_db.add(detection["snr_db"])
            if "payload" in detection:
                device.packets.add(detection["payload"], time)

    @property
    def columns(self) -> tuple[str, ...]:
        has_packets = any(device.packets.tried for device in self._devices.values())
        return DEVICE_COLUMNS + PACKET_COLUMNS * has_packets

    def totals(self) -> dict[str, Any]:
        first, last = self._times.figures()
        spans = [stop - first - held for first, stop, held in self._streams.values()]
        return {
            "blocks": self._blocks.total(),
            "by_status": dict(self._blocks),
            "unlogged_blocks": sum(span for span in spans if span > 0),
            "repeated_blocks": -sum(span for span in spans if span < 0),
            "saturated_blocks": self._flags["saturated"],
            "foreign_blocks": self._flags["foreign"],
            "numerical_failures": self._flags["numerical_failure"],
            "streams": len(self._streams),
            "first": first,
            "last": last,
            "detections": sum(device.delay.count for device in self._devices.values()),
            "packets": sum(device.packets.tried for device in self._devices.values()),
            "delivered": sum(device.packets.delivered for device in self._devices.values()),
            "latency_ms": _percentiles(self._latencies_ms),
            "sensitivity_db": _percentiles(self._sensitivities_db),
            "decoys": Rate.of_pairs(self._decoys).as_object(),
            "sites": {name: dict(statuses) for name, statuses in sorted(self._sites.items())},
            "interference": {
                kind: {"blocks": span.count, "inr_db_mean": span.figures()[0], "inr_db_max": span.high}
                for kind, span in sorted(self._interference.items())
            },
        }

    def devices(self, also: set[int]) -> list[dict[str, Any]]:
        """A row for each that was detected, or is among `also`. Its share is of the detected blocks."""
        rows, columns = [], self.columns
        for number in sorted(self._devices.keys() | also):
            device = self._devices.get(number, _Device())
            share = round(device.delay.count / self._blocks["ok"], 6) if self._blocks["ok"] else None
            figures = *device.delay.figures(), *device.snr_db.figures(), *device.times.figures()
            row = number, device.delay.count, share, *figures, *device.packets.figures()
            rows.append(dict(zip(columns, row[: len(columns)], strict=True)))
        return rows
