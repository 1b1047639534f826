"""Setting a radio up, and reading back what it did. Many drivers ignore a setting, or clip it, without a word."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import structlog

from receiver.errors import UserError

Value = TypeVar("Value")
DRIVER_ERRORS = (RuntimeError, LookupError, OSError)
LOCK_S = 2.0  # for which an oscillator may take to lock
_POLL_S = 0.05
_OTHER_NAMES = {"external": ("ref_in",)}  # as a bladeRF calls it
_TOLERANCES = {"frequency": 10.0, "gain": 0.5}  # Hz and dB
_SENSORS = {
    "ref_locked": "the radio is not locked to its reference: check the 10 MHz cable, or leave out clock=",
    "lo_locked": "the radio's local oscillator is not locked: check frequency=, and the reference",
}

events = structlog.get_logger()


class Control(NamedTuple):
    """One setting of a channel, or of a board. Each function takes the channel's or the board's number."""

    write: Callable[[int, Any], object]
    read: Callable[[int], Any]
    choices: Callable[[int], Sequence[str]] | None = None


class Controls(ABC):
    """A driver's calls, under common names. A driver may lack any but those for the settings that are given."""

    boards = 1
    settings: dict[str, Control]  # clock and time of a board; rate, frequency, agc, gain and antenna of a channel

    @abstractmethod
    def sensor(self, name: str, board: int) -> str:
        """A board's sensor as text, in which a flag is `true` or `false`. It may raise if there is none."""

    @abstractmethod
    def channel_sensor(self, name: str, channel: int) -> str:
        """The same for a channel."""

    @abstractmethod
    def now_s(self) -> float:
        """The radio's time."""

    @abstractmethod
    def last_pps_s(self, board: int) -> float:
        """The radio's time at the last PPS edge."""

    @abstractmethod
    def set_time_at_pps(self, seconds: int, waits: bool) -> None:
        """At the next edge; or, if it `waits`, at the one after, so that all boards are sure to take the same."""


def optional(ask: Callable[..., Value], *arguments: object) -> Value | None:
    """The answer, or None from a driver or a binding that cannot give one."""
    try:
        return ask(*arguments)
    except (*DRIVER_ERRORS, AttributeError, TypeError, ValueError):
        return None


@contextmanager
def driver_errors() -> Iterator[None]:
    try:
        yield
    except DRIVER_ERRORS as error:
        raise UserError(f"the radio's driver says: {' '.join(str(error).split())}") from None


def comes_true(condition: Callable[[], bool], within_s: float) -> bool:
    for _ in range(math.ceil(within_s / _POLL_S)):
        if condition():
            return True
        time.sleep(_POLL_S)
    return condition()


def write(controls: Controls, name: str, wanted: dict[int, Any]) -> dict[int, Any]:
    """Give each channel or board its value. Returns the values under the names that this driver has for them."""
    control, written = controls.settings[name], {}
    for number, value in wanted.items():
        choices = (control.choices and optional(control.choices, number)) or ()
        names = [each for each in choices if each.lower() in (value.lower(), *_OTHER_NAMES.get(value, ()))]
        written[number] = names[0] if names and value not in names else value
        try:
            control.write(number, written[number])
        except (*DRIVER_ERRORS, ValueError) as error:
            fix = f": choose from {', '.join(choices)}" if choices else ""
            raise UserError(f"the radio refuses {name}={value} ({' '.join(str(error).split())}){fix}") from None
    return written


def read_back(controls: Controls, name: str, written: dict[int, Any]) -> None:
    """Warn once, if any channel or board has another value than it was given."""
    control = controls.settings[name]
    for number, value in written.items():
        actual = optional(control.read, number)
        choices = (control.choices and optional(control.choices, number)) or [value]
        is_near = name in _TOLERANCES and actual is not None and abs(actual - value) <= _TOLERANCES[name]
        if value not in choices or not (actual in (None, "", value) or is_near):
            where = {"board" if name in ("clock", "time") else "channel": number}
            others = {"choices": ",".join(choices)} if choices != [value] else {}
            events.warning(
                f"the radio's {name} differs from what was asked", asked=value, actual=actual, **where, **others
            )
            return


def check_lock(name: str, read: Callable[[str, int], str], numbers: Sequence[int]) -> None:
    def unlocked() -> list[int]:
        return [number for number in numbers if optional(read, name, number) == "false"]

    if not comes_true(lambda: not unlocked(), LOCK_S):
        events.warning(_SENSORS[name], sensor=name, on=",".join(map(str, unlocked())))
