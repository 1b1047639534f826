"""`[frame] follow = true`: a grid that is found in the stream, and kept on it.

All of it is a function of the samples up to a fixed distance past each block. It does not wait for the workers, so
neither their number nor the blocks that they shed can change it.
"""

import math
from collections import deque
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import structlog
from numpy.typing import NDArray

from receiver.align.capture import Capture
from receiver.align.coarse import Correlator
from receiver.align.fine import NOTHING, Probe, Sightings
from receiver.align.search import Search, loudest_power
from receiver.align.track import Track
from receiver.cell import Cell
from receiver.framing import matched
from receiver.framing.grid import Grid

_CLEAR = 4.0  # standard deviations, from which the correlator is taken to see preambles
_EDGE = 0.75  # symbols beyond the window that the correlation peaks of its own devices reach
_DC_BLOCKS = 64
_FIRST_WARNING = 64  # unlocked blocks

events = structlog.get_logger()


class Lock(NamedTuple):
    """What the metrics show. The figures are those of the last lock, and NaN before the first."""

    is_locked: bool = False
    losses: int = 0
    drift_ppm: float = math.nan  # by which the radio samples too fast
    frequency_offset_hz: float = math.nan  # also NaN without a sample rate


class _View(NamedTuple):
    """The samples around one block."""

    number: int
    capture: Capture
    origin: float  # where in the capture the block would start on the cell file's grid
    power: float


