"""From a radio's count of delivered samples, and its timestamps, to indices in a stream."""

import math
import uuid
from fractions import Fraction
from typing import Any

import structlog
from numpy.typing import NDArray

from receiver.errors import UserError
from receiver.framing import Chunk

GRIDS = ("start", "clock")  # index 0 is the first sample, or the zero of the radio's clock

events = structlog.get_logger()


def check_rate(actual: float, wanted: float | None, whose: str) -> None:
    if not 0 < actual < math.inf:
        raise UserError(f"{whose} sample rate is {actual}, which cannot be")
    if wanted is not None and not math.isclose(actual, wanted, rel_tol=1e-6):
        raise UserError(
            f"{whose} sample rate is {actual:.10g}, but the cell file's radio.sample_rate is {wanted:.10g}:"
            " make them agree"
        )


class Timeline:
    """A radio that overflows goes on counting as if nothing were lost. Only its next timestamp shows the gap."""

    def __init__(self, grid: str) -> None:
        self._on_clock = grid == "clock"
        self.restart()

    def restart(self) -> None:
        """Begin a new stream, with no timestamp yet."""
        self.stream = uuid.uuid4().hex[:12]
        self._origin: Fraction | None = Fraction(0) if self._on_clock else None  # the tick of index 0
        self._shift: int | None = None if self._on_clock else 0  # a sample's index, less its count
        self._begun = self._warned = False

    def stamp(self, count: int, seconds: Fraction, rate: float) -> None:
        """The sample with this count was taken at this time of the radio's clock."""
        tick = seconds * Fraction(rate)
        if self._origin is None:
            if self._begun:
                self.lose_track("the first timestamp came late")
            self._origin = tick - count
        self._shift = round(tick - self._origin) - count

    def lose_track(self, cause: str) -> None:
        """Samples may be missing, and nothing says how many."""
        events.warning(
            "a gap of unknown size: blocks may be off their grid from here, in a new stream", cause=cause
        )
        self.restart()

    def chunk(self, count: int, samples: NDArray[Any]) -> Chunk | None:
        """These samples, the first with this count. None while the grid waits for a timestamp."""
        if self._shift is None:
            if not self._warned:
                events.warning("grid=clock skips samples until a timestamp comes: start the receiver first")
            self._warned = True
            return None
        self._begun = True
        return Chunk(self.stream, count + self._shift, samples)
