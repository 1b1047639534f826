"""What one device usually does, and whether it has stopped doing it. Each habit is a few numbers."""

import math
from dataclasses import dataclass, field

_HABIT_SIGHTINGS = 256  # a habit follows about this many, so that a new one replaces the old
_RECENT_SIGHTINGS = 8  # "of late" is an average over about this many

_QUIET_CHANCE = 1e-6  # that a healthy device is so silent: a cell of 5,000 then shows one in 200 looks
_LEAST_SPAN = 32  # blocks: sightings closer together are one message and its repeats, and not yet a habit

_SETTLED_SIGHTINGS = 8  # before which a delay's spread is not known
_LEAST_STEP = 0.3  # in symbols: a neighbour in the same block can pull an estimate almost this far
_STEP_SIGMAS = 4.0  # a normal delay is this far out in 1 sighting of 16,000
_MOVED_RUN = 5  # sightings in a row at a new delay, which a stray estimate never gives
_FLAGGED_RUN = 2  # are enough where the receiver's memory has objected too

_LEVEL_SIGHTINGS = 2 * _RECENT_SIGHTINGS  # before which there is no earlier level to compare with
_LEAST_FALL_DB = 3.0  # the weather and the load explain less
_FALL_SIGMAS = 5.0  # a steady level seems to fall this far at 1 look in 3 million
_WEAK_SIGMAS = 3.0  # fewer, since a device that passes by chance is close to weak anyway


@dataclass(slots=True)
class Recent:
    """A plain mean at first, and then an exponential one."""

    count: int = 0
    mean: float = 0.0
    variance_share: float = 0.0  # the mean's variance over one value's, which is the sum of the squared weights

    def add(self, value: float) -> None:
        self.count += 1
        weight = 1 / min(self.count, _RECENT_SIGHTINGS)
        self.mean += weight * (value - self.mean)
        self.variance_share = (1 - weight) ** 2 * self.variance_share + weight**2

    def rounded(self, digits: int) -> float | None:
        return round(self.mean, digits) if self.count else None


@dataclass(slots=True)
class Rhythm:
    """The gaps between sightings, in blocks in which the device could have been heard.

    For n exponential gaps with a total of T, the next exceeds g with the chance (1 + g/T)^-n, whatever their rate.
    Here n is 2T²/Σgap² - 1. That is about the number of gaps for a device that sends at random, twice it for a
    periodic one, and the number of bursts for one that sends in bursts.
    """

    total: float = 0.0
    squares: float = 0.0

    def add(self, gap: int) -> None:
        kept = 1 - 1 / _HABIT_SIGHTINGS
        self.total = kept * self.total + gap
        self.squares = kept * self.squares + gap**2

    def is_broken_by(self, silence: int) -> bool:
        if self.total < _LEAST_SPAN:
            return False
        gaps = 2 * self.total**2 / self.squares - 1
        return gaps * math.log1p(silence / self.total) > -math.log(_QUIET_CHANCE)


@dataclass(slots=True)
class Range:
    """The delay at one site. It has stepped once several sightings in a row agree on another."""

    count: int = 0
    mean: float = 0.0
    variance: float = 0.0
    strays: list[float] = field(default_factory=list)

    @property
    def is_settled(self) -> bool:
        return self.count >= _SETTLED_SIGHTINGS

    @property
    def tolerance(self) -> float:
        return max(_LEAST_STEP, _STEP_SIGMAS * math.sqrt(self.variance))

    def add(self, delay: float, is_flagged: bool) -> float:
        """Returns the step that this sighting confirms, or 0."""
        tolerance = self.tolerance
        is_stray = self.is_settled and abs(delay - self.mean) > tolerance
        if self.strays and not (is_stray and abs(delay - self.strays[0]) <= tolerance):
            while self.strays:  # They were no move, so they are part of the spread.
                self._learn(self.strays.pop())
        if not is_stray:
            self._learn(delay)
            return 0.0
        self.strays.append(delay)
        if len(self.strays) < (_FLAGGED_RUN if is_flagged else _MOVED_RUN):
            return 0.0
        step = sum(self.strays) / len(self.strays) - self.mean
        self.mean += step
        self.strays.clear()
        return step

    def _learn(self, delay: float) -> None:
        self.count += 1
        weight, error = 1 / min(self.count, _HABIT_SIGHTINGS), delay - self.mean
        self.mean += weight * error
        self.variance = (1 - weight) * (self.variance + weight * error**2)


@dataclass(slots=True)
class Level:
    """The SNR of late, against all before it and against the sensitivity, in dB."""

    snr: Recent = field(default_factory=Recent)
    margin: Recent = field(default_factory=Recent)
    total: float = 0.0
    last: float = 0.0
    jumps: float = 0.0  # squared, from one sighting to the next: a trend hardly adds to them

    def add(self, snr_db: float, sensitivity_db: float | None) -> None:
        if self.snr.count:
            self.jumps += (snr_db - self.last) ** 2
        self.last = snr_db
        self.total += snr_db
        self.snr.add(snr_db)
        if sensitivity_db is not None:
            self.margin.add(snr_db - sensitivity_db)

    @property
    def fall_db(self) -> float:
        return self.total / self.snr.count - self.snr.mean

    @property
    def _variance(self) -> float:
        return self.jumps / (2 * (self.snr.count - 1))

    @property
    def is_fading(self) -> bool:
        """It has lost a third of its margin, and more than its own scatter explains."""
        if self.snr.count < _LEVEL_SIGHTINGS:
            return False
        error = math.sqrt(self._variance * (self.snr.variance_share - 1 / self.snr.count))
        return self.fall_db > max(_LEAST_FALL_DB, _FALL_SIGMAS * error, self.margin.mean / 2)

    @property
    def is_weak(self) -> bool:
        """It is under the sensitivity, so over a tenth of what it sends is missed."""
        if self.margin.count < _RECENT_SIGHTINGS:
            return False
        return self.margin.mean < -_WEAK_SIGMAS * math.sqrt(self._variance * self.margin.variance_share)
