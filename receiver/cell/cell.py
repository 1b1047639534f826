"""A cell: its array, its devices' preambles, its frame and its detector."""

import copy
import hashlib
import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import ValidationError

from receiver.cell import levels
from receiver.cell.prach import Prach
from receiver.cell.preambles import check, decoys_like, derive, read
from receiver.cell.schedule import Schedule
from receiver.cell.size import check_size
from receiver.cell.tables import (
    Cycle,
    Detection,
    Granting,
    Packet,
    Radio,
    Settings,
    Table,
)
from receiver.cell.text import read_text
from receiver.cell.wording import explain
from receiver.errors import UserError

_MOST_DRIFT = 1e-3  # by which a slow radio's period may fall short of a block
_MOST_DOPPLER = 4  # cycles a block
_MOST_FOLLOWED = 10**7  # samples in a period, of all antennas
NO_START = "a cyclic preamble looks the same from any start, so set max_delay to the length, and search them all"
_CYCLIC_RADIO = {"rolloff": 0.0, "fractional_delay": True}  # the defaults that differ for cyclic preambles

T = TypeVar("T", bound=Table)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Cell:
    """What the receiver knows before any sample arrives.

    Load one with `Cell.load`, or give the cell file's keys as keywords and its tables as dicts.
    `preambles` is then a complex (devices, length) array, or the `[preambles]` table:

        Cell(preambles=array, antennas=16, max_delay=4, edge_snr_db=-6.1, detector={"method": "bcd"})

    In the table, `{"array": array, "cyclic": True}` stands for a file. A mistake raises `ValueError`.
    """

    preambles: NDArray[np.complex128]
    levels_db: NDArray[np.float64] | None  # each device's known SNR
    offsets_hz: NDArray[np.float64] | None  # and its frequency offset, or NaN
    settings: Settings
    cycle: Cycle
    prach: Prach | None
    _given: dict[str, Any]  # the keys, without those that follow from others
    shared_rows: int = 0  # at a block's end, in which late preambles overlap something else

    def __init__(
        self,
        preambles: ArrayLike | Mapping[str, Any],
        *,
        levels_db: ArrayLike | None = None,
        offsets_hz: ArrayLike | None = None,
        **keys: Any,
    ) -> None:
        table = dict(preambles) if isinstance(preambles, Mapping) else {"array": preambles}
        table = {key: value if key == "array" else _plain(value) for key, value in table.items()}
        plain = _plain(keys)
        prach = _validated(Prach, table, "preambles.") if str(table.get("kind")).lower() == "prach" else None
        sent = {"cyclic": True, "repetitions": prach.repetitions} if prach else table
        cycle = _validated(Cycle, {key: sent[key] for key in Cycle.model_fields if key in sent}, "preambles.")
        implied = _merged({"radio": _CYCLIC_RADIO} if cycle.cyclic else {}, prach.implied(plain) if prach else {})
        if isinstance(radio := plain.get("radio"), Mapping) and radio.get("delay_spread_us"):
            implied = _merged(implied, {"radio": {"fractional_delay": True}})
        recipe = None if prach or "array" in table else table
        settings = _validated(Settings, _merged(implied, plain) | {"preambles": recipe})
        if settings.packet and cycle.cyclic:
            kind = "a PRACH" if prach else "a cyclic preamble"
            raise UserError(f"no packet can follow {kind}: remove the [packet] table")
        array = _sequences(table, prach, settings, cycle)
        array.flags.writeable = False
        given = _merged({}, plain | {"preambles": table | ({"array": array} if "array" in table else {})})
        object.__setattr__(self, "_given", given)
        object.__setattr__(self, "cycle", cycle)
        object.__setattr__(self, "prach", prach)
        object.__setattr__(self, "preambles", array)
        object.__setattr__(self, "levels_db", None if levels_db is None else levels.check(levels_db, len(array)))
        offsets = None if offsets_hz is None else levels.check_offsets(offsets_hz, len(array))
        object.__setattr__(self, "offsets_hz", offsets)
        object.__setattr__(self, "settings", settings)
        if settings.detector.levels is not None and levels_db is None:
            raise UserError("detector.levels is for cell files: pass the array as levels_db")
        if isinstance(listed := settings.detector.decoys, tuple) and max(listed, default=0) >= self.devices:
            raise UserError(f"detector.decoys names device {listed[-1]}, but the last is {self.devices - 1}")
        if settings.radio.delay_spread > (most := self.length / 12):
            most_us = 1e6 * most / settings.radio.symbol_rate
            raise UserError(f"radio.delay_spread_us must be at most a twelfth of a preamble, {most_us:.4g}")
        if settings.radio.max_doppler * self.block_length > _MOST_DOPPLER:
            most_hz = _MOST_DOPPLER * settings.radio.symbol_rate / self.block_length
            raise UserError(f"radio.max_doppler_hz must be at most {_MOST_DOPPLER} cycles a block, {most_hz:.4g}")
        is_plain = settings.radio.samples_per_symbol == 1
        if self.exact_period < self._period_span * (1 if is_plain else 1 - _MOST_DRIFT):
            what = "a block" if len(self._starts) == 1 else "its blocks"
            raise UserError(
                f"frame.period = {self.period} must be at least {what}, {float(self._period_span):.10g}"
            )
        if self.exact_period.denominator > 1 and is_plain:
            raise UserError(f"frame.period = {self.period} must be whole at one sample a symbol")
        if settings.frame.follow and cycle.cyclic and not prach:
            raise UserError(f"frame.follow cannot be used: {NO_START}")
        if settings.frame.follow and self.period * self.antennas > _MOST_FOLLOWED:
            raise UserError(
                f"frame.follow searches whole periods, so frame.period times antennas must be at most"
                f" {_MOST_FOLLOWED:,}: shorten the period, or find frame.offset with `covrx align`"
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a cell file."""
        path = Path(path)
        text = read_text(path, most_mib=1)
        try:
            keys = tomllib.loads(text)
            table = keys.pop("preambles", None)
            if not isinstance(table, dict):
                raise UserError("the [preambles] table is missing: `covrx init` writes a whole file")
            if "array" in table:
                raise UserError("unknown key preambles.array: did you mean preambles.file?")
            if unknown := keys.keys() & {"self", "levels_db", "offsets_hz"}:  # they would pass for arguments
                raise UserError(f"unknown key {min(unknown)}")
            detector = keys.get("detector")
            if isinstance(detector, dict) and isinstance(detector.get("levels"), str):
                keys |= levels.read(path.parent / detector["levels"])._asdict()
            return cls(_read_preambles(table, path.parent) if "file" in table else table, **keys)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise UserError(f"{path} is not valid TOML: {error}") from None
        except UserError as error:
            raise UserError(f"{path}: {error}") from None

    def replace(self, **keys: Any) -> Self:
        """A copy with some keys changed. A dict changes only the keys that it names in its table."""
        current: dict[str, Any] = self._given | {"levels_db": self.levels_db, "offsets_hz": self.offsets_hz}
        if isinstance(detector := keys.get("detector"), Mapping) and detector.keys() & {"threshold", "false_alarm"}:
            keys["detector"] = {"threshold": None, "false_alarm": None, **detector}  # a new rule replaces the old
        if "preambles" in keys:
            table = keys["preambles"] if isinstance(keys["preambles"], Mapping) else {"array": keys["preambles"]}
            keys["preambles"] = table
            if "array" in table or ("array" in current["preambles"] and table.keys() - Cycle.model_fields.keys()):
                current["preambles"] = self.cycle.model_dump(exclude_defaults=True)  # they come from elsewhere now
        return type(self)(**_merged(current, keys))

    @cached_property
    def decoys(self) -> NDArray[np.int64]:
        """Their numbers. Seeded decoys follow the last device."""
        given = self.detector.decoys
        return np.array(given, np.int64) if isinstance(given, tuple) else self.devices + np.arange(given)

    def with_decoys(self) -> Self:
        """The cell as the detector sees it, in which seeded decoys are further devices."""
        if not (count := int(np.count_nonzero(self.decoys >= self.devices))):
            return self
        wider = copy.copy(self)
        object.__setattr__(wider, "preambles", np.concatenate([self.preambles, decoys_like(self.preambles, count)]))
        if self.levels_db is not None:
            alike = np.quantile(self.levels_db, (np.arange(count) + 0.5) / count)
            object.__setattr__(wider, "levels_db", np.concatenate([self.levels_db, alike]))
        if self.offsets_hz is not None:  # so that decoys are searched as devices are
            borrowed = self.offsets_hz[np.arange(count) * self.devices // count]
            object.__setattr__(wider, "offsets_hz", np.concatenate([self.offsets_hz, borrowed]))
        return wider

    def preamble_part(self) -> Self:
        """The cell of a block's first rows, which hold the preambles. Early devices' packets begin within them."""
        if not self.packet:
            return self
        part = self.replace(packet=None)
        object.__setattr__(part, "shared_rows", self.max_delay)
        return part

    @property
    def antennas(self) -> int:
        return self.settings.antennas

    @property
    def devices(self) -> int:
        return int(self.preambles.shape[0])

    @property
    def length(self) -> int:
        """Symbols in a preamble."""
        return int(self.preambles.shape[1])

    @property
    def duration(self) -> int:
        """Symbols in all the repetitions of a preamble."""
        return self.cycle.repetitions * self.length

    @property
    def burst_length(self) -> int:
        """Symbols that a device sends: its preamble, and any packet."""
        return self.duration + (self.packet.symbols if self.packet else 0)

    @property
    def max_delay(self) -> int:
        """The latest that a preamble can start, in symbols."""
        return self.settings.max_delay

    @property
    def edge_snr_db(self) -> float:
        """The SNR of the weakest device to be heard, per symbol and antenna."""
        return self.settings.edge_snr_db

    @property
    def noise_power(self) -> float | None:
        """Per symbol, in the stream's units. None where it is to be estimated."""
        return self.settings.noise_power

    @property
    def block_length(self) -> int:
        """Symbols in a block."""
        return self.duration if self.cycle.cyclic else self.burst_length + self.max_delay

    @cached_property
    def block_rows(self) -> int:
        """Rows in a block: one a symbol, or several where offsets reach beyond a quarter of the symbol rate."""
        return self.block_length * self.radio.rows_per_symbol

    @property
    def prefix(self) -> Fraction:
        """The symbols of cyclic prefix that lie between a block's start and its first symbol."""
        return self.prach.prefix if self.prach else Fraction(0)

    @cached_property
    def block_samples(self) -> int:
        """Samples from a block's start to its last row, for each antenna."""
        if self.cycle.cyclic:
            return math.floor(self._block_span)
        return math.floor(self._block_span - _exact(self.radio.samples_per_symbol) / self.radio.rows_per_symbol) + 1

    @property
    def _block_span(self) -> Fraction:
        return (self.prefix + self.block_length) * _exact(self.radio.samples_per_symbol)

    @property
    def _starts(self) -> tuple[Fraction, ...]:
        """Of the blocks within a period, in samples."""
        step = _exact(self.radio.samples_per_symbol)
        return tuple(step * start for start in (self.prach.starts if self.prach else (0,)))

    @property
    def _period_span(self) -> Fraction:
        return self._starts[-1] + self._block_span

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(Fraction(self.offset), self.exact_period, self._starts)

    @cached_property
    def exact_period(self) -> Fraction:
        if self.settings.frame.period:
            return _exact(self.settings.frame.period)
        return Fraction(math.ceil(self._period_span)) if self.prach else self._block_span

    @cached_property
    def period(self) -> float:
        """Samples from one block's start to the next. An `int` where it is whole."""
        return int(self.exact_period) if self.exact_period.denominator == 1 else float(self.exact_period)

    @property
    def spacing(self) -> float:
        """The mean samples from one block to the next: the period, unless that holds several."""
        return self.period / len(self.schedule.starts)

    def block_start(self, number: int) -> Fraction:
        """Where this block's first symbol peaks, or its prefix begins, as an index of the stream."""
        return self.schedule.start(number)

    def first_sample(self, number: int) -> int:
        """`block_start`, rounded down."""
        return self.schedule.first_sample(number)

    def first_block_from(self, index: int) -> int:
        """The first block whose first sample is at this index or later."""
        return self.schedule.first_from(index)

    @property
    def offset(self) -> int:
        """The index of block 0's first sample."""
        return self.settings.frame.offset

    @property
    def sample_rate(self) -> float | None:
        """Samples a second, for each antenna."""
        return self.settings.radio.sample_rate

    @property
    def block_rate(self) -> float | None:
        """Blocks a second, where the cell has a sample rate."""
        return self.sample_rate and self.sample_rate / self.spacing

    @property
    def detector(self) -> Detection:
        """The `[detector]` table."""
        return self.settings.detector

    @property
    def radio(self) -> Radio:
        """The `[radio]` table."""
        return self.settings.radio

    @property
    def grant(self) -> Granting:
        """The `[grant]` table."""
        return self.settings.grant

    @property
    def packet(self) -> Packet | None:
        """The `[packet]` table, if the cell has packets."""
        return self.settings.packet

    @property
    def fingerprint(self) -> str:
        """A short name for the preambles and the period, on which a sender and a receiver must agree."""
        digest = hashlib.sha256(f"{self.devices}/{self.length}/{round(self.period)}/".encode())
        digest.update(self.preambles.astype("<c8").tobytes())
        if self.cycle.cyclic:
            digest.update(f"/{self.cycle.repetitions}/{self.prefix}".encode())
            digest.update("".join(f"/{round(start)}" for start in self.schedule.starts[1:]).encode())
        return digest.hexdigest()[:16]

    def __repr__(self) -> str:
        names = ("devices", "length", "antennas", "max_delay", "edge_snr_db", "noise_power")
        return f"Cell({', '.join(f'{name}={getattr(self, name)}' for name in names)})"


def _validated(model: type[T], keys: Mapping[str, Any], prefix: str = "") -> T:
    try:
        return model.model_validate(keys)
    except ValidationError as error:
        raise UserError(explain(error, model, prefix)) from None


def _merged(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A table among the changes changes only the keys that it names."""
    merged = dict(keys)
    for key, value in changes.items():
        old = merged.get(key)
        merged[key] = (
            {**(old if isinstance(old, Mapping) else {}), **value} if isinstance(value, Mapping) else value
        )
    return merged


def _sequences(
    table: Mapping[str, Any], prach: Prach | None, settings: Settings, cycle: Cycle
) -> NDArray[np.complex128]:
    """The preambles, (devices, length), of a cell that is not too large."""
    if recipe := settings.preambles:
        check_size(settings, cycle, recipe.devices, recipe.length)
        return derive(recipe.devices, recipe.length, recipe.kind, recipe.seed)
    if prach:
        prach.check(settings)
    else:
        _check_alone(table, "array")
    array = prach.sequences() if prach else table["array"]
    if len(shape := np.shape(array)) == 2:
        check_size(settings, cycle, *shape)
    return check(array)


def _exact(value: float) -> Fraction:
    """The fraction that a decimal stands for, so that 16.666666666666668 samples a symbol never drift from 50/3."""
    return Fraction(value).limit_denominator(10**6)


def _plain(value: Any) -> Any:
    """In the types that TOML gives: no NumPy numbers, and no other cell's tables."""
    if isinstance(value, Table):
        return value.model_dump()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _check_alone(table: Mapping[str, Any], source: str) -> None:
    if others := sorted(table.keys() - {source, *Cycle.model_fields}):
        raise UserError(f"preambles.{source} stands alone: remove preambles.{others[0]}")


def _read_preambles(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The table, with the file's array in place of its name."""
    _check_alone(table, "file")
    if not isinstance(table["file"], str):
        raise UserError('preambles.file must be a path in quotes, such as "preambles.npy"')
    return {key: value for key, value in table.items() if key != "file"} | {"array": read(folder / table["file"])}
