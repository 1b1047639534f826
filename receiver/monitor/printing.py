"""A summary as text for the terminal."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

_LISTED = 12  # devices in each state, which fit a line
_Row = Mapping[str, Any]
_Column = tuple[str, Callable[[_Row], str]]  # its heading, and the text of a row's cell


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


def _statuses(blocks: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {_printable(status)}" for status, count in blocks.items())


def _of_sites_and_devices(summary: Mapping[str, Any]) -> Iterator[str]:
    for i, (name, blocks) in enumerate(summary["sites"].items()):
        yield f"{'' if i else 'Sites':13}{_printable(name)}: {_statuses(blocks)}"
    for state, devices in summary["health"].items():
        if devices:
            rest = f" and {len(devices) - _LISTED:,} more" * (len(devices) > _LISTED)
            listed = ", ".join(map(str, devices[:_LISTED]))
            yield f"{state.capitalize():13}device{'s' * (len(devices) > 1)} {listed}{rest}"


def as_text(summary: Mapping[str, Any], is_of_some_devices: bool = False) -> str:
    counts = _statuses(summary["by_status"])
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
        f"Blocks       {summary['blocks']:,}" + f" ({counts})" * bool(counts),
        *(f"             {note}: {summary[key]:,}" for key, note in notes.items() if summary[key]),
        "Time         " + (f"{summary['first']} to {summary['last']}" if summary["first"] else "none"),
        f"Streams      {summary['streams']:,}",
        f"Detections   {summary['detections']:,}"
        + " of the devices chosen" * is_of_some_devices
        + (f", {summary['detections'] / ok:.1f} a block" if ok else ""),
        *_of_the_air(summary),
        "Latency, ms  " + (_figures(summary["latency_ms"]) or "none"),
        *_of_sites_and_devices(summary),
    ]
    if not summary["devices"]:
        return "\n".join(lines)
    columns = _VISIT_TABLE if "state" in summary["devices"][0] else _PLAIN_TABLE
    return "\n".join([*lines, "", *_table(summary["devices"], columns)])


def _table(devices: Sequence[_Row], columns: Sequence[_Column]) -> Iterator[str]:
    """A column with nothing in it is left out."""
    texts = [[heading, *map(cell, devices)] for heading, cell in columns]
    texts = [column for column in texts if any(column[1:])]
    widths = [max(map(len, column)) for column in texts]
    for row in zip(*texts, strict=True):
        yield "  ".join(map(str.rjust, row, widths)).rstrip()


def _figure(key: str, style: str = "") -> Callable[[_Row], str]:
    return lambda row: "" if row.get(key) is None else f"{row[key]:{style}}"


def _span(name: str, style: str) -> Callable[[_Row], str]:
    low, high = _figure(f"{name}_min", style), _figure(f"{name}_max", style)
    return lambda row: low(row) and f"{low(row)} to {high(row)}"


def _move(row: _Row) -> str:
    return " ".join(filter(None, [_figure("moved_symbols", "+.2f")(row), _figure("moved_at", ".19")(row)]))


_PLAIN_TABLE: Sequence[_Column] = (
    ("device", _figure("device")),
    ("detections", _figure("detections", ",")),
    ("share", _figure("share", ".1%")),
    ("delay", _figure("delay_mean", ".2f")),
    ("range", _span("delay", ".2f")),
    ("SNR, dB", _figure("snr_db_mean", ".1f")),
    ("range", _span("snr_db", ".1f")),
    ("last seen", _figure("last", ".19")),
    ("delivered", _figure("delivered", ",")),
    ("rate", _figure("delivery_rate", ".1%")),
)
_VISIT_TABLE: Sequence[_Column] = (
    ("device", _figure("device")),
    ("state", _figure("state")),
    ("last heard", lambda row: _figure("last_heard", ".19")(row) if row["sightings"] else "never"),
    ("detections", _figure("detections", ",")),
    ("sightings", _figure("sightings", ",")),
    ("delivered", _figure("delivered", ",")),
    ("margin, dB", _figure("margin_db", ".1f")),
    ("fall, dB", _figure("fall_db", ".1f")),
    ("offset, Hz", _figure("frequency_offset_hz", "+.1f")),
    ("moved, symbols", _move),
)
