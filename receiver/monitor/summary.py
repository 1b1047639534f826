"""`covrx summary`, from logs to tables."""

import csv
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.log.reader import LogReader
from receiver.monitor.health import HEALTH_COLUMNS, TROUBLES, Health
from receiver.monitor.tally import Tally
from receiver.wire.report import EPOCH, Detection, Report, parse_time

_OF_REPORT = ("time", "stream", "block")
_OF_DETECTION = (
    *("device", "delay", "snr_db", "score", "frequency_offset_hz", "probability", "delay_us"),
    *("payload", "changed", "site"),
)
_HEX_COLUMNS = ("payload", "last_payload")
_FORMULA = re.compile(r"""(^|[;\t\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
_Writer = Callable[[Mapping[str, Any]], object]


@dataclass(frozen=True)
class Filter:
    devices: set[int]  # empty for all
    since: datetime | None
    until: datetime | None  # not included

    @classmethod
    def parse(cls, devices: Sequence[str], since: str | None, until: str | None) -> "Filter":
        wanted: set[int] = set()
        for part in (part.strip() for text in devices for part in text.split(",")):
            first, _, last = part.partition("-")
            ends = [first, last if "-" in part else first]
            if not all(end.isdecimal() and len(end) < 7 for end in ends) or int(ends[0]) > int(ends[1]):
                raise UserError(f"--device takes numbers and ranges, such as 3,10-19, not {part!r}")
            wanted.update(range(int(ends[0]), int(ends[1]) + 1))
        try:
            start, stop = (parse_time(text) if text else None for text in (since, until))
        except ValueError:
            raise UserError(
                "--since and --until take a time such as 2026-01-05T10:00, in UTC unless it says"
            ) from None
        if start and stop and start >= stop:
            raise UserError("--since must be before --until")
        return cls(wanted, start, stop)

    def passes(self, time: datetime | None) -> bool:
        if time is None:
            return not (self.since or self.until)
        return not ((self.since and time < self.since) or (self.until and time >= self.until))

    def select(
        self, reader: LogReader, logs: Sequence[Path]
    ) -> Iterator[tuple[Report, datetime | None, list[Detection]]]:
        """Each report that passes, with its time and the detections that are wanted."""
        for report in (report for log in logs for report in reader.read(log)):
            time = parse_time(report["time"]) if "time" in report else None
            if self.passes(time):
                found = report["detections"] if report["status"] == "ok" else []
                yield report, time, [each for each in found if not self.devices or each["device"] in self.devices]


def summarise(
    logs: Sequence[Path], wanted: Filter, table: Path | None, detections: Path | None, cell: Cell | None = None
) -> dict[str, Any]:
    """The totals and the devices. `table` and `detections` name CSV files to write."""
    _check_names(logs, [path for path in (table, detections) if path])
    reader, tally, health = LogReader(), Tally(), Health(cell)
    in_order = _oldest_first(logs)
    is_in_order = in_order == list(logs)
    with _csv(detections, _OF_REPORT + _OF_DETECTION) as write:
        for report, time, found in wanted.select(reader, in_order):
            tally.add(report, time, found)
            health.add(report)
            if detections and is_in_order:
                _write_detections(write, report, found)
        if detections and not is_in_order:  # Its rows keep the order in which the logs were named.
            for report, _, found in wanted.select(LogReader(is_quiet=True), logs):
                _write_detections(write, report, found)
    reader.refuse_if_no_log(logs[0])
    states = health.rows(wanted.devices or None)
    if cell:
        counted = {row["device"]: row for row in tally.devices({row["device"] for row in states})}
        devices = [counted[row["device"]] | {key: row[key] for key in HEALTH_COLUMNS} for row in states]
    else:
        devices = tally.devices(wanted.devices)
    with _csv(table, tally.columns + HEALTH_COLUMNS * bool(cell)) as write:
        for row in devices:
            write(row)
    troubles = {state: [row["device"] for row in states if row["state"] == state] for state in TROUBLES}
    return tally.totals() | {"unreadable_lines": reader.unreadable, "health": troubles, "devices": devices}


def _oldest_first(logs: Sequence[Path]) -> list[Path]:
    """A pipe can be read only once, so with one among them the logs stay as they were named."""

    def start(log: Path) -> datetime:
        with closing(LogReader(is_quiet=True).read(log)) as reports:
            first = next(reports, None)
        return parse_time(first["time"]) if first and "time" in first else EPOCH

    return sorted(logs, key=start) if len(logs) > 1 and all(log.is_file() for log in logs) else list(logs)


def _write_detections(write: _Writer, report: Report, found: list[Detection]) -> None:
    for each in found:
        write({**each, **{key: report.get(key) for key in _OF_REPORT}})


def _check_names(logs: Sequence[Path], outputs: list[Path]) -> None:
    for log in logs:
        if not log.exists():
            raise UserError(f"there is no log {log}")
    names = [path.resolve() for path in (*logs, *outputs)]
    if len(set(names)) < len(names):
        raise UserError("a file is named twice: name each log once, and give each CSV file a name of its own")
    for path in outputs:
        if path.is_file() and path.suffix.lower() != ".csv":
            raise UserError(f"{path} exists and is no .csv file: choose another name")


@contextmanager
def _csv(path: Path | None, columns: Sequence[str]) -> Iterator[_Writer]:
    if path is None:
        yield lambda _: None
        return
    try:
        to_stdout = str(path) == "-"
        with open(
            sys.stdout.fileno() if to_stdout else path, "w", newline="", encoding="utf-8", closefd=not to_stdout
        ) as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(columns)
            yield lambda row: writer.writerow(_as_data(row.get(column), column) for column in columns)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None


def _as_data(value: object, column: str) -> object:
    """A spreadsheet would run text that starts like a formula, and take the hex 0001 or 1e10 for a number.

    Some start a new cell at a semicolon or a tab, or a new row at a line's end, even inside quotes.
    """
    if value is None or isinstance(value, int | float):
        return value
    if column in _HEX_COLUMNS:
        return f"'{value}"
    return _FORMULA.sub(r"\1'", str(value).replace("\r", "\\r"))
