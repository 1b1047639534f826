"""`covrx run --http`: Prometheus metrics, and the health check."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Protocol, get_args

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector

from receiver.framing.grid import Lock
from receiver.framing.pieces import Loss
from receiver.log.writer import ReportLog
from receiver.rate import Rate
from receiver.service.pipeline import Vitals
from receiver.wire.http import Response, Route
from receiver.wire.report import FLAGS, Report, strongest_interference

_LATENCY_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_DECOY_BLOCKS = 10_000  # the latest, over which the false-alarm rate is taken


class Watched(Protocol):
    def vitals(self, max_silence_s: float = ...) -> Vitals: ...


class Metrics(Collector):
    """It can serve while the detector still warms up: `pipeline` is set later."""

    def __init__(self, log: ReportLog | None, max_silence_s: float) -> None:
        self.pipeline: Watched | None = None
        self._log, self._max_silence_s = log, max_silence_s
        self._registry = registry = CollectorRegistry()
        self._blocks = Counter("covrx_blocks", "Blocks reported.", ["status"], registry=registry)
        self._flagged = Counter("covrx_flagged_blocks", "Detected blocks with a flag.", ["flag"], registry=registry)
        self._detections = Counter("covrx_detections", "Devices declared.", registry=registry)
        self._packets = Counter("covrx_packets", "Of the devices declared.", ["status"], registry=registry)
        self._tried = Counter("covrx_decoys_tried", "Decoys searched for.", registry=registry)
        self._declared = Counter("covrx_decoys_declared", "Decoys declared: false alarms.", registry=registry)
        self._interfered = Counter(
            "covrx_interfered_blocks", "Blocks from which interference was taken out.", ["kind"], registry=registry
        )
        self._sites = Counter(
            "covrx_site_blocks", "A network's blocks, by each site's status.", ["site", "status"], registry=registry
        )
        self._decoys: deque[tuple[int, int]] = deque(maxlen=_DECOY_BLOCKS)
        self._last: Report | None = None  # of a detected block
        self._latency = Histogram(
            "covrx_latency_seconds",
            "From a detected block's last sample to its report.",
            buckets=_LATENCY_BUCKETS_S,
            registry=registry,
        )
        for status in ("ok", *get_args(Loss)):  # from 0, so that a first loss shows as an increase
            self._blocks.labels(status)
        for flag in FLAGS:
            self._flagged.labels(flag)
        ProcessCollector(registry=registry)
        registry.register(self)

    @property
    def routes(self) -> dict[str, Route]:
        return {
            "/metrics": lambda _: Response(generate_latest(self._registry), CONTENT_TYPE_LATEST),
            "/health": lambda _: (
                Response(f"{ill}\n".encode(), status=503) if (ill := self._ill()) else Response(b"ok\n")
            ),
        }

    def add(self, report: Report) -> None:
        self._blocks.labels(report["status"]).inc(report["count"])
        for site, status in report.get("sites", {}).items():
            self._sites.labels(site, status).inc(report["count"])
        if report["status"] == "ok":
            self._detections.inc(len(report["detections"]))
            if payloads := [each["payload"] for each in report["detections"] if "payload" in each]:
                self._packets.labels("delivered").inc(len(payloads) - payloads.count(None))
                self._packets.labels("failed").inc(payloads.count(None))
            self._last = report
            self._latency.observe(report["latency_ms"] / 1000)
            for flag in FLAGS:
                if report.get(flag):
                    self._flagged.labels(flag).inc()
            for kind in strongest_interference(report):
                self._interfered.labels(kind).inc()
            if decoys := report.get("decoys"):
                self._tried.inc(decoys["tried"])
                self._declared.inc(decoys["declared"])
                self._decoys.append((decoys["declared"], decoys["tried"]))

    def _ill(self) -> str | None:
        if self.pipeline is None:
            return "starting"
        vitals = self.pipeline.vitals(self._max_silence_s)
        if vitals.obstacle:
            return f"no block is detected: {vitals.obstacle}"
        if vitals.silent_s is None:
            return "no samples yet"
        return f"no samples for {vitals.silent_s:.0f} s" if vitals.silent_s > self._max_silence_s else None

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("covrx_healthy", "1 while /health passes.", self._ill() is None)
        # These have no value until a block is detected. A NaN would spoil every average that Prometheus takes.
        if self._last:
            yield from _of_block(self._last)
        if self._decoys:
            yield from _of_decoys(Rate.of_pairs(self._decoys.copy()))
        failures = self._log.failures if self._log else 0
        yield CounterMetricFamily("covrx_log_failures", "Reports that are missing from the log.", failures)
        if self.pipeline is None:
            return
        vitals = self.pipeline.vitals()
        yield GaugeMetricFamily("covrx_queue_depth", "Blocks that wait for a worker.", vitals.queue_depth)
        yield CounterMetricFamily("covrx_malformed_messages", "Messages skipped.", vitals.malformed)
        yield CounterMetricFamily("covrx_ignored_chunks", "Repeated, or with a wild index.", vitals.ignored_chunks)
        yield GaugeMetricFamily("covrx_false_alarm_ceiling", "The cell's setting.", vitals.ceiling)
        yield GaugeMetricFamily("covrx_devices", "That the cell has.", vitals.devices)
        shift_db = None if vitals.shift is None else 10 * vitals.shift / math.log(10)
        yield GaugeMetricFamily(
            "covrx_threshold_shift_db", "By which the decoys have raised the threshold.", shift_db
        )
        if vitals.lock:
            yield from _of_lock(vitals.lock)
        troubles = GaugeMetricFamily(
            "covrx_trouble", "1 for each warning that still holds.", labels=["kind", "antenna"]
        )
        for kind, antenna in vitals.troubles:
            troubles.add_metric([kind, "" if antenna is None else str(antenna)], 1)
        yield troubles


def _of_block(last: Report) -> Iterator[Metric]:
    about = "Of the last detected block"
    yield GaugeMetricFamily("covrx_noise_power", f"{about}, in the stream's units.", last.get("noise_power"))
    yield GaugeMetricFamily("covrx_sensitivity_db", f"{about}: the weakest SNR heard.", last.get("sensitivity_db"))
    interference = GaugeMetricFamily("covrx_interference_db", f"{about}, over the noise.", labels=["kind"])
    for kind, inr_db in strongest_interference(last).items():
        interference.add_metric([kind], inr_db)
    yield interference


def _of_decoys(rate: Rate) -> Iterator[Metric]:
    yield GaugeMetricFamily(
        "covrx_false_alarm_rate", f"Of the decoys, in the last {_DECOY_BLOCKS} blocks.", rate.value
    )
    yield GaugeMetricFamily("covrx_false_alarm_rate_low", "The low end of its 95% interval.", rate.low)
    yield GaugeMetricFamily("covrx_false_alarm_rate_high", "The high end of its 95% interval.", rate.high)


def _of_lock(lock: Lock) -> Iterator[Metric]:
    yield GaugeMetricFamily("covrx_locked", "1 while the receiver is locked to the block grid.", lock.is_locked)
    yield CounterMetricFamily("covrx_unlocks", "Times that the block grid was lost.", lock.losses)
    yield GaugeMetricFamily("covrx_clock_drift_ppm", "By which the radio samples too fast.", lock.drift_ppm)
    yield GaugeMetricFamily("covrx_frequency_offset_hz", "That the devices share.", lock.frequency_offset_hz)
