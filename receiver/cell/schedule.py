"""Where blocks begin in a stream."""

from bisect import bisect_left, bisect_right
from fractions import Fraction
from typing import NamedTuple


class Schedule(NamedTuple):
    """In samples. Most cells have one block a period, and a PRACH may have several, unevenly spaced."""

    origin: Fraction
    period: Fraction
    starts: tuple[Fraction, ...]  # within a period, rising

    def first_sample(self, number: int) -> int:
        """`start`, rounded down, for a whole origin. Every report needs it, and fractions are slow."""
        periods, place = divmod(number, len(self.starts))
        (a, b), (c, d) = self.period.as_integer_ratio(), self.starts[place].as_integer_ratio()
        return self.origin.numerator + (periods * a * d + c * b) // (b * d)

    def start(self, number: int) -> Fraction:
        periods, place = divmod(number, len(self.starts))
        first = self.origin + periods * self.period
        return first + self.starts[place] if self.starts[place] else first

    def first_from(self, index: int) -> int:
        """The first block that begins at this index or later. None comes before block 0."""
        periods, rest = divmod(index - self.origin, self.period)
        return max(periods * len(self.starts) + bisect_left(self.starts, rest), 0)

    def last_by(self, index: float) -> int:
        """The last block that begins at this index or earlier. They go on backwards from block 0."""
        periods, rest = divmod(index - self.origin, self.period)
        return int(periods) * len(self.starts) + bisect_right(self.starts, rest) - 1
