"""`covrx summary`, from logs to tables."""

import csv
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from receiver.errors import UserError
from receiver.log.reader import LogReader
from receiver.monitor.tally import Tally
from receiver.wire.report import parse_time

_OF_REPORT = ("time", "stream", "block")
_OF_DETECTION = ("device", "delay", "snr_db", "score", "frequency_offset_hz", "probability", "delay_us", "payload")
_HEX_COLUMNS = ("payload", "last_payload")
_FORMULA = re.compile(r"""(^|[;\t\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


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


def summarise(logs: Sequence[Path], wanted: Filter, table: Path | None, detections: Path | None) -> dict[str, Any]:
    """The totals and the devices. `table` and `detections` name CSV files to write."""
    _check_names(logs, [path for path in (table, detections) if path])
    reader, tally = LogReader(), Tally()
    with _csv(detections, _OF_REPORT + _OF_DETECTION) as write:
        for report in (report for log in logs for report in reader.read(log)):
            time = parse_time(report["time"]) if "time" in report else None
            if wanted.passes(time):
                found = report["detections"] if report["status"] == "ok" else []
                found = [each for each in found if each["device"] in wanted.devices] if wanted.devices else found
                tally.add(report, time, found)
                for each in found if detections else ():
                    write({**each, **{key: report.get(key) for key in _OF_REPORT}})
    reader.refuse_if_no_log(logs[0])
    devices = tally.devices(wanted.devices)
    with _csv(table, tally.columns) as write:
        for row in devices:
            write(row)
    return tally.totals() | {"unreadable_lines": reader.unreadable, "devices": devices}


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
def _csv(path: Path | None, columns: Sequence[str]) -> Iterator[Callable[[Mapping[str, Any]], object]]:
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


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _figures(percentiles: Mapping[str, float | None]) -> str:
    return "   ".join(f"{name} {value:g}" for name, value in percentiles.items() if value is not None)


def _of_the_air(summary: Mapping[str, Any]) -> Iterator[str]:
    """Only the lines for which the logs hold something."""
    if packets := summary["packets"]:
        delivered = summary["delivered"]
        yield f"Packets      {delivered:,} of {packets:,} delivered, {delivered / packets:.2%}"
    if (decoys := summary["decoys"])["tried"]:
        text = "False alarms {rate:.1e} (95%: {low:.1e} to {high:.1e}), {declared:,} of {tried:,} decoys"
        yield text.format_map(decoys)
    if sensitivity := _figures(summary["sensitivity_db"]):
        yield f"Sensitivity  {sensitivity} dB"
    for i, (kind, figures) in enumerate(summary["interference"].items()):
        text = "in {blocks:,} blocks: {inr_db_mean:.1f} dB over the noise on average, at most {inr_db_max:.1f}"
        yield f"{'' if i else 'Interference':13}{_printable(kind)} {text.format_map(figures)}"


def as_text(summary: Mapping[str, Any], is_of_some_devices: bool = False) -> str:
    counts = [f"{count:,} {_printable(status)}" for status, count in summary["by_status"].items()]
    notes = {
        "unlogged_blocks": "Not in these logs",
        "repeated_blocks": "Logged more than once",
        "saturated_blocks": "Saturated",
        "foreign_blocks": "With a foreign signal",
        "numerical_failures": "With a numerical failure",
        "unreadable_lines": "Lines that are no reports",
    }
    ok = summary["by_status"].get("ok", 0)
    lines = [
        f"Blocks       {summary['blocks']:,}" + f" ({', '.join(counts)})" * bool(counts),
        *(f"             {note}: {summary[key]:,}" for key, note in notes.items() if summary[key]),
        "Time         " + (f"{summary['first']} to {summary['last']}" if summary["first"] else "none"),
        f"Streams      {summary['streams']:,}",
        f"Detections   {summary['detections']:,}"
        + " of the devices chosen" * is_of_some_devices
        + (f", {summary['detections'] / ok:.1f} a block" if ok else ""),
        *_of_the_air(summary),
        "Latency, ms  " + (_figures(summary["latency_ms"]) or "none"),
    ]
    rows = [["device", "detections", "share", "delay", "range", "SNR, dB", "range", "last seen"]]
    rows[0] += ["delivered", "rate"] * bool(summary["packets"])
    for row in summary["devices"]:
        cells = [str(row["device"]), f"{row['detections']:,}", f"{row['share'] or 0:.1%}"]
        for name, style in ("delay", ".2f"), ("snr_db", ".1f"):
            mean, low, high = (row[f"{name}_{figure}"] for figure in ("mean", "min", "max"))
            cells += ["", ""] if mean is None else [f"{mean:{style}}", f"{low:{style}} to {high:{style}}"]
        cells.append((row["last"] or "")[:19])
        if summary["packets"]:
            cells += [
                f"{row['delivered']:,}",
                "" if row["delivery_rate"] is None else f"{row['delivery_rate']:.1%}",
            ]
        rows.append(cells)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, "", *table] if summary["devices"] else lines)
