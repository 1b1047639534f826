"""The tables of a cell file."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, model_validator

from receiver.cell.preambles import Kind

Positive = Annotated[float, Field(gt=0)]

METHODS = ("fast-bcd", "bcd", "cde", "bayes")
DENSE_METHODS = ("bcd", "cde")  # which hold Σ⁻¹ as (rows, rows)
METHOD_ENTRY_POINTS = "covrx.methods"  # where a package registers its own

DEFAULT_CEILING = 1e-3
MAX_FREQUENCY_OFFSET = 0.25  # cycles a symbol, up to which one matched filter at the centre serves
_LEAST_ROLLOFF = 0.1  # of the filter before several rows a symbol. A steeper one would be too long
MAX_PILOTS = 2047
CRC_BITS = 24
MAX_DEVICES = 10**6
_MAX_DECOYS = 10_000
MAX_DELAY = 4096
MAX_ROWS = 2**17  # symbols in a block
MAX_DENSE_ROWS = 4096  # and in one for which something is (rows, rows)
MAX_NUMBERS = 10**8  # in any one array that a cell needs


def _spelled(value: Any, choices: Iterable[Any]) -> Any:
    """The choice that this is in another case, or else itself."""
    folded = value.strip().lower() if isinstance(value, str) else None
    return next((each for each in choices if isinstance(each, str) and each.lower() == folded), value)


class Table(BaseModel):
    """Strict, so that a mistyped key or a quoted number is an error and not a default."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _takes_any_case(cls, keys: object) -> object:
        """A choice such as `kind = "QPSK"` gets its own spelling, from which seeded preambles are derived."""
        if not isinstance(keys, dict):
            return keys
        choices = {key: get_args(field.annotation) for key, field in cls.model_fields.items()}
        return {key: _spelled(value, choices.get(key, ())) for key, value in keys.items()}


class Cycle(Table):
    """The keys of `[preambles]` that say how they are sent, wherever they come from."""

    cyclic: bool = False
    repetitions: Annotated[int, Field(ge=1, le=MAX_ROWS)] = 1

    @model_validator(mode="after")
    def _repeats_only_if_cyclic(self) -> Self:
        if self.repetitions > 1 and not self.cyclic:
            raise ValueError("preambles.repetitions is for cyclic preambles: add cyclic = true")
        return self


class Recipe(Cycle):
    """`[preambles]`, where they come from a seed."""

    devices: Annotated[int, Field(ge=1, le=MAX_DEVICES)]
    length: Annotated[int, Field(ge=1, le=MAX_ROWS)]
    kind: Kind = "gaussian"
    seed: Annotated[int, Field(ge=0)] = 1


class Frame(Table):
    """`[frame]`: where blocks lie in the stream, in samples."""

    period: Annotated[float, Field(ge=1, le=2**48)] | None = None
    offset: Annotated[int, Field(ge=0, lt=2**62)] = 0
    follow: bool = False


def method_names() -> list[str]:
    """Ours, and then those that installed packages have registered."""
    from importlib.metadata import entry_points

    return [*METHODS, *sorted(entry_points(group=METHOD_ENTRY_POINTS).names - set(METHODS))]


def _registered(name: str) -> str:
    """A cell file takes only names, so that it never causes a path to be run."""
    if (name := str(_spelled(name, METHODS))) not in METHODS and name not in (names := method_names()):
        raise ValueError(f"detector.method = {name!r:.40}: choose from {', '.join(names)}")
    return name


def _decoys(given: object) -> int | tuple[int, ...]:
    if type(given) is int and 0 <= given <= _MAX_DECOYS:
        return given
    if isinstance(given, list | tuple) and all(type(each) is int and each >= 0 for each in given):
        return tuple(sorted(set(given)))
    raise ValueError(f"detector.decoys must be a count from 0 to {_MAX_DECOYS}, or a list of devices")


class Detection(Table):
    """`[detector]`: the method, and the rule that declares a device."""

    method: Annotated[str, AfterValidator(_registered)] = "fast-bcd"
    false_alarm: Annotated[float, Field(ge=1e-12, le=0.2)] | None = None
    threshold: Annotated[float, Field(ge=0)] | None = None
    levels: str | None = None  # a file's name; `Cell.load` reads it
    decoys: Annotated[int | tuple[int, ...], PlainValidator(_decoys)] = 0  # a count, or devices never given out
    memory: bool = False

    @model_validator(mode="after")
    def _has_one_rule(self) -> Self:
        if self.false_alarm is not None and self.threshold is not None:
            raise ValueError("false_alarm and threshold are two rules: keep one")
        return self

    @property
    def ceiling(self) -> float:
        """The false-alarm rate, as set or by default."""
        return self.false_alarm or DEFAULT_CEILING

    @property
    def promised_rate(self) -> float | None:
        """The ceiling, or None under the paper's rule, which has none."""
        return self.ceiling if self.threshold is None else None


