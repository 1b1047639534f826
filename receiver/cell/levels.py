"""The devices' known levels: an SNR in dB for each, per symbol and antenna, and any frequency offsets."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from receiver.cell import preambles
from receiver.cell.text import read_text
from receiver.errors import UserError

# The headings of the columns, each from the clearest to the vaguest.
_LEVEL = (r"^(mean|median)?\W*_?snr", r"snr", r"level|db\b")
_DEVICE = (r"^dev(ice)?[\W_]*(id|no|number|index)?$", r"^(id|index|n|number)$")
_OFFSET = (r"^freq(uency)?[\W_]*offset[\W_]*hz\W*$",)
_OTHER = r"delay|distance|freq|count|detections|time|name"  # headings that cannot be of a level
_ADD_LEVELS = "give each device's level in a column named snr_db"


class _Row(NamedTuple):
    line: int
    fields: list[str]


class Listed(NamedTuple):
    levels_db: ArrayLike
    offsets_hz: ArrayLike | None = None  # NaN where none is given


def read(path: Path) -> Listed:
    """A `.npy` array; text with one number a line; or a spreadsheet's CSV, with columns such as `device,snr_db`."""
    if path.suffix.lower() == ".npy":
        return Listed(preambles.read(path))
    text = read_text(path)
    if text.startswith("PK\x03\x04"):
        raise UserError(f"{path} is a workbook: save its sheet as CSV")
    try:
        return _levels(_rows(text))
    except (UserError, csv.Error) as error:
        raise UserError(f"{path}, {error}") from None


def _rows(text: str) -> list[_Row]:
    """Without `#` comments, and without empty rows and columns."""
    lines = [line.partition("#")[0].rstrip(" \x1a") for line in text.split("\n")]
    body = "\n".join(line for line in lines if re.search(r"(?i)\d( ?db)?\W*$", line))
    delimiter = next((each for each in ";\t|," if each in re.sub(r'"[^"]*"', "", body)), None)
    split = (
        next(csv.reader([line], delimiter=delimiter or ",", skipinitialspace=True), [])
        if delimiter or not re.fullmatch(r"\s*\d+\s+\S*\d|\s*[^\W\d]\w*\s+\w+", line)
        else line.split()
        for line in lines
    )
    rows = [_Row(number, [field.strip() for field in fields]) for number, fields in enumerate(split, 1)]
    used = sorted({column for row in rows for column, field in enumerate(row.fields) if field})
    return [_Row(line, [fields[i] for i in used if i < len(fields)]) for line, fields in rows if any(fields)]


def _levels(rows: list[_Row]) -> Listed:
    """Whatever stands above the first number is a title, or the heading."""
    first = next((i for i, row in enumerate(rows) if any(_number(field) is not None for field in row.fields)), 0)
    heading, rows = rows[first - 1].fields if first else [], rows[first:]
    width = max((len(row.fields) for row in rows), default=1)
    level, device = _column(heading, _LEVEL), _column(heading, _DEVICE)
    if width > 1 and level is None and len(heading) > 1 and re.search(_OTHER, heading[1].lower()):
        raise UserError(f"the column {heading[1]!r:.40} is no SNR in dB: {_ADD_LEVELS}")
    if width > 1 and (level is None or len(heading) == 1):
        _refuse_unclear_columns(rows, width, len(heading))
        level, device = 1, 0
    levels = [_field(row, level if level and width > 1 else 0) for row in rows]
    if width == 1 and heading and level != 0 and _are_device_numbers(levels, device == 0 and level is None):
        raise UserError(f"the column {heading[0]!r:.40} holds device numbers, and no levels: {_ADD_LEVELS}")
    order = list(range(len(rows))) if device is None or width == 1 else _order(rows, device)
    column = _column(heading, _OFFSET)
    return Listed([levels[i] for i in order], None if column is None else [_offset(rows[i], column) for i in order])


def _order(rows: list[_Row], column: int) -> list[int]:
    """The row of each device."""
    by_device: dict[float, int] = {}
    for i, row in enumerate(rows):
        if (number := _field(row, column)) in by_device or not (number.is_integer() and 0 <= number < len(rows)):
            raise UserError(
                f"line {row.line}: device {number:g} is out of place: list each of 0 to {len(rows) - 1} once"
            )
        by_device[number] = i
    return [by_device[number] for number in range(len(rows))]


def _offset(row: _Row, column: int) -> float:
    """A field without a digit, such as an empty one, says that it is not known."""
    return _field(row, column) if re.search(r"\d", "".join(row.fields[column : column + 1])) else math.nan


def _are_device_numbers(values: list[float], is_headed_so: bool) -> bool:
    if is_headed_so:
        return all(value >= 0 and value.is_integer() for value in values)
    return len(values) > 2 and any(sorted(values) == list(range(first, first + len(values))) for first in (0, 1))


def _refuse_unclear_columns(rows: list[_Row], width: int, headings: int) -> None:
    """Two unnamed columns are the device and its level, unless they could be one with a decimal comma."""
    wide = next(row for row in rows if len(row.fields) == width)
    could_be_one = headings < 2 and all(field.isdecimal() for row in rows for field in row.fields[1:])
    if width > 2 or could_be_one:
        raise UserError(
            f"line {wide.line}: {','.join(wide.fields)!r:.40} must be one number, such as -3.5,"
            " or stand under the heading device,snr_db"
        )


def _column(heading: list[str], patterns: tuple[str, ...]) -> int | None:
    matches = (i for pattern in patterns for i, name in enumerate(heading) if re.search(pattern, name.lower()))
    return next(matches, None)


def _field(row: _Row, column: int) -> float:
    text = row.fields[column] if column < len(row.fields) else ""
    if (value := _number(text)) is None:
        raise UserError(f"line {row.line}: {text!r:.40} must be one number, such as -3.5")
    return value


def _number(text: str) -> float | None:
    """Also with a decimal comma, a typographic minus, or the unit."""
    try:
        return float(text.lower().removesuffix("db").removesuffix("hz").replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def check(values: ArrayLike, devices: int) -> NDArray[np.float64]:
    array = np.asarray(values)
    if array.shape != (devices,):
        raise UserError(f"the levels must be one for each of the {devices} devices, not of shape {array.shape}")
    if array.dtype.kind not in "iuf" or not (np.abs(array) <= 100).all():
        raise UserError("each level must be an SNR from -100 to 100 dB")
    levels = array.astype(np.float64)
    levels.flags.writeable = False
    return levels


def check_offsets(values: ArrayLike, devices: int) -> NDArray[np.float64]:
    array = np.asarray(values)
    if array.shape != (devices,) or array.dtype.kind not in "iuf" or (np.abs(array) > 1e15).any():
        raise UserError(f"the frequency offsets must be one for each of the {devices} devices, in hertz or NaN")
    offsets = array.astype(np.float64)
    offsets.flags.writeable = False
    return offsets
