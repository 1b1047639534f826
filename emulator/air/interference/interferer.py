"""An interferer, as `--interferer KIND:LEVEL,KEY=VALUE` describes it."""

import math
import re
from dataclasses import dataclass
from typing import Any

from emulator.air.interference.kinds import KINDS, BoundInterferer, neighbour_band
from emulator.air.interference.recorded import Recorded
from emulator.air.multipath import Multipath
from emulator.air.waveform import Samples
from receiver.cell import Cell
from receiver.errors import UserError

# The keys that take numbers: each one's type, and its range.
_NUMBERS: dict[str, tuple[type, float, float]] = {
    "level": (float, -100, 100),
    "chance": (float, 0, 1),
    "hz": (float, -1e12, 1e12),
    "symbols": (int, 1, 100_000),
    "devices": (int, 1, 10_000),
}


@dataclass(frozen=True)
class Interferer:
    """One of `KINDS`, at a level in dB over the noise, per symbol and antenna after the matched filter."""

    kind: str
    level_db: float = 20.0
    chance: float = 1.0  # that it is on in a block
    profile: str | None = None  # of the multipath through which it comes
    hz: float | None = None  # of a tone; by default anywhere in the band
    symbols: int | None = None  # of a burst, or of a chirp's sweep
    devices: int = 30  # that are active in another cell, each at the level
    recorded: Recorded | None = None

    def __post_init__(self) -> None:
        _check_kind(self.kind)
        _number("level", str(self.level_db))

    @classmethod
    def parse(cls, text: str, cell: Cell) -> "Interferer":
        """From text such as `tone:30` or `burst:20,symbols=40,chance=0.1`. A recording is read for this cell."""
        head, *pairs = re.split(r",\s*(?=\w+=)", text.strip())
        kind, has_level, level = head.partition(":")
        try:
            _check_kind(kind)
            keys: dict[str, Any] = dict(pair.split("=", 1) for pair in pairs)
            if unknown := sorted(keys.keys() - (known := ("chance", *KINDS[kind].keys))):
                raise UserError(f"{kind} has no key {unknown[0]}: choose from {', '.join(known)}")
            keys |= {key: _number(key, keys[key]) for key in keys.keys() & _NUMBERS}
            if has_level:
                keys["level_db"] = _number("level", level)
            if "profile" in keys:
                keys["profile"] = keys["profile"].upper()
            datatype = keys.pop("format", None)
            if "file" in keys:
                keys["recorded"] = Recorded.load(keys.pop("file"), cell, datatype)
            return cls(kind, **keys)
        except UserError as error:
            raise UserError(f"--interferer {text}: {error}".replace("--format", "format=TYPE")) from None

    def check(self, cell: Cell) -> None:
        if (self.hz or Multipath(self.profile).profile) and not cell.sample_rate:
            raise UserError("an interferer's hz and profile need radio.sample_rate in the cell file")
        if self.hz and cell.sample_rate and abs(self.hz) > cell.sample_rate / 2:
            raise UserError(f"a tone's hz must be within half the sample rate, ±{cell.sample_rate / 2:g}")
        if self.kind == "neighbour":
            neighbour_band(cell)
        if self.kind == "recording" and not self.recorded:
            raise UserError("name the recording to be played, as in --interferer recording:20,file=NAME")
        if self.recorded and 1 < (antennas := self.recorded.samples.shape[1]) < cell.antennas:
            raise UserError(f"the interfering recording has {antennas} antennas, fewer than {cell.antennas}")

    def heard(self, cell: Cell, seed: tuple[int, ...], index: int, count: int) -> Samples:
        """(count, antennas) from this index of the stream on, in units of the noise's amplitude.

        A sample depends only on the seed and its index, so a stream is continuous however it is cut.
        """
        interferer = BoundInterferer(
            cell, seed, self.chance, self.profile, self.hz, self.symbols, self.devices, self.recorded
        )
        return KINDS[self.kind].heard(interferer, index, count) * math.pow(10, self.level_db / 20)


def _check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise UserError(f"there is no kind of interferer {kind!r}: choose from {', '.join(KINDS)}")


def _number(key: str, text: str) -> float:
    kind, least, most = _NUMBERS[key]
    try:
        value: float = kind(text)
    except ValueError:
        value = math.nan
    if not least <= value <= most:
        raise UserError(f"its {key} must be a {'whole ' * (kind is int)}number from {least:g} to {most:g}")
    return value
