"""What the service tells of false alarms, sensitivity and interference."""

import threading

from prometheus_client.parser import text_string_to_metric_families
from structlog.testing import capture_logs

from emulator.air.interference import Interferer
from emulator.air.scene import Scene
from receiver.service.health.metrics import Metrics
from receiver.service.health.watch import Watch
from receiver.service.pipeline import Pipeline
from receiver.service.workers.job import Job, Outcome
from tests.receiver.service.test_warnings import SceneSource


def served(scene, blocks):
    """The metrics by their name and first label, and the reports."""
    metrics, reports, source = Metrics(None, 60), [], SceneSource(scene, blocks, lambda samples: samples)
    metrics.pipeline = Pipeline(scene.cell, source, Job(scene.cell), [metrics.add, reports.append])
    metrics.pipeline.run(1, threading.Event())
    families = text_string_to_metric_families(metrics.routes["/metrics"]({}).body.decode())
    samples = [sample for family in families for sample in family.samples]
    return {f"{each.name} {each.labels.get('kind', '')}".strip(): each.value for each in samples}, reports


def test_the_metrics_agree_with_the_reports(cell):
    cell = cell.replace(detector={"false_alarm": 0.1})
    metrics, reports = served(Scene(cell, 4, 1, interferers=(Interferer("noise", 40),)), 80)
    declared = sum(report["decoys"]["declared"] for report in reports)
    assert (metrics["covrx_decoys_declared_total"], metrics["covrx_decoys_tried_total"]) == (declared, 1600)
    low, rate, high = (metrics[f"covrx_false_alarm_rate{end}"] for end in ("_low", "", "_high"))
    assert low <= rate == declared / 1600 < high
    assert metrics["covrx_false_alarm_ceiling"] == 0.1
    assert metrics["covrx_threshold_shift_db"] != 0
    assert metrics["covrx_sensitivity_db"] == reports[-1]["sensitivity_db"]
    assert metrics["covrx_interfered_blocks_total direction"] == sum(
        any(each["kind"] == "direction" for each in report["interference"]) for report in reports
    )
    strongest = max(reports[-1]["interference"], key=lambda each: each["inr_db"])
    assert metrics[f"covrx_interference_db {strongest['kind']}"] == strongest["inr_db"]
    assert "covrx_trouble deaf" not in metrics
    assert (metrics["covrx_devices"], "covrx_packets_total" in metrics) == (30, False)


def test_packets_are_counted_as_delivered_or_failed():
    metrics = Metrics(None, 60)
    for payloads in ["00", None, "01"], [], ["02"]:
        found = [{"device": device, "payload": payload} for device, payload in enumerate(payloads)]
        metrics.add({"status": "ok", "count": 1, "latency_ms": 1, "noise_power": 1, "detections": found})
    lines = metrics.routes["/metrics"]({}).body.decode().splitlines()
    assert {'covrx_packets_total{status="delivered"} 3.0', 'covrx_packets_total{status="failed"} 1.0'} <= set(lines)


def test_a_cell_too_weak_for_its_array_is_deaf_and_one_without_decoys_has_no_rate(cell):
    metrics, _ = served(Scene(cell.replace(edge_snr_db=-25, detector={"decoys": 0}), 4, 1), 12)
    assert metrics["covrx_trouble deaf"] == 1
    assert not metrics.keys() & {"covrx_false_alarm_rate", "covrx_threshold_shift_db"}


def test_deafness_is_told_once_for_as_long_as_it_lasts(cell):
    watch, told = Watch(cell), []
    for over_the_edge in [-3] * 40 + [9] * 10 + [-3] * 40, [1] * 40 + [1, -1] * 40, [-1] * 40, [1] * 40:
        with capture_logs() as events:
            for db in over_the_edge:
                watch.add(
                    Outcome({"stream": "s", "status": "ok", "count": 1, "sensitivity_db": cell.edge_snr_db + db})
                )
        told.append(([event["log_level"] for event in events], bool(watch.troubles)))
    assert told == [([], False), (["warning"], True), (["info"], False), (["warning"], True)]
