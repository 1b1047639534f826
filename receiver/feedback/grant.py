"""The `grant` message: each detected device's own orthogonal pilot, and its timing advance."""

from typing import Any

from receiver.wire.report import Report

TOPIC = b"grant"


def of_report(report: Report) -> dict[str, Any]:
    """The grant for a report. A lost block's grant says so, and assigns nothing."""
    grant = {key: report.get(key) for key in ("stream", "block", "count", "status")}
    if report["status"] != "ok":
        return grant
    assignments = [
        {"device": detection["device"], "pilot": pilot, "timing_advance": detection["delay"]}
        for pilot, detection in enumerate(report["detections"])
    ]
    return grant | {"pilots": len(assignments), "assignments": assignments}
