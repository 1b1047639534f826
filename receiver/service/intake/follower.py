"""`[frame] follow = true`: a grid that is found in the stream, and kept on it.

All of it is a function of the samples up to a fixed distance past each block. It does not wait for the workers, so
neither their number nor the blocks that they shed can change it.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import structlog
from numpy.typing import NDArray

from receiver.align.capture import Capture
from receiver.align.finder import View, finder_of
from receiver.align.keeper import GridKeeper
from receiver.align.search import GridSearch
from receiver.align.track import GridTrack
from receiver.cell import Cell
from receiver.framing import matched
from receiver.framing.grid import Grid, Lock

NOT_FOUND = "no block grid is found: if devices are sending, record a few seconds and run `covrx align` on them"
_MISTIMED = "a device is mistimed, and the block grid stays with the others: check its clock, or raise max_delay"
_KNOWN_PPM = 25  # the error under which a drift is shown

events = structlog.get_logger()


def grid_of(cell: Cell, is_stopped: Callable[[], bool]) -> Grid:
    return Follower(cell, is_stopped) if cell.settings.frame.follow else Grid(cell)


class Follower(Grid):
    """It moves to the track that the keeper holds, and tells of the lock. A search ends once `is_stopped`."""

    lock: Lock

    def __init__(self, cell: Cell, is_stopped: Callable[[], bool] = lambda: False) -> None:
        super().__init__(cell)
        self._step, self._finder, self._is_stopped = cell.radio.samples_per_symbol, finder_of(cell), is_stopped
        self._near = math.ceil(self._finder.reach * self._step) + matched.margin(cell)
        self.behind = self._far = self._near + math.ceil(cell.period / 2)
        self.lock = Lock()
        self._begin_stream()

    def _begin_stream(self) -> None:
        self._place(self._cell.schedule)
        self.ahead, self.lock = self._far, Lock(losses=self.lock.losses)
        self._keeper = GridKeeper(GridSearch(self._finder, self._is_stopped))
        self._track: GridTrack | None = None  # the one that the grid was last moved to
        self._told: set[int] = set()  # the strays that a warning has named
        self._has_searched = False

    def end_stream(self) -> None:
        if self._track:
            events.info("followed the block grid to the stream's end", **self._figures())
        elif self._has_searched and not self._is_stopped():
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
        if self.ahead == self._far:
            self._keeper.search(view)
        elif not self._keeper.holds(view):
            self.ahead = self._far
            return False
        self._catch_up(number)
        self.ahead = self._near if self.is_locked else self._far
        return True

    def tuned(self, window: NDArray[Any]) -> NDArray[Any]:
        """Without the frequency offset that the devices share. DC goes first, or it would become a tone."""
        assert self._track
        centred = self._dc.removed_from(window) if self._cell.radio.remove_dc else window
        cycles = self._track.frequency / self._step * np.arange(len(window))
        with np.errstate(invalid="ignore"):  # a block that is not finite is reported as such
            return np.asarray(centred * np.exp(-2j * np.pi * cycles)[:, None])

    def _catch_up(self, number: int) -> None:
        """With what the keeper has made of this block."""
        keeper, track = self._keeper, self._keeper.track
        if self.is_locked and not (keeper.is_locked and track is self._track):
            events.warning("unlocked: devices are off the block grid", block=number)
            self.lock = Lock(losses=self.lock.losses + 1)
        if track and keeper.is_locked and (track.block == number or not self.is_locked):
            self._move_to(track, number)
        if strays := keeper.mistimed(number) - self._told:
            self._told |= strays
            events.warning(_MISTIMED, device=",".join(map(str, sorted(strays))), block=number)

    def _move_to(self, track: GridTrack, number: int) -> None:
        cell, was_locked = self._cell, self.is_locked
        start = cell.block_start(number) + Fraction(track.position(number) * self._step)
        period = cell.exact_period + Fraction(track.drift.value * self._step)
        self._place(cell.schedule._replace(origin=start - number * period, period=period))
        self._track = track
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
        return View(number, capture, origin, start)
