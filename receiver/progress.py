"""Progress on stderr: a bar in a terminal, and a line now and then anywhere else."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich import progress
from rich.console import Console

_console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
_LINE_EVERY_S = 5.0


def say(text: str) -> None:
    """Print a line above the bar."""
    _console.print(text)


@contextmanager
def bar(what: str) -> Iterator[Callable[[float, float], None]]:
    """Yields the function that takes how much is done, and how much there is in all."""
    columns = progress.TextColumn(what), progress.BarColumn(), progress.TextColumn("{task.description}")
    shown = progress.Progress(*columns, console=_console, transient=True, redirect_stdout=False)
    task, printed = shown.add_task("", total=None), -math.inf
    first: tuple[float, float] | None = None  # when work was first seen, and how much

    def update(done: float, total: float) -> None:
        nonlocal printed, first
        if not done:
            return
        now = time.monotonic()
        first = first or (now, done)
        text = f"{done / total:.0%}"
        if done > first[1] + 0.05 * total and now > first[0] + 1:
            left_s = round((total - done) * (now - first[0]) / (done - first[1]))
            text += f", about {left_s // 60}:{left_s % 60:02} left"
        shown.update(task, completed=done, total=total, description=text)
        if not _console.is_terminal and now - printed > _LINE_EVERY_S:
            say(f"{what}: {text}")
            printed = now

    with shown if _console.is_terminal else nullcontext():
        yield update
