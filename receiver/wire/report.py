"""The `report` message, which is also a line of the log."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict, cast

from pydantic_core import from_json

from receiver.cell import Cell
from receiver.cell.tables import MAX_DELAY, MAX_DEVICES
from receiver.framing import Block, Lost
from receiver.wire.envelope import MAX_DB, MAX_TEXT, VERSION, MalformedError, field, number, unpack, versioned

if TYPE_CHECKING:
    from receiver.detection.detections import Decoys, Detections, Interference

TOPIC = b"report"
FLAGS = "saturated", "foreign", "numerical_failure"
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MAX_HZ = 1e15  # beyond any radio, and small enough that sums of offsets stay finite
_PAYLOAD = re.compile("(?:[0-9a-f]{2}){1,64}")


class Hearing(TypedDict):
    """What one site of a network measured of a device."""

    delay: float
    snr_db: float


class Detection(TypedDict):
    device: int
    delay: float
    snr_db: float
    score: float
    probability: NotRequired[float]
    frequency_offset_hz: NotRequired[float]
    delay_us: NotRequired[float]
    payload: NotRequired[str | None]  # in hex; None where the packet failed, and absent in a cell without packets
    changed: NotRequired[bool]  # only where the device contradicts what was learnt of it
    site: NotRequired[str]  # of a network: the one that heard it best
    sites: NotRequired[dict[str, Hearing]]


class Report(TypedDict):
    """docs/reports.md gives the meaning of each key."""

    v: int
    stream: str
    block: int
    index: int
    count: int
    status: str
    time: str
    latency_ms: float
    noise_power: NotRequired[float]
    saturated: NotRequired[bool]
    foreign: NotRequired[bool]
    numerical_failure: NotRequired[bool]
    sensitivity_db: NotRequired[float]
    interference: NotRequired[list["Interference"]]
    decoys: NotRequired["Decoys"]
    unsearched: NotRequired[int]
    detections: NotRequired[list[Detection]]
    sites: NotRequired[dict[str, str]]  # of a network: each site's status, which is "ok" or any other text


def of_lost(cell: Cell, lost: Lost) -> Report:
    return _header(cell, lost, lost.count, lost.status)


def of_detections(cell: Cell, block: Block, found: "Detections") -> Report:
    report = _header(cell, block, 1, "ok")
    report["noise_power"], report["saturated"], report["foreign"] = (
        found.noise_power,
        found.saturated,
        found.foreign,
    )
    if found.numerical_failure:
        report["numerical_failure"] = True
    report["sensitivity_db"], report["interference"] = round(found.sensitivity_db, 2), found.interference
    if found.decoys:
        report["decoys"] = found.decoys
    if found.unsearched:
        report["unsearched"] = found.unsearched
    columns = found.devices, found.delays.round(3), found.snr_db.round(2), found.scores.round(2)
    report["detections"] = [
        {"device": device, "delay": delay, "snr_db": snr_db, "score": score}
        for device, delay, snr_db, score in zip(*(column.tolist() for column in columns), strict=True)
    ]
    if found.probabilities is not None:
        for detection, probability in zip(report["detections"], found.probabilities.round(4).tolist(), strict=True):
            detection["probability"] = probability
    if found.frequency_offsets_hz is not None:
        for detection, hz in zip(report["detections"], found.frequency_offsets_hz.tolist(), strict=True):
            detection["frequency_offset_hz"] = float(f"{hz:.5g}")
    if found.payloads is not None:
        for detection, payload in zip(report["detections"], found.payloads, strict=True):
            detection["payload"] = None if payload is None else payload.hex()
    if cell.sample_rate:
        for detection in report["detections"]:
            detection["delay_us"] = round(1e6 * detection["delay"] / cell.radio.symbol_rate, 4)
    return report


def strongest_interference(report: Report) -> dict[str, float]:
    """The highest `inr_db` of each kind."""
    ascending = sorted(report.get("interference") or (), key=lambda each: each["inr_db"])
    return {each.get("kind") or "unknown": each["inr_db"] for each in ascending}


def iso_time(time_ns: int) -> str:
    return iso(EPOCH + timedelta(microseconds=time_ns // 1000))


def iso(time: datetime) -> str:
    return time.isoformat(timespec="microseconds").replace("+00:00", "Z")


def _header(cell: Cell, piece: Block | Lost, count: int, status: str) -> Report:
    return {
        "v": VERSION,
        "stream": piece.stream,
        "block": piece.number,
        "index": cell.first_sample(piece.number) + piece.moved,
        "count": count,
        "status": status,
        "time": iso_time(piece.arrival.time_ns),
        "latency_ms": 0.0,  # set at publication
    }


def parse_time(text: str) -> datetime:
    """In UTC, which is also what a time with no zone is taken for."""
    time = datetime.fromisoformat(text.strip().upper())
    try:
        return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
    except OverflowError:
        raise ValueError("the year is out of range") from None


def decode(frames: Sequence[bytes]) -> Report:
    return checked(unpack(frames))


def of_line(line: str) -> Report:
    try:
        fields = from_json(line)
    except ValueError:
        raise MalformedError("it is not JSON") from None
    return checked(versioned(fields))


def checked(fields: dict[str, Any]) -> Report:
    """As far as the consumers of a report rely on it."""
    field(fields, "stream", str)
    fields["count"] = field(fields, "count", int, 1)
    if not (0 <= field(fields, "block", int) < 2**63 and 0 < fields["count"] < 2**63):
        raise MalformedError("its block or its count is out of range")
    for key in {"latency_ms", "noise_power", "sensitivity_db"} & fields.keys():
        number(fields, key)
    for key in FLAGS:
        field(fields, key, bool, False)
    for interference in field(fields, "interference", list, []):
        field(interference, "kind", str, "")
        number(interference, "inr_db")
        if interference.get("frequency_hz") is not None:
            number(interference, "frequency_hz", MAX_HZ)
    if "decoys" in fields:
        decoys = field(fields, "decoys", dict)
        if not 0 <= field(decoys, "declared", int) <= field(decoys, "tried", int) <= MAX_DEVICES:
            raise MalformedError("its decoys are out of range")
    for name in _site_names(fields):
        field(fields["sites"], name, str)
    if "time" in fields:
        try:
            parse_time(field(fields, "time", str))
        except ValueError:
            raise MalformedError('its "time" is not a date') from None
    if field(fields, "status", str) == "ok":
        detections = field(fields, "detections", list)
        devices = {field(detection, "device", int) for detection in detections}
        if (
            len(devices) < len(detections)
            or not 0 <= min(devices, default=0) <= max(devices, default=0) < MAX_DEVICES
        ):
            raise MalformedError("it names a device twice, or one that no cell has")
        for detection in detections:
            _check_detection(detection)
    return cast(Report, fields)


def _check_detection(detection: dict[str, Any]) -> None:
    _check_hearing(detection)
    if "frequency_offset_hz" in detection:
        number(detection, "frequency_offset_hz", MAX_HZ)
    if detection.get("payload") is not None and not _PAYLOAD.fullmatch(field(detection, "payload", str)):
        raise MalformedError('its "payload" is not 1 to 64 bytes in lower-case hex')
    if "changed" in detection:
        field(detection, "changed", bool)
    if "site" in detection:
        field(detection, "site", str)
    for name in _site_names(detection):
        _check_hearing(field(detection["sites"], name, dict))


def _check_hearing(fields: dict[str, Any]) -> None:
    number(fields, "delay", 2 * MAX_DELAY)
    if "snr_db" in fields:
        number(fields, "snr_db", MAX_DB)


def _site_names(fields: dict[str, Any]) -> list[str]:
    names = list(field(fields, "sites", dict)) if "sites" in fields else []
    if names and not all(isinstance(name, str) and len(name) <= MAX_TEXT for name in names):
        raise MalformedError(f"a site's name is not text of at most {MAX_TEXT} characters")
    return names
