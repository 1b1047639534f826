"""One model of time for every source: from a count of delivered samples, and timestamps, to indices in a stream.

A timestamp is evidence, which `Clock` checks against the count. A real gap moves the index on. After any fault of
the clock, samples keep their place by count, and one warning says what the clock did.

A file has all its stamps at hand, and calls `indices`. A live source feeds a `Timeline`.
"""

import math
import time
import uuid
from collections import deque
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Any, NamedTuple

import structlog
from numpy.typing import NDArray

from receiver.errors import UserError
from receiver.framing import Arrival, Chunk
from receiver.sources.clock import WITNESSES, Clock, Stamp

__all__ = ["GRIDS", "Stamp", "Timeline", "check_rate", "indices"]

GRIDS = ("start", "clock")  # index 0 is the first sample, or the zero of the radio's clock
_HOLD_S = 0.1  # of samples, for which a doubtful stamp waits for later ones
_LEAST_HELD = 4  # deliveries, however long they are
_LAST_INDEX = 2**62

events = structlog.get_logger()


def check_rate(actual: float, wanted: float | None, whose: str) -> None:
    if not 0 < actual < math.inf:
        raise UserError(f"{whose} sample rate is {actual}, which cannot be")
    if wanted is not None and not math.isclose(actual, wanted, rel_tol=1e-6):
        raise UserError(
            f"{whose} sample rate is {actual:.10g}, but the cell file's radio.sample_rate is {wanted:.10g}:"
            " make them agree"
        )


def indices(stamps: Sequence[Stamp], rate: float) -> list[int]:
    """The index in the stream of each stamp's sample: its position, plus the gaps that the stamps show before it.

    The stamps are in the order of their positions. A date becomes `Stamp(position, seconds, resolution_s)`, where
    the seconds count from any epoch. A loss that the stamps cannot measure adds nothing.
    """
    clock = Clock(rate)
    gaps = (clock.gap_before(stamp, stamps[i + 1 : i + 1 + WITNESSES]) or 0 for i, stamp in enumerate(stamps))
    return [stamp.position + lost for stamp, lost in zip(stamps, accumulate(gaps), strict=True)]


class _Delivery(NamedTuple):
    position: int
    samples: NDArray[Any]
    stamp: Stamp | None
    follows_loss: bool
    arrival: Arrival


class Timeline:
    """Turns a live source's deliveries into chunks.

    A radio that overflows goes on counting as if nothing were lost, and only its next timestamp shows the gap. The
    samples behind a doubtful stamp are held until later stamps explain it, or until `settle`.
    """

    def __init__(self, grid: str, rate: float | None = None) -> None:
        self.rate, self.is_on_clock = rate, grid == "clock"
        self._held: deque[_Delivery] = deque()
        self._ready: deque[Chunk] = deque()
        self._said: set[str] = set()
        self._were_stamped: deque[bool] = deque(maxlen=WITNESSES)  # the last deliveries
        self._begin()

    def add(
        self,
        position: int,
        samples: NDArray[Any],
        seconds: Fraction | None = None,
        follows_loss: bool = False,
        resolution_s: float = 0.0,
    ) -> None:
        """These samples came, the first at this position among all delivered, and taken at `seconds` if known."""
        stamp = None
        if seconds is not None and self.rate and self._can_be(seconds * Fraction(self.rate)):
            is_routine = set(self._were_stamped) == {True}
            stamp = Stamp(position, seconds, resolution_s, follows_loss, is_routine, time.monotonic())
        self._were_stamped.append(stamp is not None)
        self._held.append(_Delivery(position, samples, stamp, follows_loss, Arrival()))
        while self._held and not self._must_wait():
            self._release()

    def take(self) -> Chunk | None:
        """The next chunk whose place is settled."""
        return self._ready.popleft() if self._ready else None

    def settle(self) -> None:
        """Place what is held on the evidence so far. Call it when the source goes quiet."""
        while self._held:
            self._release()

    def restart(self) -> None:
        """What comes next is a new stream, with no timestamp yet."""
        self.settle()
        self._begin()

    @property
    def has_time(self) -> bool:
        """Whether this stream has had a timestamp."""
        return self._clock is not None or any(each.stamp for each in self._held)

    def _begin(self) -> None:
        self.stream = uuid.uuid4().hex[:12]
        self._clock: Clock | None = None
        self._shift: int | None = None if self.is_on_clock else 0  # a sample's index, less its position
        self._has_begun = False
        self.is_skipping = False  # samples, because the grid waits for a timestamp

    def _can_be(self, tick: Fraction) -> bool:
        return 0 <= tick < _LAST_INDEX or not self.is_on_clock

    def _must_wait(self) -> bool:
        first, last = self._held[0], self._held[-1]
        if first.stamp is None or not (self._clock.doubts(first.stamp) if self._clock else self.is_on_clock):
            return False
        is_long = len(self._held) > _LEAST_HELD and last.position - first.position > _HOLD_S * (self.rate or 0)
        return not is_long and len(self._stamps()) <= WITNESSES and len(self._held) < 1000

    def _stamps(self) -> list[Stamp]:
        return [each.stamp for each in self._held if each.stamp]

    def _release(self) -> None:
        position, samples, stamp, follows_loss, arrival = self._held.popleft()
        gap = self._clock.gap_before(stamp, self._stamps()) if stamp and self._clock else None
        if gap is not None and self._shift is not None:
            self._shift += gap
        elif follows_loss and self._has_begun:
            events.warning(
                "a gap of unknown size, which no timestamp measures: blocks may be off their grid from here,"
                " in a new stream: frame.follow finds it again"
            )
            self._begin()
        if stamp and self.rate and not self._clock:
            self._clock = Clock(self.rate, self._said)
            self._clock.gap_before(stamp)
            if self.is_on_clock:
                sound = self._clock.first_sound([stamp, *self._stamps()])
                self._shift = max(round(sound.seconds * Fraction(self.rate)) - sound.position, -position)
        if self._shift is None and not self.is_skipping:
            events.warning("grid=clock skips samples until a timestamp comes")
        self.is_skipping = self._shift is None
        if self._shift is not None:
            self._has_begun = True
            self._ready.append(Chunk(self.stream, position + self._shift, samples, arrival=arrival))
