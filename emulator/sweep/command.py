"""`covsim sweep`, from its points to its files."""

from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path

from emulator.sweep import trials
from emulator.sweep.journal import Journal
from emulator.sweep.methods import method_of
from emulator.sweep.plots import write_figures
from emulator.sweep.results import Result, as_text, write_tables
from emulator.sweep.run import run
from emulator.sweep.study import Point, Stopping
from emulator.sweep.workers import executor
from receiver import progress, terminal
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


def sweep(
    points: Sequence[Point], stopping: Stopping, out: Path, workers: int | None, scheduler: str | None
) -> None:
    for point in points:
        method_of(point).check(point)
    journal = Journal(out)
    try:
        if not scheduler:  # here, so that the workers do not each compile the same kernels
            with on_compile(lambda: progress.say(COMPILING)):
                for point in {point.method: point for point in points}.values():
                    trials.run_batch(point, range(1))
        with executor(workers, scheduler, progress.say) as pool, progress.bar("Sweeping") as update:
            tallies = run(points, stopping, journal, pool, update)
    except KeyboardInterrupt:
        terminal.fail("covsim", "interrupted: run the same command again to resume", 130)
    except BrokenExecutor:
        terminal.fail("covsim", "a worker died: run the same command again to resume", 1)
    results = [Result.of(tally, journal.tuning(tally.point)) for tally in tallies]
    print(as_text(results))
    try:
        write_tables(results, out)
        write_figures(results, out)
    except OSError as error:
        raise UserError(f"cannot write {error.filename}: {error.strerror}") from None
    progress.say(f"Wrote results.csv, tradeoff.csv, miss.png, false_alarm.png and tradeoff.png in {out}")
