"""Whether all is well: what the page's first screen shows, which is always about the latest reports."""

import functools
import threading
import time
import uuid
from collections import deque
from pathlib import Path
from typing import Any

from receiver.cell import Cell
from receiver.monitor.columns import Column, Overview, merged
from receiver.monitor.health import TROUBLES, Health
from receiver.rate import Rate
from receiver.wire.report import Report, parse_time

_LEAST_PATIENCE_S = 5.0  # a busy machine can hold reports back for almost this long
_FIRST_PATIENCE_S = 30.0  # while nothing tells how often reports come
_PATIENCE_INTERVALS = 3  # so that one late report is no alarm
_INTERVALS = 32  # between reports, which span several periods of a cell with many blocks in each
_RECENT_S = 60.0  # "of late" is once to twice this long,
_RECENT_REPORTS = 100  # or this many reports in a slow cell
_LISTED = 1000  # devices in each state, the worst first


class _Pulse:
    """How long it is since the last report, and how long is too long."""

    def __init__(self, cell: Cell | None) -> None:
        self._period_s = cell.period / cell.sample_rate if cell and cell.sample_rate else None
        self._intervals: deque[float] = deque(maxlen=_INTERVALS)
        self.heard: float | None = None

    def beat(self, apart_s: float, is_restart: bool) -> None:
        """`apart_s` is by the reports' own times, since a log's reports are read all at once."""
        now = time.monotonic()
        if self.heard is not None and not is_restart:
            self._intervals.append(max(now - self.heard, apart_s))
        self.heard = now

    def as_object(self) -> dict[str, float | None]:
        # The second longest, or one outage would pass for the cell's pace.
        usual = [*sorted(self._intervals)[-2:][:1], *filter(None, [self._period_s])]
        patience = max(_PATIENCE_INTERVALS * max(usual), _LEAST_PATIENCE_S) if usual else _FIRST_PATIENCE_S
        return {"silent_s": self.heard and round(time.monotonic() - self.heard, 1), "patience_s": patience}


def _seconds(earlier: str | None, later: str | None) -> float:
    return (parse_time(later) - parse_time(earlier)).total_seconds() if earlier and later else 0.0


class Status:
    def __init__(self, source: str | Path, cell: Cell | None, length: int) -> None:
        self._about: dict[str, Any] = {"run": uuid.uuid4().hex, "source": str(source).partition("?")[0]}
        self._about |= {"live": isinstance(source, str), "length": length, "loading": isinstance(source, Path)}
        if cell:
            self._about |= {"devices": cell.devices, "max_delay": cell.max_delay, "edge_snr_db": cell.edge_snr_db}
            self._about |= {"ceiling": cell.detector.promised_rate, "follows": cell.settings.frame.follow}
        self._health = Health(cell)
        self._pulse = _Pulse(cell)
        self._overview = Overview()
        self._recent: deque[Column] = deque(maxlen=2)
        self._decoys: deque[tuple[int, int]] = deque(maxlen=length)
        self._sensitivities_db: deque[float] = deque(maxlen=_RECENT_REPORTS)
        self._last: dict[str, Any] = {"seen": 0, "time": None}
        self._lock = threading.Lock()

    def add(self, report: Report, columns: list[Column]) -> None:
        own = columns[-1]
        with self._lock:
            self._health.add(report, own["at"])
            self._pulse.beat(_seconds(self._last["time"], own["time"]), "restarts" in own)
            for column in columns:
                self._overview.add(column)
                self._add_to_recent(column)
            if decoys := report.get("decoys"):
                self._decoys.append((decoys["declared"], decoys["tried"]))
            if "sensitivity_db" in report:
                self._sensitivities_db.append(report["sensitivity_db"])
            self._last |= {"seen": own["at"] + 1} | {key: own[key] for key in ("time", "stream", "status")}
            if "sites" in own:
                self._last["sites"] = own["sites"]
            # A fixed grid has no lock to show, and other lost blocks say nothing about it.
            if own["status"] == "unlocked":
                self._last["locked"] = False
            elif own["status"] == "ok" and (self._about.get("follows") or "locked" in self._last):
                self._last["locked"] = True

    def _add_to_recent(self, column: Column) -> None:
        run = self._recent[-1] if self._recent else None
        if run and (run["reports"] < _RECENT_REPORTS or abs(_seconds(run["time"], column["time"])) < _RECENT_S):
            self._recent[-1] = merged(run, column)
        else:
            self._recent.append(merged({"at": column["at"], "time": None}, column))

    def catch_up(self, age_s: float) -> None:
        """The reports so far were in the log already, and the last of them was written `age_s` ago."""
        with self._lock:
            self._about["loading"] = False
            self._pulse.heard = self._pulse.heard and time.monotonic() - age_s

    def head(self) -> dict[str, Any]:
        with self._lock:
            decoys = self._decoys.copy()
            head = self._about | self._pulse.as_object()
        return head | {"decoys": Rate.of_pairs(decoys).as_object()}

    def news(self, seen: int) -> dict[str, Any]:
        """All that changes only with a report, or nothing if there has been none since the first `seen` columns."""
        with self._lock:
            if seen and seen == self._last["seen"]:
                return {}
            news = self._last | {"overview": self._overview.columns.copy()}
            recent, sensitivities = list(self._recent), sorted(self._sensitivities_db)
            states = self._health.states()
        if recent:
            news |= {
                "recent": functools.reduce(merged, recent),
                "total": functools.reduce(merged, news["overview"]),
            }
        return news | {
            "sensitivity_db": sensitivities[len(sensitivities) // 2] if sensitivities else None,
            "last_device": max(
                self._about.get("devices", 1) - 1, *(max(each, default=0) for each in states.values())
            ),
            "states": {state: len(devices) for state, devices in states.items()},
            "troubles": {state: states[state][:_LISTED] for state in TROUBLES},
        }

    def device(self, number: int) -> dict[str, Any]:
        with self._lock:
            return self._health.rows([number])[0]