class Follower(Grid):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._correlator, self._probe = Correlator(cell), Probe(cell)
        self._step, self._guard = cell.radio.samples_per_symbol, cell.max_delay + 3  # symbols watched on each side
        self._near = math.ceil((self._guard + cell.max_delay / 2 + 2) * self._step) + matched.margin(cell)
        self.behind = self._far = self._near + math.ceil(cell.period / 2)
        self.lock = Lock()
        self._begin()

    def _begin(self) -> None:
        cell = self._cell
        self._origin, self._period = Fraction(cell.offset), cell.exact_period
        self.is_locked, self.ahead, self._unlocked = False, self._far, 0
        self._track: Track | None = None  # the grid that holds, or held last
        self._candidate: Track | None = None  # another, which is not yet sure
        self._search = Search(cell, self._correlator)
        self._means: deque[NDArray[Any]] = deque(maxlen=_DC_BLOCKS)
        self._dc = np.zeros(cell.antennas, complex)
        self.lock = self.lock._replace(is_locked=False)

    def start(self, number: int) -> Fraction:
        """At one sample a symbol there is nothing to interpolate from, so the grid moves by whole samples."""
        start = super().start(number)
        return Fraction(round(start)) if self._step == 1 else start

    def first_block_from(self, index: int) -> int:
        number = super().first_block_from(index)
        return number - 1 if number and self.start(number - 1) >= index else number  # its start was rounded up

    def end_stream(self) -> None:
        if self._unlocked and self._track is None:
            self._warn()
        self._begin()

    def adjust(self, number: int, index: int, samples: NDArray[Any]) -> bool:
        """A block that shows its devices on the grid leaves at once. Any other waits for half a period more."""
        if is_first_call := self.ahead == self._near or not self.is_locked:
            self._estimate_dc(samples)
        view = self._view(number, index, samples)
        if self._track and self.is_locked and is_first_call:
            if self._holds(self._track, view):
                return True
            self.ahead = self._far
            return False
        self._look_around(view)
        self.ahead = self._near if self.is_locked else self._far
        self._unlocked = 0 if self.is_locked else self._unlocked + 1
        if self._unlocked >= _FIRST_WARNING and self._unlocked.bit_count() == 1:
            self._warn()
        return True

    def tuned(self, window: NDArray[Any]) -> NDArray[Any]:
        """DC goes first, because tuning would make it a tone."""
        assert self._track
        centred = window - self._dc if self._cell.radio.remove_dc else window
        cycles = self._track.frequency / self._step * np.arange(len(window))
        return np.asarray(centred * np.exp(-2j * np.pi * cycles)[:, None])

    def _holds(self, track: Track, view: _View) -> bool:
        """Whether the block can be taken for one on the grid, without a look at the rest of its period."""
        step, position = self._step, track.position(view.number)
        first = round(view.origin + (position - self._guard) * step)
        profile = self._correlator.profile(view.capture, [first], 2 * self._guard + 1, track.frequency)
        start = view.origin + position * step - first
        within, beyond = profile.split(start - _EDGE * step, start + (self._cell.max_delay + _EDGE) * step)
        has_devices, has_strays = within.contrast > _CLEAR, beyond.contrast > _CLEAR
        if has_strays:
            position = (first + profile.best().start - view.origin) / step
        elif has_devices and view.number < track.due:
            return True
        elif not has_devices and not self._search.is_due(view.number, view.power):
            return True  # silence, through which the grid coasts
        elif not has_devices and not self._search.is_loud(view.power):
            return False
        return self._extend(track, self._look(view, position, track.frequency))

    def _look_around(self, view: _View) -> None:
        """Where the candidate expects the block, or else wherever in the period the correlator points."""
        seen, candidate, track = NOTHING, self._candidate, self._track
        if candidate and self._search.is_loud(view.power):
            seen = self._look(view, candidate.position(view.number), candidate.frequency)
        if candidate and len(seen) and len(admitted := candidate.admitted(seen)):
            candidate.add(admitted)
        elif not len(seen := self._search_period(view)) or (track and self._extend(track, seen)):
            return
        elif candidate and len(admitted := candidate.admitted(seen)):
            candidate.add(admitted)
        else:
            self._candidate = candidate = Track(self._cell, seen)
            self._unlock(view.number)
        if candidate.is_sure:
            self._move_to(candidate)

    def _search_period(self, view: _View) -> Sightings:
        if not self._search.is_due(view.number, view.power):
            return NOTHING
        known, seen = self._candidate or self._track, NOTHING
        first = round(self.start(view.number) - view.capture.index - self._cell.period / 2)
        if guess := self._search.guess(
            view.capture, view.number, first, known.frequency if known else 0, view.power
        ):
            seen = self._look(view, (first + guess.start - view.origin) / self._step, guess.frequency)
        if not len(seen):
            self._search.found_empty(view.power)
        return seen

    def _look(self, view: _View, position: float, frequency: float) -> Sightings:
        return self._probe.look(view.capture, view.number, view.origin, position, frequency)

    def _extend(self, track: Track, seen: Sightings) -> bool:
        """Add sightings to the grid that held last, if they fit it."""
        if not len(seen) or not len(admitted := track.admitted(seen)):
            return False
        track.add(admitted)
        self._move_to(track)
        return True

    def _move_to(self, track: Track) -> None:
        cell, number = self._cell, track.block
        start = cell.block_start(number) + Fraction(track.position(number) * self._step)
        self._period = cell.exact_period + Fraction(track.drift.value * self._step)
        self._origin = start - number * self._period
        hz = track.frequency * cell.radio.symbol_rate if cell.sample_rate else math.nan
        self.lock = Lock(True, self.lock.losses, 1e6 * track.drift.value * self._step / cell.period, hz)
        if not self.is_locked:
            carrier = {"frequency_offset_hz": round(hz, 1)} if cell.sample_rate else {}
            events.info("locked to the block grid", block=number, index=math.floor(start), **carrier)
        self._track, self._candidate, self.is_locked = track, None, True

    def _unlock(self, number: int) -> None:
        if self.is_locked:
            events.warning("unlocked: devices are off the block grid, so it is searched for again", block=number)
            self.is_locked, self.lock = False, self.lock._replace(is_locked=False, losses=self.lock.losses + 1)

    def _warn(self) -> None:
        events.warning(
            "no block grid is found: if devices are sending, record a few seconds and run `covrx align` on them",
            unlocked_blocks=self._unlocked,
        )

    def _view(self, number: int, index: int, samples: NDArray[Any]) -> _View:
        """Its power is from the block's own period, so that busy neighbours do not make an empty block loud."""
        cell, first = self._cell, math.floor(self.start(number)) - index
        spare = max(math.floor(cell.period - cell.block_samples) // 2, 0)
        own = samples[max(first - spare, 0) : first + cell.block_samples + spare]
        own = own[np.isfinite(own).all(axis=1)]
        power = loudest_power(cell, own - own.mean(axis=0, dtype=complex)) if len(own) else 0.0
        capture = Capture.of(cell, samples, index, self._dc)
        return _View(number, capture, float(cell.block_start(number) - index), power)

    def _estimate_dc(self, samples: NDArray[Any]) -> None:
        """Over many blocks, because one block's mean holds some of its devices too. A step starts it afresh."""
        samples = samples[np.isfinite(samples).all(axis=1) & samples.any(axis=1)].astype(complex)
        if len(samples):
            mean = samples.mean(axis=0)
            chance = samples.var(axis=0).sum() * self._step / len(samples)
            if np.sum(np.abs(mean - self._dc) ** 2) > 12 * chance:
                self._means.clear()
            self._means.append(mean)
            self._dc = np.mean(self._means, axis=0)


def grid_of(cell: Cell) -> Grid:
    return Follower(cell) if cell.settings.frame.follow else Grid(cell)
