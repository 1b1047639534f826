"""Reports as the columns of the page's charts. A column stands for one report, or for a run of them."""

from typing import Any, NamedTuple

from receiver.monitor.health import is_sure
from receiver.wire.report import FLAGS, Detection, Report, iso, parse_time, strongest_interference

Column = dict[str, Any]

_COPIED = ("stream", "block", "count", "status", "time", "latency_ms", "noise_power", "sensitivity_db", *FLAGS)
_DETAILS = {"payload", "changed", "site", "frequency_offset_hz"}
_SUMMED = ("reports", "count", "lost", "flagged", "restarts", "gap_s", "load", "packets", "delivered", "faint")
_MAX_NAMES = 64  # of sites, or of kinds of interference, in a run: their text is open-ended
_OVERVIEW_COLUMNS = 400  # at most, and at least half as many: a few pixels each


class Due(NamedTuple):
    """What should come next."""

    at: int = 0  # the column's number
    stream: str | None = None
    block: int = 0
    time: str | None = None  # of the report before


def of_report(report: Report, due: Due) -> tuple[list[Column], Due]:
    """Blocks whose reports never came get a column too, as `unseen`, or they would not show at all."""
    stream, block = report["stream"], report["block"]
    time = iso(parse_time(report["time"])) if "time" in report else None
    column = {key: report.get(key) for key in _COPIED} | {"time": time}
    column |= _of_the_air(report) if report["status"] == "ok" else {"lost": report["count"]}
    if sites := report.get("sites"):
        column["sites"] = sites
    columns = [column]
    if stream == due.stream and block > due.block:
        unseen = {"block": due.block, "count": block - due.block, "lost": block - due.block, "status": "unseen"}
        columns.insert(0, {"stream": stream, "time": time} | unseen)
    elif due.stream is not None and (stream, block) != (due.stream, due.block):
        column["restarts"] = 1
        if time and due.time:
            column["gap_s"] = max((parse_time(time) - parse_time(due.time)).total_seconds(), 0)
    for at, each in enumerate(columns, due.at):
        each |= {"at": at, "reports": 1}
    return columns, Due(due.at + len(columns), stream, block + report["count"], time)


def _of_the_air(report: Report) -> Column:
    found = report["detections"]
    column: Column = {
        "detections": [[each["device"], each["delay"], each.get("snr_db")] for each in found],
        "interference": list(strongest_interference(report).items()),
        "load": len(found),
        "flagged": int(any(map(report.get, FLAGS))),
    }
    if any(details := [_details(each, report) for each in found]):
        column["details"] = details
    if snrs := sorted(each["snr_db"] for each in found if "snr_db" in each):
        column["snr_db"] = [snrs[0], snrs[(len(snrs) - 1) // 2], snrs[-1]]
    tones = [each for each in report.get("interference") or () if each.get("kind") == "tone"]
    if tones:
        column["tone_hz"] = max(tones, key=lambda each: each["inr_db"]).get("frequency_hz")
    if packets := [each for each in details if "payload" in each]:
        # In a large, quiet cell false alarms outnumber the packets, and each would count as one that failed.
        column["faint"] = sum("faint" in each for each in packets)
        column["packets"] = len(packets) - column["faint"]
        column["delivered"] = sum(bool(each["payload"]) for each in packets)
    return column


def _details(detection: Detection, report: Report) -> dict[str, object]:
    details = {key: value for key, value in detection.items() if key in _DETAILS}
    if "sites" in detection:
        details["sites"] = {name: [each["delay"], each.get("snr_db")] for name, each in detection["sites"].items()}
    if not is_sure(detection, report):
        details["faint"] = True
    return details


def merged(first: Column, second: Column) -> Column:
    """Counts add up, and of anything else the worst is kept, so that no run hides a fault."""
    both = first, second
    column = {key: first.get(key, 0) + second.get(key, 0) for key in _SUMMED}
    column |= {"at": first["at"], "time": first["time"] or second["time"]}
    for key in "latency_ms", "sensitivity_db":
        column[key] = max((each[key] for each in both if each.get(key) is not None), default=None)
    if snrs := [each["snr_db"] for each in both if "snr_db" in each]:
        share = second.get("load", 0) / column["load"]
        (low, middle, high), other = snrs[0], snrs[-1]
        column["snr_db"] = [min(low, other[0]), middle + share * (other[1] - middle), max(high, other[2])]
    kinds = [*first.get("interference", ()), *second.get("interference", ())]
    column["interference"] = list(dict(sorted(kinds)).items())[:_MAX_NAMES]
    if tones := [each for each in both if each.get("tone_hz") is not None]:
        column["tone_hz"] = max(tones, key=lambda each: dict(each["interference"]).get("tone", 0))["tone_hz"]
    sites = second.get("sites", {}) | first.get("sites", {})
    sites |= {name: status for name, status in second.get("sites", {}).items() if status != "ok"}
    if sites:
        column["sites"] = dict(list(sites.items())[:_MAX_NAMES])
    return column


class Overview:
    """Every column so far, in runs that double in length whenever they become too many."""

    def __init__(self) -> None:
        self.columns: list[Column] = []
        self._run = 1

    def add(self, column: Column) -> None:
        runs = self.columns
        if runs and runs[-1]["reports"] < self._run:
            runs[-1] = merged(runs[-1], column)
        else:
            runs.append(merged({"at": column["at"], "time": None}, column))
        if len(runs) == _OVERVIEW_COLUMNS and runs[-1]["reports"] == self._run:
            self.columns = list(map(merged, runs[::2], runs[1::2]))
            self._run *= 2
