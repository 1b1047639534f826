"""A sweep, from its points to its files."""

from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import AbstractContextManager
from pathlib import Path

from emulator.sweep import trials
from emulator.sweep.journal import Journal
from emulator.sweep.methods import method_of
from emulator.sweep.results import Result, over_the_ceiling, write_tables
from emulator.sweep.run import run, tallies_of
from emulator.sweep.study import Point, Stopping
from receiver import progress
from receiver.detection import COMPILING, on_compile
from receiver.errors import UserError


def applicable(points: Sequence[Point]) -> list[Point]:
    """Without the methods that refuse their scenes, where the user did not ask for those by name."""
    refused = set()
    for point in points:
        try:
            method_of(point).check(point)
        except UserError as error:
            if point.method not in refused:
                progress.say(f"Leaving out {point.method}: {str(error).partition(':')[0]}")
            refused.add(point.method)
    return [point for point in points if point.method not in refused]


def measure(
    points: Sequence[Point],
    stopping: Stopping,
    out: Path | None,
    executor: AbstractContextManager[Executor],
    is_local: bool,
) -> list[Result]:
    """A sweep that is stopped, or whose worker dies, writes what it has before it raises."""
    for point in points:
        method_of(point).check(point)
    journal = Journal(out)
    try:
        if is_local:  # here, so that the workers do not each compile the same kernels
            with on_compile(lambda: progress.say(COMPILING)):
                for point in {point.method: point for point in points}.values():
                    trials.run_batch(point, range(1))
        with executor as pool, progress.bar("Sweeping") as update:
            run(points, stopping, journal, pool, update)
    except (KeyboardInterrupt, BrokenExecutor):
        _report(points, stopping, journal, out)
        raise
    return _report(points, stopping, journal, out)


def _report(points: Sequence[Point], stopping: Stopping, journal: Journal, out: Path | None) -> list[Result]:
    begun = [tally for tally in tallies_of(points, stopping, journal) if tally.blocks]
    results = [Result.of(tally, journal.tuning(tally.point)) for tally in begun]
    for line in over_the_ceiling(results):
        progress.say(line)
    if out and results:
        from emulator.sweep.plots import write_figures  # Matplotlib is slow to import

        try:
            write_tables(results, out)
            write_figures(results, out)
        except OSError as error:
            raise UserError(f"cannot write {error.filename}: {error.strerror}") from None
        progress.say(f"Wrote results.csv, tradeoff.csv and the figures, as PNG, PDF and SVG, in {out}")
    return results
