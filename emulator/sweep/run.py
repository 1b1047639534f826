"""Running points until each has enough blocks.

A point's result is the shortest run of batches, from block 0 on, that meets the stopping rule. So it depends
neither on how many workers there are, nor on their order, nor on interruptions.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass, field
from typing import Any

from emulator.sweep import trials
from emulator.sweep.journal import Journal
from emulator.sweep.methods import method_of
from emulator.sweep.study import Point, Stopping
from emulator.sweep.trials import Batch

_BATCH_BLOCKS = 25


@dataclass
class Tally:
    """A point's batches so far, with no holes."""

    point: Point
    stopping: Stopping
    batches: list[Batch] = field(default_factory=list)
    blocks: int = 0

    def needed(self) -> int:
        """The blocks that it will have in the end, at the error rates seen so far."""
        rule, errors = self.stopping, [errors for batch in self.batches for errors in batch.errors]
        if not errors:
            return rule.least
        misses, active, false_alarms, silent = map(sum, zip(*errors, strict=True))
        fewest = min(count for count, possible in [(misses, active), (false_alarms, silent)] if possible)
        enough = math.ceil(self.blocks * rule.errors / fewest) if fewest else rule.most
        return min(max(enough, rule.least), rule.most)

    def batches_until(self, stop: int) -> list[range]:
        starts = range(self.blocks, stop, _BATCH_BLOCKS)
        return [range(start, min(start + _BATCH_BLOCKS, self.stopping.most)) for start in starts]

    def catch_up(self, journal: Journal) -> None:
        for numbers in self.batches_until(self.stopping.most):
            batch = journal.batch(self.point, numbers)
            if batch is None or self.blocks >= self.needed():
                return
            self.batches.append(batch)
            self.blocks = numbers.stop

    def seconds(self) -> tuple[float, float]:
        """Worker time spent, and expected in all."""
        spent = sum(batch.seconds for batch in self.batches)
        return spent, spent * max(self.needed() / self.blocks, 1) if self.blocks else 0.0


def tallies_of(points: Sequence[Point], stopping: Stopping, journal: Journal) -> list[Tally]:
    """As far as the journal has them."""
    tallies = [Tally(point, stopping) for point in points]
    for tally in tallies:
        tally.catch_up(journal)
    return tallies


def run(
    points: Sequence[Point],
    stopping: Stopping,
    journal: Journal,
    executor: Executor,
    on_progress: Callable[[float, float], None],
) -> list[Tally]:
    """Work in rounds that grow fourfold, so that every point soon has an estimate and few batches are wasted."""
    tallies = tallies_of(points, stopping, journal)
    seconds = {tally.point.key: tally.seconds() for tally in tallies}
    while True:
        running: dict[Future[Any], tuple[Tally, range | None]] = {}
        for tally in tallies:
            tally.catch_up(journal)  # another label may have done the same work
            point, tuning = tally.point, journal.tuning(tally.point)
            if method_of(point).tune and not tuning:
                running[executor.submit(trials.tune, point)] = tally, None
                continue
            for numbers in tally.batches_until(min(tally.needed(), 4 * tally.blocks + 1)):
                if journal.batch(point, numbers) is None:
                    running[executor.submit(trials.run_batch, point, numbers, tuning)] = tally, numbers
        if not running:
            return tallies
        for future in as_completed(running):
            tally, finished = running[future]
            journal.add(tally.point, finished, future.result())
            tally.catch_up(journal)
            seconds[tally.point.key] = tally.seconds()
            spent, expected = map(sum, zip(*seconds.values(), strict=True))
            # Until a point has run, expect of it what the others take.
            on_progress(spent, expected * len(seconds) / max(1, sum(s > 0 for s, _ in seconds.values())))
