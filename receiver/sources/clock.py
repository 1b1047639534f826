"""Weighing a clock's timestamps against the count of samples, to tell a real gap from a faulty clock.

A stamp's *excess* over an earlier one is the time between them, in samples, less the samples counted between them.
A loss shows as an excess that comes at once and stays. Every fault of a clock looks different: a wrong rate gives
an excess at every stamp, jitter and wild stamps give one that comes back, and no loss gives a negative one.
"""

from collections import deque
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import structlog

from receiver.sources.steps import (
    JITTER_BOUND,
    LEAST_STEPS,
    ROUNDING,
    Step,
    measure_jitter,
    measure_rate_error,
    measure_rounding,
)

WITNESSES = 12  # the stamps on each side of a doubtful one that are weighed with it
_REMEMBERED = 32  # steps from stamp to stamp, from which the clock's rate and jitter are measured
_EXACT_S = 1.1e-9
_SLOWEST = -0.75  # a clock that loses more than this share cannot measure a gap
_BUFFERED_S = 60.0  # by how much a live gap may exceed the time that passed on this host
_LONGEST_GAP_S = 365 * 86400.0  # in a file

_FAULTS = {
    "still": "the timestamps stand still",
    "rate": "the timestamps do not advance at the sample rate",
    "rounded": "the timestamps are rounded to more than a sample",
    "jitter": "the timestamps jitter",
    "back": "a timestamp lies in the past, as when a clock is set back",
    "leap": "a timestamp leaps further ahead than any gap could, as when a clock is set",
    "wild": "a timestamp disagrees with those that follow it",
}

events = structlog.get_logger()


class Stamp(NamedTuple):
    """The sample at this position, among those delivered, was taken at this time of the source's clock."""

    position: int
    seconds: Fraction
    resolution_s: float = 0.0  # the last digit of a date: 1e-3 for whole milliseconds
    follows_loss: bool = False  # the source says that samples were lost just before it
    is_routine: bool = False  # the source stamps every delivery, so that a stamp is itself no sign of a loss
    heard_s: float | None = None  # when a live source delivered it, by this host's steady clock


