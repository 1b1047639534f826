"""The third stage: from an observation and a dictionary to each device's power and place. This is the registry."""

from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points
from typing import NamedTuple

from receiver.cell.tables import METHOD_ENTRY_POINTS
from receiver.detection.methods.descents import paper
from receiver.detection.methods.own import OwnMethod, run_own
from receiver.detection.methods.search import search
from receiver.detection.methods.task import Fit, Task
from receiver.errors import UserError


class Method(NamedTuple):
    """`fit` runs again after each cleaning that it shows the need of. `finish` runs once, on the clean block."""

    fit: Callable[[Task], Fit]
    finish: Callable[[Task, Fit], Fit] = lambda _, fit: fit
    most_cleanings: int = 10


_METHODS = {
    "fast-bcd": Method(search),
    "bcd": Method(partial(paper, one_delay=True), most_cleanings=0),  # these two stay the paper's
    "cde": Method(partial(paper, one_delay=False), most_cleanings=0),
    "bayes": Method(search),
}


def method_of(given: str | OwnMethod) -> Method:
    """From a registered name, or a user's own function."""
    if callable(given):
        return Method(search, partial(run_own, given, getattr(given, "__name__", repr(given))))
    if given in _METHODS:
        return _METHODS[given]
    entry = entry_points(group=METHOD_ENTRY_POINTS)[given]
    try:
        return Method(search, partial(run_own, entry.load(), given))
    except Exception as error:
        raise UserError(f"the method {given} cannot be loaded from {entry.value}: {error}") from error
