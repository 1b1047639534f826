"""Looking for devices block after block, at a cost that is in proportion to the stream."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from itertools import islice, takewhile

from receiver.align.coarse import NO_GUESS, USUAL_SEARCH
from receiver.align.finder import Finder, View
from receiver.align.fine import NOTHING, Sightings
from receiver.align.loudness import LOUDEST, Loudness, loudest_power
from receiver.align.track import GridTrack

_IDLE_INTERVAL = 8  # blocks between searches of what sounds like silence
_LOCKED_REST = 512  # blocks between scans of it, while the grid coasts
_MOST_IN_A_ROW = 5  # scans that can be made in a row
_MOST_SCANNED = 128  # frequencies in a scan. Those of a long preamble take turns
_MOST_BACKOFF = 16  # times as rarely is a band scanned that stays loud, but never holds a device
_EMPTIES = 2  # periods that must be found empty before their power is taken for that of silence


class GridSearch:
    """Of one stream. A period is searched if it is louder than those found empty, and now and then in any case.

    A scan of all frequencies costs dozens of searches at one, so scans are rationed to one frequency a block.
    """

    def __init__(self, finder: Finder, is_stopped: Callable[[], bool]) -> None:
        self.finder, self._cell, self._is_stopped = finder, finder.cell, is_stopped
        self._usual = finder.correlator.frequencies(USUAL_SEARCH)
        self._scan_cost = min(len(self._usual), _MOST_SCANNED)
        share = finder.most_lags * self._cell.radio.samples_per_symbol / self._cell.period  # that a search covers
        self._idle_interval = max(round(_IDLE_INTERVAL * min(share, 1)), 1)
        self._earned_by = -math.inf  # the block by which the scans so far are paid for
        self._far_earned_by = -math.inf  # the same for the scans of bands that lie further off
        self._searches = self._scans = self._far_failures = 0
        self._empty_powers: deque[float] = deque(maxlen=_EMPTIES)

    def near(self, view: View, track: GridTrack) -> Sightings | None:
        """The devices at or beside the grid. None if the block looks as expected: in the window, or silent."""
        is_loud = cache(lambda: self._is_loud(loudest_power(view.capture, view.start, track.frequency)))
        seen = self.finder.near(view, track, is_loud)
        if seen is None or not (len(seen) or is_loud() or view.block % self._idle_interval == 0):
            return None
        return self._heeded(seen, is_loud())

    def anywhere(self, view: View, frequency: float, is_locked: bool) -> Sightings:
        """The devices within half a period of the expected start, first of all at this frequency."""
        power = loudest_power(view.capture, view.start, frequency)
        loudness, is_loud, seen = self._loudness(view), self._is_loud(power), NOTHING
        centre = frequency if abs(frequency) > USUAL_SEARCH else 0.0
        if is_loud or view.block % self._idle_interval == 0:
            seen = self._try(view, loudness, [frequency])
            rest = (1 - _MOST_IN_A_ROW) * self._scan_cost if is_loud else _LOCKED_REST * is_locked
            if is_scanned := not len(seen) and view.block >= self._earned_by + rest:
                self._earned_by = max(self._earned_by, view.block) + self._scan_cost
                seen = self._scan(view, loudness, centre, frequency)
            if not len(seen) and power > 0 and (is_scanned or not is_loud):  # zeros say nothing of the noise
                self._empty_powers.append(power)
        return self._heeded(seen, is_loud) if len(seen) else self._far(view, loudness, centre)

    def survey(self, view: View, frequency: float) -> Sightings:
        """The same at this frequency alone, however quiet the period is."""
        return self._try(view, self._loudness(view), [frequency])

    def _far(self, view: View, loudness: Loudness, centre: float) -> Sightings:
        """A cheap crystal puts the cell's band where the usual scan does not reach, but the spectrum shows it."""
        if view.block < self._far_earned_by or not (bands := loudness.bands(centre, self.finder.widest)):
            return NOTHING
        band = bands[self._far_failures % len(bands)]
        seen = self._scan(view, loudness, band, band)
        self._far_failures = 0 if len(seen) else self._far_failures + 1
        backoff = min(max(self._far_failures - _MOST_IN_A_ROW, 0), _MOST_BACKOFF)
        self._far_earned_by = view.block + backoff * self._scan_cost
        return seen

    def _scan(self, view: View, loudness: Loudness, centre: float, first: float) -> Sightings:
        frequencies = sorted((centre + each for each in self._usual), key=lambda each: abs(each - first))
        turn, self._scans = self._scans % math.ceil(len(frequencies) / _MOST_SCANNED), self._scans + 1
        return self._try(view, loudness, frequencies[turn * _MOST_SCANNED :][:_MOST_SCANNED])

    def _try(self, view: View, loudness: Loudness, frequencies: Sequence[float]) -> Sightings:
        """Of a long period, the loudest stretches are searched, and one other in its turn."""
        best, self._searches = NO_GUESS, self._searches + 1
        for each in islice(loudness.stretches(frequencies[0], self.finder.most_lags, self._searches), LOUDEST + 1):
            guess = self.finder.guess(view, [each], takewhile(lambda _: not self._is_stopped(), frequencies))
            best = max(best, guess, key=lambda guess: guess.contrast)
        return self.finder.anywhere(view, best)

    def _loudness(self, view: View) -> Loudness:
        return Loudness(view.capture, round(view.start - self._cell.period / 2))

    def _heeded(self, seen: Sightings, is_loud: bool) -> Sightings:
        if len(seen) and not is_loud:  # so what passed for silence says nothing of the periods to come
            self._empty_powers.clear()
        return seen

    def _is_loud(self, power: float) -> bool:
        """Whether it lies over the power of silence by more than chance, or that of silence is not yet known."""
        chance = 5 / math.sqrt(self._cell.block_length * self._cell.antennas)
        is_known = len(self._empty_powers) == _EMPTIES
        return power > (min(self._empty_powers) * (1 + chance) if is_known else 0)
