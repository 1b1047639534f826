"""`[frame] follow = true`: a grid that is found in the stream, and kept on it.

All of it is a function of the samples up to a fixed distance past each block. It does not wait for the workers, so
neither their number nor the blocks that they shed can change it.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import structlog
from numpy.typing import NDArray

from receiver.align.capture import Capture
from receiver.align.fine import Sightings
from receiver.align.search import View, loudest_power, search_of
from receiver.align.track import GridTrack
from receiver.cell import Cell
from receiver.framing import matched
from receiver.framing.grid import Grid, Lock

NOT_FOUND = "no block grid is found: if devices are sending, record a few seconds and run `covrx align` on them"
_KNOWN_PPM = 25  # the error under which a drift is shown

events = structlog.get_logger()


def grid_of(cell: Cell) -> Grid:
    return Follower(cell) if cell.settings.frame.follow else Grid(cell)


class Follower(Grid):
    """It is locked from when a track is sure until devices are seen off that track. Silence changes nothing."""

    lock: Lock

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._step, self._search = cell.radio.samples_per_symbol, search_of(cell)
        self._near = math.ceil(self._search.reach * self._step) + matched.margin(cell)
        self.behind = self._far = self._near + math.ceil(cell.period / 2)
        self.lock = Lock()
        self._begin_stream()

    def _begin_stream(self) -> None:
        self._origin, self._period = Fraction(self._cell.offset), self._cell.exact_period
        self.ahead, self.lock = self._far, Lock(losses=self.lock.losses)
        self._track: GridTrack | None = None  # the one that holds, or held last
        self._candidate: GridTrack | None = None  # another, which is not yet sure
        self._has_searched = False
        self._search.restart()

    def end_stream(self) -> None:
        if self._track:
            events.info("followed the block grid to the stream's end", **self._figures())
        elif self._has_searched:
            events.warning(NOT_FOUND)
        super().end_stream()
        self._begin_stream()

    def start(self, number: int) -> Fraction:
        """At one sample a symbol there is nothing to interpolate from, so the grid moves by whole samples."""
        start = super().start(number)
        return Fraction(round(start)) if self._step == 1 else start

    def first_block_from(self, index: int) -> int:
        number = super().first_block_from(index)
        return number - 1 if number and self.start(number - 1) >= index else number  # its start was rounded up

    def adjust(self, number: int, index: int, samples: NDArray[Any]) -> bool:
        """A block that looks as expected leaves at once. Any other waits for half a period more, to be searched."""
        if self.ahead == self._near or not self.is_locked:  # the first call for this block
            self._dc.add(samples)
            self._has_searched = True
        view = self._view(number, index, samples)
        if self._track and self.ahead == self._near:
            seen = self._search.near(view, self._track)
            holds = seen is None or self._extend(self._track, seen)
            self.ahead = self._near if holds else self._far
            return holds
        self._reacquire(view)
        self.ahead = self._near if self.is_locked else self._far
        return True

    def tuned(self, window: NDArray[Any]) -> NDArray[Any]:
        """Without the frequency offset that the devices share. DC goes first, or it would become a tone."""
        assert self._track
        centred = self._dc.removed_from(window) if self._cell.radio.remove_dc else window
        cycles = self._track.frequency / self._step * np.arange(len(window))
        with np.errstate(invalid="ignore"):  # a block that is not finite is reported as such
            return np.asarray(centred * np.exp(-2j * np.pi * cycles)[:, None])

    def _reacquire(self, view: View) -> None:
        """Look where the candidate expects the block, and failing that in the whole period."""
        if self._candidate and self._extend(self._candidate, self._search.again(view, self._candidate)):
            return
        tracks = [track for track in (self._candidate, self._track) if track]
        seen = self._search.anywhere(view, tracks[0].frequency if tracks else 0.0, self.is_locked)
        if len(seen) and not any(self._extend(track, seen) for track in reversed(tracks)):
            self._candidate = GridTrack(self._cell, seen)
            if self.is_locked:
                events.warning("unlocked: devices are off the block grid", block=view.block)
                self.lock = Lock(losses=self.lock.losses + 1)

    def _extend(self, track: GridTrack, seen: Sightings) -> bool:
        """Add a block's sightings to a track if they fit it, and move the grid to it if it is sure."""
        if not len(admitted := track.admitted(seen)):
            return False
        track.add(admitted)
        if track.is_sure:
            self._move_to(track)
        return True

    def _move_to(self, track: GridTrack) -> None:
        cell, number, was_locked = self._cell, track.block, self.is_locked
        start = cell.block_start(number) + Fraction(track.position(number) * self._step)
        self._period = cell.exact_period + Fraction(track.drift.value * self._step)
        self._origin = start - number * self._period
        self._track, self._candidate = track, None
        ppm, error = (1e6 * each * self._step / cell.period for each in track.drift)
        hz = track.frequency * cell.radio.symbol_rate if cell.sample_rate else None
        self.lock = Lock(True, self.lock.losses, ppm if error < _KNOWN_PPM else None, hz)
        if not was_locked:
            index = math.floor(self.start(number))
            events.info("locked to the block grid", block=number, index=index, **self._figures())

    def _figures(self) -> dict[str, float]:
        figures = {"drift_ppm": self.lock.drift_ppm, "frequency_offset_hz": self.lock.frequency_offset_hz}
        return {name: round(value, 1) for name, value in figures.items() if value is not None}

    def _view(self, number: int, index: int, samples: NDArray[Any]) -> View:
        cell, start = self._cell, float(self.start(number) - index)
        capture, origin = Capture.of(cell, samples, index, self._dc.value), float(cell.block_start(number) - index)
        return View(number, capture, origin, start, loudest_power(capture, start))
