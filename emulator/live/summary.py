"""The score of a live run."""

from collections import Counter
from typing import Any

import numpy as np

from emulator.access.deliveries import Deliveries
from emulator.air.scene import Truth
from emulator.scoring import Errors, PacketErrors, count_errors, count_packets, hits, packet_loss, rates
from receiver.rate import Rate
from receiver.wire.report import Report


class Scoreboard:
    """Pairs each report with its block's truth, whichever comes first. Rates are over the detected blocks."""

    def __init__(self, devices: int) -> None:
        self.drawn = self.blocks = self.lost_blocks = self.saturated_blocks = self.reports = self.grants = 0
        self._devices, self.deliveries = devices, Deliveries()
        self._truths: dict[int, Truth] = {}
        self._unscored: dict[int, Report] = {}
        self._errors: list[Errors] = []
        self._packets: list[PacketErrors] = []  # of the detected blocks
        self._absences: Counter[str] = Counter()  # blocks in which a site did not count, by its name and status
        self._sent = 0  # packets, in any block
        self._latencies_ms: list[float] = []
        self._hits, self._squares = 0, {"delay_rms": 0.0, "frequency_rms_hz": 0.0}

    def add_truth(self, block: int, truth: Truth) -> None:
        self.drawn = block + 1
        self._sent += len(truth.payloads or ())
        self._truths[block] = truth
        self._score(block)

    def add_report(self, report: Report) -> None:
        self.reports += 1
        self._absences.update(
            {f"{k} {v}": report["count"] for k, v in report.get("sites", {}).items() if v != "ok"}
        )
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

    def is_complete(self, blocks: int, with_deliveries: bool) -> bool:
        is_answered = self.grants >= self.reports and self.deliveries.blocks >= blocks * with_deliveries
        return self.blocks >= blocks and is_answered and not self._unscored

    def _score(self, block: int) -> None:
        if block in self._truths and block in self._unscored:
            found = self._unscored.pop(block)["detections"]
            devices, delays = [d["device"] for d in found], [d["delay"] for d in found]
            truth = self._truths.pop(block).at_sites({each["device"]: each.get("site", "") for each in found})
            self._errors.append(count_errors(truth, devices, delays, self._devices))
            payloads = {each["device"]: bytes.fromhex(text) for each in found if (text := each.get("payload"))}
            self._packets.append(count_packets(truth, payloads))
            for true, declared in zip(*hits(truth, devices, delays), strict=True):
                self._hits += 1
                self._squares["delay_rms"] += (delays[declared] - truth.delays[true]) ** 2
                if (true_hz := truth.frequency_offsets_hz) is not None and "frequency_offset_hz" in found[declared]:
                    self._squares["frequency_rms_hz"] += (
                        found[declared]["frequency_offset_hz"] - true_hz[true]
                    ) ** 2

    def _rms(self) -> dict[str, float]:
        """Of the hits' errors, where there are any."""
        return {name: float(total / self._hits) ** 0.5 for name, total in self._squares.items() if total}

    def _packet_loss(self) -> tuple[Rate, int]:
        """A lost block's packets are lost too. Those of a block that has yet to be reported do not count."""
        waiting = sum(len(truth.payloads or ()) for block, truth in self._truths.items() if block >= self.blocks)
        unheard = self._sent - waiting - sum(each.sent for each in self._packets)
        return packet_loss([*self._packets, *[PacketErrors(unheard, unheard, 0)] * (unheard > 0)])

    def _packets_as_object(self) -> dict[str, Any]:
        loss, wrong = self._packet_loss()
        if loss.value is None:
            return {}
        return {
            "packet_loss_rate": loss.value,
            "packet_loss_interval": [loss.low, loss.high],
            "wrong_payloads": wrong,
            "delivered_rate": 1 - loss.value,
            "delivered": loss.trials - loss.errors,
            "first_attempts": loss.trials,
        }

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
            **({"site_absences": dict(self._absences)} if self._absences else {}),
            **self._rms(),
            **self.deliveries.as_object(),
            **self._packets_as_object(),
        }

    def as_text(self) -> str:
        miss, false_alarm = rates(self._errors)
        latency = "   ".join(f"{name} {ms:.1f}" for name, ms in self._percentiles().items() if ms is not None)
        saturated = f", {self.saturated_blocks} saturated" if self.saturated_blocks else ""
        loss, wrong = self._packet_loss()
        units = {"delay_rms": "symbols", "frequency_rms_hz": "Hz"}
        errors = [f"{value:.2g} {units[name]}" for name, value in self._rms().items()]
        return "\n".join(
            [
                f"Blocks        {self.blocks} ({self.lost_blocks} lost{saturated}), {self.grants} grants",
                *(f"Site          {what} in {count} blocks" for what, count in sorted(self._absences.items())),
                f"Misses        {_describe(miss, 'active')}",
                f"False alarms  {_describe(false_alarm, 'silent')}",
                *([f"Packets lost  {_describe(loss, 'active')}; {wrong} wrong payloads"] if loss.trials else []),
                *([f"RMS error     {', '.join(errors)}"] if errors else []),
                f"Latency, ms   {latency or 'none'}",
                *self.deliveries.as_lines(),
            ]
        )

    def _percentiles(self) -> dict[str, float | None]:
        shares = {"p50": 50, "p90": 90, "p99": 99, "max": 100}
        times = self._latencies_ms
        return {
            name: round(float(np.percentile(times, q, method="inverted_cdf")), 3) if times else None
            for name, q in shares.items()
        }


def _describe(rate: Rate, kind: str) -> str:
    if rate.value is None:
        return f"no {kind} devices to score"
    interval = f"95%: {rate.low:.1e} to {rate.high:.1e}"
    return f"{rate.value:.1e}  ({interval})  {rate.errors:,} of {rate.trials:,} {kind} devices"