class Clock:
    """Takes a stream's stamps in order, and says how many samples were lost before each."""

    def __init__(self, rate: float, said: set[str] | None = None) -> None:
        """`said` holds the faults that have been warned of, and may be shared between a source's streams."""
        self.rate, self._said = rate, set() if said is None else said
        self._believed: deque[Stamp] = deque(maxlen=WITNESSES)  # the last that agree, with no gap between them
        self._stray: Stamp | None = None  # the last that did not agree, which may show where the clock now stands
        self._former: Stamp | None = None  # the last that was believed before the clock moved, as it may move back
        self._last: Stamp | None = None
        self._steps: deque[Step] = deque(maxlen=_REMEMBERED)
        self._moves = 0  # how often the time has changed
        self._stills = deque([-_REMEMBERED] * 2, maxlen=2)  # after which moves it last stood still
        self._rate_error = 0.0  # the share by which the clock is fast
        self._jitter = 0.0  # the bound on it, in samples
        self._owed = 0.0  # the part of a sample that rounding the gaps has left over
        self._is_proven = False  # whether any two stamps have agreed

    def doubts(self, stamp: Stamp) -> bool:
        """Whether this stamp, the next, needs later ones to be judged."""
        if self._last is None or stamp.seconds == self._last.seconds:
            return False
        return stamp.follows_loss or abs(self._excess(self._believed[-1], stamp)) > self._tolerance(stamp)

    def gap_before(self, stamp: Stamp, later: Sequence[Stamp] = ()) -> int | None:
        """The samples lost just before this stamp. None if it `follows_loss`, and the clock cannot measure that."""
        last, is_doubted = self._last, self.doubts(stamp)
        unmeasured = None if stamp.follows_loss else 0
        if last is None:
            self._last = stamp
            self._believed.append(stamp)
            return unmeasured
        if stamp.seconds == last.seconds:
            if (stamp.position - last.position) > self._tolerance(stamp) - self._jitter:
                self._stills.extend({self._moves} - {self._stills[-1]})
                self._say("still")
            return unmeasured
        self._last, self._moves = stamp, self._moves + 1
        self._steps.extend(self._steps_between([last, stamp]))
        if is_doubted or self._moves % WITNESSES == 0:
            self._measure([stamp, *later])
        if not is_doubted:
            self._believe(stamp)
            return 0
        if self._rate_error < _SLOWEST:
            self._believe(stamp)
            return unmeasured
        return self._judge(stamp, later)

    def first_sound(self, stamps: Sequence[Stamp]) -> Stamp:
        """Of a stream's first stamps, the first to trust. It is the very first, unless that one is wild."""
        for first, second in pairwise(stamps):
            if second.follows_loss or not second.is_routine:
                break
            if abs(self._excess(first, second)) < (second.position - first.position) / 2:
                return first
        return stamps[0]

    def _judge(self, stamp: Stamp, later: Sequence[Stamp]) -> int | None:
        tolerance, unmeasured = self._tolerance(stamp), None if stamp.follows_loss else 0
        if all(abs(self._excess(self._believed[-1], each)) > tolerance for each in later):
            self._follow_stray(stamp, tolerance)
        anchor = self._believed[-1]
        excess = self._excess(anchor, stamp)
        # A later stamp that has come back, all or part of the way, shows that this one ran ahead.
        returns = [each for each in later if -tolerance <= self._excess(anchor, each) < excess - tolerance]
        is_alone = not self._is_proven and stamp.is_routine and bool(later) and later[0].is_routine
        if stamp.follows_loss and returns:
            sound = min(returns, key=lambda each: self._excess(anchor, each))
            seconds = sound.seconds - Fraction(
                (1 + self._rate_error) * (sound.position - stamp.position) / self.rate
            )
            self._say("wild")
            return self._judge(stamp._replace(seconds=seconds), [])
        if excess < -tolerance:
            fault = "back"
        elif excess > self._longest_gap_s(anchor, stamp) * self.rate:
            fault = "leap"
        elif returns:
            fault = "wild"
        elif min(self._excess(each, stamp) for each in list(self._believed)[-3:]) <= tolerance:
            self._believe(stamp)
            return 0 if tolerance < 1 else unmeasured
        elif self._former and not stamp.follows_loss and abs(self._excess(self._former, stamp)) <= tolerance:
            self._believed.clear()
            self._believe(stamp)
            return 0
        elif is_alone and not stamp.follows_loss:
            fault = "wild"
        else:
            return self._gap(stamp, later, tolerance)
        self._stray = stamp
        self._say(fault, off_s=float(f"{excess / self.rate:.3g}"))
        return unmeasured

    def _follow_stray(self, stamp: Stamp, tolerance: float) -> None:
        """The clock did move to the stray stamp, if that explains this one with a smaller gap or with none."""
        if self._stray is None:
            return
        new, old = self._excess(self._stray, stamp), self._excess(self._believed[-1], stamp)
        if new >= -tolerance and not -tolerance <= old <= new:
            self._former = self._believed[-1]
            self._believed.clear()
            self._believed.append(self._stray)

    def _gap(self, stamp: Stamp, later: Sequence[Stamp], tolerance: float) -> int:
        """The stamps on both sides are averaged, so that a small jitter leaves the size exact."""
        before = median(self._excess(each, stamp) for each in self._believed)
        after = median(excess for each in [stamp, *later] if abs(excess := self._excess(stamp, each)) <= tolerance)
        size = (before + after) / (1 + self._rate_error) + self._owed
        gap = max(round(size), 0)
        self._owed, self._former = size - gap, None
        self._believed.clear()
        self._believe(stamp)
        if tolerance > 3 and "rough" not in self._said:
            self._said.add("rough")
            events.warning(
                "the timestamps show a gap but not its exact size, so later blocks may be off their grid:"
                " frame.follow finds it again",
                samples=gap,
                give_or_take=round(tolerance),
            )
        return gap

    def _believe(self, stamp: Stamp) -> None:
        self._believed.append(stamp)
        self._stray, self._is_proven = None, True

    def _measure(self, coming: Sequence[Stamp]) -> None:
        """Measure the clock's rate and jitter, in ways that gaps and a few wild stamps do not disturb."""
        resolution, ahead = coming[0].resolution_s * self.rate, self._steps_between(coming)
        new_rate_error = measure_rate_error(ahead, resolution) if len(ahead) >= LEAST_STEPS else 0
        if (
            new_rate_error
            and abs(new_rate_error - self._rate_error) > abs(new_rate_error) / 4
            and len(self._steps) > 1
        ):
            self._steps = deque([self._steps[-1]], _REMEMBERED)  # the rate has changed, so the past says nothing
        steps = [*self._steps, *ahead]
        self._rate_error = self._jitter = 0.0
        if not steps:
            return
        if self._is_coarse(coming):  # it is good to one of its ticks
            ticks = [step.samples + step.excess for step in steps]
            self._jitter = min((tick for tick in ticks if tick > 0), default=0)
            return
        if (unit := measure_rounding(steps, self.rate)) > ROUNDING + resolution:
            self._jitter = unit
            self._say("rounded", samples=round(unit, 1))
            return
        self._rate_error = measure_rate_error(steps, resolution)
        self._jitter = measure_jitter(steps, self._rate_error)
        steps_back = sum(step.excess < self._rate_error * step.samples - ROUNDING for step in ahead)
        if steps_back > 1:  # the jitter may have just begun
            self._jitter = max(self._jitter, measure_jitter(ahead, self._rate_error))
        if abs(self._rate_error) * sum(step.samples for step in steps) > ROUNDING + resolution:
            self._say("rate", ppm=round(1e6 * self._rate_error))
        elif self._jitter >= 1 + JITTER_BOUND * resolution:
            self._say("jitter", samples=round(self._jitter / JITTER_BOUND, 1))

    def _is_coarse(self, coming: Sequence[Stamp]) -> bool:
        """A coarse clock stands still again and again. One stale stamp must not hide the gaps that follow it."""
        stands = any(a.seconds == b.seconds and b.is_routine for a, b in pairwise(coming))
        is_first_tick = len(coming) == 1 and coming[0].is_routine and self._moves - self._stills[-1] == 1
        return stands or is_first_tick or self._moves - self._stills[0] <= WITNESSES

    def _steps_between(self, stamps: Sequence[Stamp]) -> list[Step]:
        steps = [
            Step(samples, float(b.seconds - a.seconds) * self.rate - samples, b.is_routine)
            for a, b in pairwise(stamps)
            if (samples := b.position - a.position) > 0 and a.seconds != b.seconds and not b.follows_loss
        ]
        # Rounding to nanoseconds must not pass for a rate, which would scale the size of every gap.
        return [step if abs(step.excess) > _EXACT_S * self.rate else step._replace(excess=0) for step in steps]

    def _excess(self, earlier: Stamp, stamp: Stamp) -> float:
        samples = stamp.position - earlier.position
        return float(stamp.seconds - earlier.seconds) * self.rate - (1 + self._rate_error) * samples

    def _tolerance(self, stamp: Stamp) -> float:
        resolution = max(stamp.resolution_s, self._believed[-1].resolution_s) * self.rate
        return ROUNDING + self._jitter + resolution

    def _longest_gap_s(self, earlier: Stamp, stamp: Stamp) -> float:
        if earlier.heard_s is None or stamp.heard_s is None:
            return _LONGEST_GAP_S
        return stamp.heard_s - earlier.heard_s + _BUFFERED_S

    def _say(self, fault: str, **details: float) -> None:
        """Each fault is told once. One that lasts explains the stamps that stray, which then go untold."""
        if self._said.isdisjoint({fault, "still", "rounded", "jitter"}):
            self._said.add(fault)
            events.warning(f"{_FAULTS[fault]}: samples keep their place by count", **details)
