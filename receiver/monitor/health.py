"""Which devices need a visit, from reports in the order of time, in memory that does not grow with their number."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from receiver.cell import Cell
from receiver.cell.tables import Detection as DetectorTable
from receiver.monitor.habits import Level, Range, Recent, Rhythm
from receiver.wire.report import Detection, Report, iso, parse_time

TROUBLES = ("quiet", "failing", "fading", "weak", "moved", "unheard")  # the worst first
HEALTH_COLUMNS = (
    "state",
    "sightings",
    "last_heard",
    "margin_db",
    "fall_db",
    "frequency_offset_hz",
    "moved_at",
    "moved_symbols",
    "changed",
)

_SURE_SCORE = 30.0  # a silent device's log-likelihood ratio exceeds s with a chance under exp(-s)
_SURE_EVIDENCE = math.log(1e9)  # of a run of faint detections: a large cell has about 1e8 false alarms a day
_GAP_EXPONENT = 0.25  # with which a run's evidence grows once it comes at over 3 times the false alarms' rate
_FAILING_SIGHTINGS = 8  # with a packet, before which a few failures say little
_FAILING_SHARE = 0.25  # of packets delivered of late, which a device that delivers 9 in 10 never falls to
_FLAG_SIGHTINGS = 4  # for which a `changed` waits to be confirmed, by another or by the delay
_LONE_FLAGS = 5  # devices with an unconfirmed `changed`: more are taken for the memory's own errors
_CROWD = 5  # devices, from which a step that most of them share is the receiver's own
_MOVED_FOR = timedelta(days=1)  # so that an operator who looks daily sees every move


def is_sure(detection: Detection, report: Report) -> bool:
    """Whether no false alarm looks like this. Those lie at the threshold, which is under the sensitivity."""
    if detection.get("payload"):
        return True
    score = detection.get("score")
    if isinstance(score, (float, int)) and score < _SURE_SCORE:
        return False
    return detection.get("snr_db", math.inf) >= report.get("sensitivity_db", -math.inf)


@dataclass(frozen=True, slots=True)
class _Moment:
    report: int  # its number, as the caller counts
    time: str | None


@dataclass(slots=True)
class _Record:
    """All that is kept of one device."""

    evidence: float = 0.0  # that its faint detections are more than false alarms
    faint_at: int = 0  # detected blocks, at the last of those
    sightings: int = 0
    heard: _Moment | None = None
    site: str = ""  # that hears it best
    listened_at: int = 0  # the blocks that this site had listened to, when the device was last heard
    rhythm: Rhythm = field(default_factory=Rhythm)
    level: Level = field(default_factory=Level)
    frequency: Recent = field(default_factory=Recent)
    delivered: Recent = field(default_factory=Recent)
    payload: str | None = None
    ranges: dict[str, Range] = field(default_factory=lambda: defaultdict(Range))  # by site
    flags: int = 0
    flagged: _Moment | None = None
    flag_expires: int = 0  # at this sighting
    moved: _Moment | None = None
    step: float = 0.0  # of its delay, when it moved
    step_site: str = ""


class Health:
    def __init__(self, cell: Cell | None) -> None:
        self._ceiling = (cell.detector if cell else DetectorTable()).ceiling
        self._expected = set(range(cell.devices)) - set(cell.decoys.tolist()) if cell else set()
        self._records: dict[int, _Record] = defaultdict(_Record)
        self._detected = 0
        self._listened = 0  # blocks in which silence means something: neither lost nor saturated
        self._deaf: dict[str, int] = defaultdict(int)  # those of them that each site missed
        self._decoys: Counter[str] = Counter()
        self._now = _Moment(0, None)

    def add(self, report: Report, number: int = 0) -> None:
        """`number` comes back as `last_report` of the devices that this report is the last to hear."""
        if report["status"] != "ok":
            return
        self._now = _Moment(number, report.get("time"))
        self._detected += 1
        down = [name for name, status in report.get("sites", {}).items() if status != "ok"]
        if not report.get("saturated"):
            self._listened += 1
            for name in down:
                self._deaf[name] += 1
        if decoys := report.get("decoys"):
            self._decoys.update(declared=decoys["declared"], tried=decoys["tried"])
        for detection in report["detections"]:
            record = self._records[detection["device"]]
            if is_sure(detection, report) or self._outruns_false_alarms(record):
                self._sight(record, detection, report.get("sensitivity_db"), down)
                self._locate(record, detection)

    def _outruns_false_alarms(self, record: _Record) -> bool:
        """Page's CUSUM. For false alarms, the chance u of so short a gap is uniform, and k·u^(k-1) averages 1."""
        rate = max(self._ceiling, self._decoys["declared"] / max(self._decoys["tried"], 1))
        chance = -math.expm1(-rate * (self._detected - record.faint_at))
        evidence = record.evidence + math.log(_GAP_EXPONENT) + (_GAP_EXPONENT - 1) * math.log(chance)
        record.evidence = min(max(evidence, 0), _SURE_EVIDENCE)
        record.faint_at = self._detected
        return evidence >= _SURE_EVIDENCE

    def _silence(self, record: _Record) -> int:
        return self._listened - self._deaf[record.site] - record.listened_at

    def _sight(self, record: _Record, detection: Detection, sensitivity_db: float | None, down: list[str]) -> None:
        if record.sightings and (gap := self._silence(record)):
            record.rhythm.add(gap)
        if record.site not in down:  # Otherwise a farther site stands in, and the device would seem to fade.
            record.site = detection.get("site", "")
            if "snr_db" in detection:
                record.level.add(detection["snr_db"], sensitivity_db)
        record.sightings += 1
        record.heard = self._now
        record.listened_at = self._listened - self._deaf[record.site]
        if "frequency_offset_hz" in detection:
            record.frequency.add(detection["frequency_offset_hz"])
        if "payload" in detection:
            record.delivered.add(bool(detection["payload"]))
            record.payload = detection["payload"] or record.payload

    def _locate(self, record: _Record, detection: Detection) -> None:
        if detection.get("changed"):
            if record.sightings < record.flag_expires:
                record.moved = self._now
            record.flags += 1
            record.flagged = self._now
            record.flag_expires = record.sightings + _FLAG_SIGHTINGS
        for site, hearing in (detection.get("sites") or {detection.get("site", ""): detection}).items():
            if step := record.ranges[site].add(hearing["delay"], record.sightings < record.flag_expires):
                record.moved, record.step, record.step_site = self._now, step, site

    def states(self, devices: Iterable[int] | None = None) -> dict[str, list[int]]:
        """The devices in each state, by margin. By default, the cell's devices and any other that was declared."""
        moves, nothing = self._moves(), _Record()
        numbers = self._expected | self._records.keys() if devices is None else devices
        records = [(number, self._records.get(number, nothing)) for number in sorted(numbers)]
        states: dict[str, list[int]] = {state: [] for state in (*TROUBLES, "ok")}
        for number, record in sorted(records, key=lambda each: each[1].level.margin.mean):
            states[self._state(record, number in moves)].append(number)
        return states

    def rows(self, devices: Iterable[int] | None = None) -> list[dict[str, Any]]:
        """The worst first."""
        moves, states = self._moves(), self.states(devices)
        return [self._row(number, state, moves.get(number)) for state in states for number in states[state]]

    def _moves(self) -> dict[int, _Moment]:
        steps: dict[str, list[float]] = defaultdict(list)
        moved, lone = {}, {}
        for number, record in self._records.items():
            if record.moved and self._is_news(record.moved):
                moved[number] = record.moved
            elif record.flagged and self._is_news(record.flagged):
                lone[number] = record.flagged
            for site in (site for site, each in record.ranges.items() if each.is_settled):
                steps[site].append(record.step if number in moved and site == record.step_site else 0.0)
        common = {site: statistics.median(each) for site, each in steps.items() if len(each) >= _CROWD}
        for number in list(moved):
            record = self._records[number]
            shared = common.get(record.step_site)
            if record.step and shared and abs(record.step - shared) <= record.ranges[record.step_site].tolerance:
                del moved[number]
        return moved | lone if len(lone) <= _LONE_FLAGS else moved

    def _is_news(self, moment: _Moment) -> bool:
        if not (moment.time and self._now.time):
            return True
        return parse_time(self._now.time) - parse_time(moment.time) < _MOVED_FOR

    def _state(self, record: _Record, has_moved: bool) -> str:
        if not record.sightings:
            return "unheard"
        if record.rhythm.is_broken_by(self._silence(record)):
            return "quiet"
        if record.delivered.count >= _FAILING_SIGHTINGS and record.delivered.mean < _FAILING_SHARE:
            return "failing"
        if record.level.is_fading:
            return "fading"
        if record.level.is_weak:
            return "weak"
        return "moved" if has_moved else "ok"

    def _row(self, number: int, state: str, moved: _Moment | None) -> dict[str, Any]:
        record = self._records.get(number) or _Record()
        return {
            "device": number,
            "state": state,
            "sightings": record.sightings,
            "last_heard": _time(record.heard),
            "last_report": record.heard and record.heard.report,
            "last_payload": record.payload,
            "margin_db": record.level.margin.rounded(1),
            "fall_db": round(record.level.fall_db, 1) if record.level.is_fading else None,
            "frequency_offset_hz": record.frequency.rounded(2),
            "moved_at": _time(moved),
            "moved_symbols": round(record.step, 2) if moved and record.step else None,
            "changed": record.flags,
        }


def _time(moment: _Moment | None) -> str | None:
    return iso(parse_time(moment.time)) if moment and moment.time else None
