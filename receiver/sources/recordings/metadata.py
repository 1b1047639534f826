"""What a SigMF recording's metadata says of its samples, checked against them and against the cell."""

import difflib
from collections.abc import Callable
from fractions import Fraction
from typing import Annotated, Any

import structlog
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings import dates
from receiver.sources.recordings.hints import Hints
from receiver.sources.recordings.interleaved import Capture, Data, Interleaved
from receiver.sources.recordings.raw import datatype_named
from receiver.sources.timeline import Stamp

# Extensions that say nothing of how samples are stored, so that the samples can be read even where one is required.
_DESCRIPTIVE = ("covrx", "antenna", "capture_details", "signal", "spatial", "traceability")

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
        ours = [str(field.alias) for name, field in cls.model_fields.items() if name != "extensions"]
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
    extensions: Any = None
    sha512: str | None = None
    cell: str | None = Field(None, alias="covrx:cell")


class _Capture(_Core):
    sample_start: _Count = 0
    global_index: _Count | None = None
    header_bytes: _Count = 0
    datetime: Any = None


class _Metadata(_Core):
    whole: _Global = Field(alias="global")
    captures: list[_Capture] = Field([], alias="captures")


def track(
    described: dict[str, Any], dataset: Callable[[str | None], Data], cell: Cell, antennas: int, hints: Hints
) -> Interleaved:
    try:
        parsed = _Metadata.model_validate(described)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
        where = ".".join(map(str, first["loc"])) or "it"
        raise UserError(f"{where} {'is missing' if first['type'] == 'missing' else cause}") from None
    whole = parsed.whole
    datatype = datatype_named(hints.datatype or whole.datatype, "--format" if hints.datatype else "core:datatype")
    if whole.metadata_only and not whole.dataset:
        raise UserError("core:metadata_only says that it has no samples, and no core:dataset names any")
    _refuse_required_extensions(whole.extensions)
    rate = hints.rate(whole.sample_rate, cell, "its")
    if whole.cell not in (None, cell.fingerprint) and not hints.is_of_any_cell:
        raise UserError(
            "it was recorded with other preambles, or another block period or [packet] table, than the cell file's"
        )
    data, captures = dataset(whole.dataset), _captures(parsed.captures, whole.offset)
    if whole.trailing_bytes + captures[0].header_bytes > (data.size or 0):
        raise UserError(f"core:header_bytes and core:trailing_bytes are more than the data's {data.size} bytes")
    if whole.num_channels is None and antennas > 1:
        events.warning("core:num_channels is missing, so the antennas are taken as interleaved", antennas=antennas)
    stamps = _stamps(parsed.captures, captures)
    is_indexed = any(capture.global_index is not None for capture in parsed.captures[1:])
    captures = dates.dated(captures, stamps) if is_indexed else dates.place(captures, stamps, rate)
    antennas = whole.num_channels or antennas
    found = Interleaved(data, datatype, antennas, captures, whole.trailing_bytes, rate, whole.sha512, described)
    found.on_doubt = "warn" if hints.datatype else "refuse"
    if stamps and rate and stamps[0].position == 0:
        found.start_s = stamps[0].seconds - captures[0].start / Fraction(rate)
    return found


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
        captures.append(Capture(position, start, capture.header_bytes))
    return captures


def _stamps(given: list[_Capture], captures: list[Capture]) -> list[Stamp]:
    """A date that cannot be read costs only itself."""
    pairs = zip(given, captures[len(captures) - len(given) :], strict=True)
    read = [(each.datetime, dates.stamp(own.position, each.datetime)) for each, own in pairs if each.datetime]
    if odd := [text for text, stamp in read if not stamp]:
        events.warning(
            "ignored a core:datetime that is not written like 2026-01-05T10:00:00Z", date=f"{odd[0]!s:.40}"
        )
    return [stamp for _, stamp in read if stamp]


def _refuse_required_extensions(extensions: object) -> None:
    for each in extensions if isinstance(extensions, list) else ():
        if isinstance(each, dict) and each.get("optional") is False and each.get("name") not in _DESCRIPTIVE:
            raise UserError(
                f"it requires the extension {each.get('name')!r:.40}, which covrx does not know: if the samples can"
                ' be read without it, set its "optional" to true'
            )
