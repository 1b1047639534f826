"""Progress on stderr: a bar in a terminal, and a line now and then anywhere else."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

_console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
_LINE_EVERY_S = 5.0


def say(text: str) -> None:
    """Print a line above the bar."""
    _console.print(text)


@contextmanager
def bar(what: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yields the function that takes how much of `total` is done."""
    columns = (
        progress.TextColumn(what),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    shown = progress.Progress(
        *columns, console=_console, transient=True, redirect_stdout=False, disable=not _console.is_terminal
    )
    task, printed = shown.add_task(what, total=total), -math.inf

    def update(done: float) -> None:
        nonlocal printed
        if done != shown.tasks[0].completed:
            shown.update(task, completed=done)
        left_s = shown.tasks[0].time_remaining
        if shown.disable and left_s and time.monotonic() - printed > _LINE_EVERY_S:
            say(f"{what}: {done / total:.0%}" + (f", about {left_s:.0f} s left" if printed > 0 else ""))
            printed = time.monotonic()

    if shown.disable:
        yield update
    else:
        with shown:
            yield update
