"""Dates in a file, which count as timestamps."""

import re
from collections.abc import Sequence
from datetime import timedelta
from fractions import Fraction

import structlog

from receiver.sources.recordings.interleaved import Capture
from receiver.sources.timeline import Stamp, indices
from receiver.wire.report import EPOCH, parse_time

# gr-sigmf appends a second's fraction as C++ prints it, so that 0 and 1.2e-05 follow the seconds with no point.
_DATE = re.compile(r"(.*\d[T ]\d\d:\d\d):(\d\d)(\.\d{1,30}|0(?:\.\d{1,30})?|\d(?:\.\d{1,30})?E-\d\d)?(\D.*)?")

events = structlog.get_logger()


def stamp(position: int, date: object) -> Stamp | None:
    """None if it is no date. A leap second is taken as the first second of the next minute."""
    text = date.strip().upper().replace(",", ".") if isinstance(date, str) else ""
    seconds, resolution_s = Fraction(0), 1.0
    if match := _DATE.fullmatch(text):
        minute, whole, part, zone = match.groups("")
        text, seconds = f"{minute}:00{zone.replace('UTC', 'Z').strip()}", int(whole) + Fraction(part or 0)
        digits, _, exponent = part.partition("E")
        resolution_s = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    try:
        time = parse_time(text)
    except ValueError:
        return None
    if seconds >= 61 or not 1900 < time.year < 8000:
        return None
    return Stamp(position, Fraction((time - EPOCH) // timedelta(microseconds=1), 10**6) + seconds, resolution_s)


def dated(captures: Sequence[Capture], stamps: Sequence[Stamp]) -> list[Capture]:
    """The captures, each with the date of the stamp at its position, if there is one."""
    times = {each.position: round(each.seconds * 10**9) for each in stamps}
    return [capture._replace(time_ns=times.get(capture.position)) for capture in captures]


def place(
    captures: Sequence[Capture], stamps: Sequence[Stamp], rate: float | None, are_dates: bool = True
) -> list[Capture]:
    """Captures that follow on from each other, moved apart by the gaps that their stamps show."""
    if len(stamps) > 1 and not rate:
        events.warning("with no sample rate, the captures' dates cannot show a gap: set radio.sample_rate")
    # Writers drop a date's last zeros, so the finest of them tells the resolution of all.
    finest = min((each.resolution_s for each in stamps), default=0)
    alike = list({each.position: each._replace(resolution_s=finest) for each in stamps}.values())
    starts = dict(zip((each.position for each in alike), indices(alike, rate), strict=True)) if rate else {}
    placed, lost = [], 0
    for capture in dated(captures, stamps) if are_dates else captures:
        lost = starts.get(capture.position, capture.position + lost) - capture.position
        placed.append(capture._replace(start=capture.start + lost))
    return placed
