"""What a SigMF recording's metadata says of its samples, checked against them and against the cell."""

import difflib
from collections.abc import Callable
from datetime import timedelta
from typing import Annotated, Any

import structlog
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings.interleaved import Capture, Data, Interleaved
from receiver.sources.recordings.raw import datatype_named
from receiver.sources.timeline import check_rate
from receiver.wire.report import EPOCH, parse_time

events = structlog.get_logger()


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


_Count = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0, lt=2**63)]


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_near_misses(cls, given: Any) -> Any:
        """Other keys are ignored, but a mistyped one of ours would silently move or join samples."""
        ours = [str(field.alias) for field in cls.model_fields.values()]
        for key in given if isinstance(given, dict) else ():
            spelt = "core:" + key.strip().lower().removeprefix("core:")
            if key not in ours and (near := difflib.get_close_matches(spelt, set(ours) - given.keys(), 1, 0.93)):
                raise ValueError(f"has the key {key!r}: did you mean {near[0]}?")
        return given


class _Global(_Core):
    datatype: str
    num_channels: Annotated[_Count, Field(ge=1)] | None = None
    sample_rate: Annotated[float, BeforeValidator(_not_boolean), Field(gt=0)] | None = None
    offset: _Count = 0
    trailing_bytes: _Count = 0
    dataset: str | None = None
    metadata_only: bool = False
    sha512: str | None = None
    cell: str | None = Field(None, alias="covrx:cell")


class _Capture(_Core):
    sample_start: _Count = 0
    global_index: _Count | None = None
    header_bytes: _Count = 0
    datetime: str | None = None


class _Metadata(_Core):
    whole: _Global = Field(alias="global")
    captures: list[_Capture] = Field([], alias="captures")


def track(
    described: dict[str, Any], dataset: Callable[[str | None], Data], cell: Cell, antennas: int
) -> Interleaved:
    try:
        parsed = _Metadata.model_validate(described)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
        where = ".".join(map(str, first["loc"])) or "it"
        raise UserError(f"{where} {'is missing' if first['type'] == 'missing' else cause}") from None
    whole = parsed.whole
    datatype = datatype_named(whole.datatype, "core:datatype")
    if whole.metadata_only:
        raise UserError("core:metadata_only says that it has no samples")
    if whole.sample_rate:
        check_rate(whole.sample_rate, cell.sample_rate, "its")
    if whole.cell not in (None, cell.fingerprint):
        raise UserError("it was recorded with other preambles, or another block period, than the cell file's")
    data, captures = dataset(whole.dataset), _captures(parsed.captures, whole.offset)
    if whole.trailing_bytes + captures[0].header_bytes > (data.size or 0):
        raise UserError(f"core:header_bytes and core:trailing_bytes are more than the data's {data.size} bytes")
    if whole.num_channels is None and antennas > 1:
        events.warning("core:num_channels is missing, so the antennas are taken as interleaved", antennas=antennas)
    rate, antennas = whole.sample_rate or cell.sample_rate, whole.num_channels or antennas
    return Interleaved(data, datatype, antennas, captures, whole.trailing_bytes, rate, whole.sha512, described)


def _captures(given: list[_Capture], offset: int) -> list[Capture]:
    # Writers differ on whether sample_start includes core:offset. If the first reaches it, it does.
    base = offset if given and given[0].sample_start >= offset else 0
    captures = [] if given and given[0].sample_start == base else [Capture(0, offset)]
    for number, capture in enumerate(given):
        position, last = capture.sample_start - base, captures[-1] if captures else None
        unbroken = last.start + position - last.position if last else offset
        start = unbroken if capture.global_index is None else capture.global_index
        if last and position < last.position:
            raise UserError(f"captures.{number}.core:sample_start lies before the last capture's: sort them")
        if last and start < unbroken:
            raise UserError(f"captures.{number}.core:global_index goes back, to {start} from {unbroken}")
        captures.append(Capture(position, start, capture.header_bytes, _time_ns(capture.datetime, number)))
    return captures


def _time_ns(text: str | None, number: int) -> int | None:
    if text is None:
        return None
    try:
        date = parse_time(text)
    except ValueError:
        raise UserError(f"captures.{number}.core:datetime must be written like 2026-01-05T10:00:00Z") from None
    return (date - EPOCH) // timedelta(microseconds=1) * 1000