class Radio(Table):
    """`[radio]`: the front-end, and how far the devices depart from the paper's model."""

    sample_rate: Positive | None = None
    samples_per_symbol: Annotated[float, Field(ge=1, le=4096)] = 1
    rolloff: Annotated[float, Field(ge=0, le=1)] = 0.35
    fractional_delay: bool = False
    max_frequency_offset_hz: Annotated[float, Field(ge=0)] = 0.0
    remove_dc: bool = False
    shift_hz: float = 0.0
    delay_spread_us: Annotated[float, Field(ge=0)] = 0.0
    max_doppler_hz: Annotated[float, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _can_be_received(self) -> Self:
        if 1 < self.samples_per_symbol < 1 + self.rolloff:
            raise ValueError("radio.samples_per_symbol must be 1, or at least 1 + rolloff, or the pulse aliases")
        for key in "max_frequency_offset_hz", "shift_hz", "delay_spread_us", "max_doppler_hz":
            if getattr(self, key) and not self.sample_rate:
                raise ValueError(f"radio.{key} needs radio.sample_rate: add it")
        if self.sample_rate and abs(self.shift_hz) > self.sample_rate / 2:
            raise ValueError(
                f"radio.shift_hz must be within half the sample rate, ±{self.sample_rate / 2:.10g}:"
                " give the cell's frequency less the one that the radio is tuned to"
            )
        if self.max_frequency_offset > self.widest_offset * (1 + 1e-12):
            needed = math.ceil(2 * self.max_frequency_offset + 1 + self.rolloff)
            is_narrow = self.widest_offset == MAX_FREQUENCY_OFFSET
            limit = "a quarter of the symbol rate" if is_narrow else "what the sample rate holds"
            raise ValueError(
                f"radio.max_frequency_offset_hz must be at most {limit}, {self.widest_offset * self.symbol_rate:g}:"
                f" for more, take {needed} samples a symbol"
            )
        return self

    @property
    def widest_offset(self) -> float:
        """In cycles a symbol: the most at which a device's whole band lies within the rows that can be had."""
        return max((math.floor(self.samples_per_symbol) - 1 - self.rolloff) / 2, MAX_FREQUENCY_OFFSET)

    @property
    def rows_per_symbol(self) -> int:
        """Of a block: 1 from the matched filter, or else enough to hold the band of a device at any offset."""
        if self.max_frequency_offset <= MAX_FREQUENCY_OFFSET * (1 + 1e-12):
            return 1
        return min(math.ceil(self._band / (1 - _LEAST_ROLLOFF)), math.floor(self.samples_per_symbol))

    @property
    def filter_rolloff(self) -> float:
        """Of the root raised cosine that gives the rows. Before several a symbol, it is flat over the band."""
        if (rows := self.rows_per_symbol) == 1:
            return self.rolloff
        return max(min(1 - self._band / rows, self.samples_per_symbol / rows - 1), _LEAST_ROLLOFF)

    @property
    def _band(self) -> float:
        """That devices can fill, in cycles a symbol."""
        return 2 * self.max_frequency_offset + 1 + self.rolloff

    @property
    def symbol_rate(self) -> float:
        """Symbols a second. With no sample rate it is 1, which leaves frequencies in cycles a symbol."""
        return self.sample_rate / self.samples_per_symbol if self.sample_rate else 1.0

    @property
    def max_frequency_offset(self) -> float:
        """In cycles a symbol."""
        return self.max_frequency_offset_hz / self.symbol_rate

    @property
    def delay_spread(self) -> float:
        """In symbols."""
        return 1e-6 * self.delay_spread_us * self.symbol_rate

    @property
    def max_doppler(self) -> float:
        """In cycles a symbol."""
        return self.max_doppler_hz / self.symbol_rate

    @property
    def is_continuous(self) -> bool:
        return self.fractional_delay or any(
            (self.max_frequency_offset_hz, self.delay_spread_us, self.max_doppler_hz)
        )


class Granting(Table):
    """`[grant]`: phase 2, on which the feedback stage and the devices must agree."""

    code: Literal["set", "hash"] = "set"
    pilots: Annotated[int, Field(ge=1, le=MAX_PILOTS)] | None = None  # None: as many as there are devices to grant
    deadline: Annotated[int, Field(ge=1, le=10_000)] = 32  # periods

    @property
    def most_pilots(self) -> int:
        return self.pilots or MAX_PILOTS


class Packet(Table):
    """`[packet]`: what each device sends straight after its preamble."""

    bytes: Annotated[int, Field(ge=1, le=64)]  # of payload
    symbols: Annotated[int, Field(le=MAX_ROWS)]
    seed: Annotated[int, Field(ge=0)] = 1

    @model_validator(mode="before")
    @classmethod
    def _has_usual_symbols(cls, keys: Any) -> Any:
        """By default, 4.5 for each bit: every coded bit is then sent three times."""
        if isinstance(keys, dict) and type(keys.get("bytes")) is int and keys.get("symbols") is None:
            return keys | {"symbols": 9 * (8 * keys["bytes"] + CRC_BITS) // 2}
        return keys

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.symbols < self.bits:
            raise ValueError(f"packet.symbols must be at least {self.bits}, one for each bit of payload and CRC")
        return self

    @property
    def bits(self) -> int:
        """Of the payload and its CRC."""
        return 8 * self.bytes + CRC_BITS


class Settings(Table):
    """A cell file's keys. `preambles` is None where they do not come from a seed."""

    antennas: Annotated[int, Field(ge=1, le=65536)]
    max_delay: Annotated[int, Field(ge=0, le=MAX_DELAY)]
    edge_snr_db: Annotated[float, Field(ge=-100, le=100)]
    noise_power: Positive | None = None
    preambles: Recipe | None
    frame: Frame = Frame()
    detector: Detection = Detection()
    radio: Radio = Radio()
    grant: Granting = Granting()
    packet: Packet | None = None
