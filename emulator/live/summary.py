"""The score of a live run."""

from typing import Any

import numpy as np

from emulator.scene import Truth
from emulator.scoring import Errors, Rate, count_errors, rates
from receiver.wire.report import Report


class Scoreboard:
    """Pairs each report with its block's truth, whichever comes first. Rates are over the detected blocks."""

    def __init__(self, devices: int) -> None:
        self.drawn = self.blocks = self.lost_blocks = self.saturated_blocks = self.reports = self.grants = 0
        self._devices = devices
        self._truths: dict[int, Truth] = {}
        self._unscored: dict[int, Report] = {}
        self._errors: list[Errors] = []
        self._latencies_ms: list[float] = []

    def add_truth(self, block: int, truth: Truth) -> None:
        self.drawn = block + 1
        self._truths[block] = truth
        self._score(block)

    def add_report(self, report: Report) -> None:
        self.reports += 1
        self.lose_until(report["block"])
        if report["status"] != "ok":
            self.lose_until(report["block"] + report["count"])
            return
        self.blocks += 1
        self.saturated_blocks += report.get("saturated", False)
        self._latencies_ms.append(report["latency_ms"])
        self._unscored[report["block"]] = report
        self._score(report["block"])

    def lose_until(self, block: int) -> None:
        """Count as lost each block before this one that has no detections."""
        for lost in range(self.blocks, block):
            self._truths.pop(lost, None)
            self.blocks, self.lost_blocks = lost + 1, self.lost_blocks + 1

    @property
    def is_scored(self) -> bool:
        return not self._unscored

    def _score(self, block: int) -> None:
        if block in self._truths and block in self._unscored:
            found = self._unscored.pop(block)["detections"]
            devices, delays = [d["device"] for d in found], [d["delay"] for d in found]
            self._errors.append(count_errors(self._truths.pop(block), devices, delays, self._devices))

    def as_object(self) -> dict[str, Any]:
        miss, false_alarm = rates(self._errors)
        return {
            "blocks": self.blocks,
            "lost_blocks": self.lost_blocks,
            "saturated_blocks": self.saturated_blocks,
            "grants": self.grants,
            "miss_rate": miss.value,
            "miss_interval": [miss.low, miss.high],
            "misses": miss.errors,
            "active_trials": miss.trials,
            "false_alarm_rate": false_alarm.value,
            "false_alarm_interval": [false_alarm.low, false_alarm.high],
            "false_alarms": false_alarm.errors,
            "silent_trials": false_alarm.trials,
            "latency_ms": self._percentiles(),
        }

    def as_text(self) -> str:
        miss, false_alarm = rates(self._errors)
        latency = "   ".join(f"{name} {ms:.1f}" for name, ms in self._percentiles().items() if ms is not None)
        saturated = f", {self.saturated_blocks} saturated" if self.saturated_blocks else ""
        return "\n".join(
            [
                f"Blocks        {self.blocks} ({self.lost_blocks} lost{saturated}), {self.grants} grants",
                f"Misses        {_describe(miss, 'active')}",
                f"False alarms  {_describe(false_alarm, 'silent')}",
                f"Latency, ms   {latency or 'none'}",
            ]
        )

    def _percentiles(self) -> dict[str, float | None]:
        shares = {"p50": 50, "p90": 90, "p99": 99, "max": 100}
        times = self._latencies_ms
        return {name: round(float(np.percentile(times, q)), 3) if times else None for name, q in shares.items()}


def _describe(rate: Rate, kind: str) -> str:
    if rate.value is None:
        return f"no {kind} devices to score"
    interval = f"95%: {rate.low:.1e} to {rate.high:.1e}"
    return f"{rate.value:.1e}  ({interval})  {rate.errors:,} of {rate.trials:,} {kind} devices"
