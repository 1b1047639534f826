"""Looking for devices anywhere in a period, block after block, at a cost that a live receiver can bear."""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from receiver.align.bursts import BurstProbe, RootCorrelator
from receiver.align.capture import Capture
from receiver.align.coarse import USUAL_SEARCH, Correlator, Profile
from receiver.align.fine import NOTHING, Probe, Sightings
from receiver.align.track import GridTrack
from receiver.cell import Cell

_PROMISING = 3.5  # standard deviations, from which a guess is worth a probe
_CLEAR = 4.0  # the same, from which the correlator is taken to see preambles in the window
_STRAY = 2.5  # and beside it. This is low, because a mistake costs only a probe
_PEAK_REACH = 0.75  # symbols beyond the window that the correlation peaks of its own devices reach
_IDLE_INTERVAL = 8  # blocks between searches of what sounds like silence
_LOCKED_REST = 512  # blocks between scans of it, while the grid coasts
_MOST_IN_A_ROW = 5  # scans that can be made in a row
_EMPTIES = 2  # periods that must be found empty before their power is taken for that of silence


class View(NamedTuple):
    """The samples around one block."""

    block: int
    capture: Capture
    origin: float  # the position in the capture at which the block would start without drift
    start: float  # the one at which it is expected
    power: float  # of the loudest part of its period


class GridSearch(ABC):
    """A period is searched if it is louder than those that were found empty, and now and then in any case.

    A scan of all frequencies costs dozens of searches at one, so scans are rationed to one frequency a block.
    """

    reach: float  # symbols from a block within which `near` reads

    def __init__(self, cell: Cell, correlator: Correlator | RootCorrelator, probe: Probe | BurstProbe) -> None:
        self._cell, self._step = cell, cell.radio.samples_per_symbol
        self._correlator, self._probe = correlator, probe
        self._scan_cost = len(self._correlator.frequencies(USUAL_SEARCH))
        self.restart()

    def restart(self) -> None:
        """For a new stream."""
        self._earned_by = -math.inf  # the block by which the scans so far are paid for
        self._empty_powers: deque[float] = deque(maxlen=_EMPTIES)

    @abstractmethod
    def near(self, view: View, track: GridTrack) -> Sightings | None:
        """The devices at or beside the grid. None if the block looks as expected: in the window, or silent."""

    @abstractmethod
    def again(self, view: View, candidate: GridTrack) -> Sightings:
        """The devices about where a track that is not yet sure expects them."""

    def anywhere(self, view: View, frequency: float, is_locked: bool) -> Sightings:
        """The devices within half a period of the expected start, first of all at this frequency."""
        if not self._is_due(view):
            return NOTHING
        first, is_loud = round(view.start - self._cell.period / 2), self._is_loud(view)
        seen = self._try(view, first, [frequency])
        rest = (1 - _MOST_IN_A_ROW) * self._scan_cost if is_loud else _LOCKED_REST * is_locked
        if is_scanned := not len(seen) and view.block >= self._earned_by + rest:
            self._earned_by = max(self._earned_by, view.block) + self._scan_cost
            seen = self._try(view, first, self._correlator.frequencies(USUAL_SEARCH, frequency))
        if not len(seen) and view.power > 0 and (is_scanned or not is_loud):  # zeros say nothing of the noise
            self._empty_powers.append(view.power)
        return seen

    def _try(self, view: View, first: int, frequencies: list[float]) -> Sightings:
        guess = self._correlator.search(view.capture, [first], frequencies)
        return self._look(view, first + guess.start, guess.frequency) if guess.contrast > _PROMISING else NOTHING

    def _look(self, view: View, start: float, frequency: float) -> Sightings:
        position = (start - view.origin) / self._step
        seen = self._probe.look(view.capture, view.block, view.origin, position, frequency)
        if len(seen) and not self._is_loud(view):  # so what passed for silence says nothing of the periods to come
            self._empty_powers.clear()
        return seen

    def _is_due(self, view: View) -> bool:
        return self._is_loud(view) or view.block % _IDLE_INTERVAL == 0

    def _is_loud(self, view: View) -> bool:
        """Whether its power lies over that of silence by more than chance, or that of silence is not yet known."""
        chance = 5 / math.sqrt(self._cell.block_length * self._cell.antennas)
        is_known = len(self._empty_powers) == _EMPTIES
        return view.power > (min(self._empty_powers) * (1 + chance) if is_known else 0)


class PulseSearch(GridSearch):
    """The correlator is far cheaper than the probe, so it goes first."""

    _correlator: Correlator

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell, Correlator(cell), Probe(cell))
        self._guard = cell.max_delay + 3  # symbols that are watched on each side of the window
        self.reach = self._guard + cell.max_delay / 2 + 2

    def near(self, view: View, track: GridTrack) -> Sightings | None:
        first, profile = self._profile(view, view.start, track.frequency)
        start, edge = view.start - first, _PEAK_REACH * self._step
        within, beyond = profile.split(start - edge, start + self._cell.max_delay * self._step + edge)
        if beyond > _STRAY:
            return self._look(view, first + profile.best().start, track.frequency)
        if within > _CLEAR:
            return None if view.block < track.due else self._look(view, view.start, track.frequency)
        if self._is_loud(view):  # the probe also sees devices that are too far off frequency for the correlator
            return self._look(view, view.start, track.frequency)
        return NOTHING if self._is_due(view) else None

    def again(self, view: View, candidate: GridTrack) -> Sightings:
        start = view.origin + candidate.position(view.block) * self._step
        first, profile = self._profile(view, start, candidate.frequency)
        guess = profile.best()
        return self._look(view, first + guess.start, guess.frequency) if guess.contrast > _PROMISING else NOTHING

    def _profile(self, view: View, start: float, frequency: float) -> tuple[int, Profile]:
        """Around a block's start, and the position of its first lag."""
        first = round(start - self._guard * self._step)
        return first, self._correlator.profile(view.capture, [first], 2 * self._guard + 1, frequency)


class BurstSearch(GridSearch):
    """Of a PRACH, only the probe can tell whether it is in the window."""

    def __init__(self, cell: Cell) -> None:
        probe = BurstProbe(cell)
        super().__init__(cell, probe.correlator, probe)
        self.reach = probe.reach + cell.max_delay

    def near(self, view: View, track: GridTrack) -> Sightings | None:
        seen = self._look(view, view.start, track.frequency)
        return seen if len(seen) or self._is_due(view) else None

    def again(self, view: View, candidate: GridTrack) -> Sightings:
        return self._look(view, view.origin + candidate.position(view.block) * self._step, candidate.frequency)

    def _try(self, view: View, first: int, frequencies: list[float]) -> Sightings:
        """The probe reaches into the neighbouring periods, but a burst counts only in its own."""
        seen = super()._try(view, first, frequencies)
        starts = view.origin + seen["position"] * self._step - first
        return seen if len(seen) and 0 <= starts.mean() < self._cell.period else NOTHING


def search_of(cell: Cell) -> GridSearch:
    return BurstSearch(cell) if cell.prach else PulseSearch(cell)


def loudest_power(capture: Capture, start: float) -> float:
    """In the cell's band, of any stretch as long as a block, in the period centred on the block at `start`.

    It keeps to that period, so that busy neighbours do not make an empty block loud.
    """
    cell, step, count = capture.cell, capture.cell.radio.samples_per_symbol, capture.cell.block_length
    spare = max(math.floor(cell.period / step - count) // 2, 0)
    symbols = capture.symbols(round(start - spare * step), count + 2 * spare, 0)
    energy = np.cumsum(np.mean(np.abs(symbols - symbols.mean(axis=0)) ** 2, axis=1))
    return float(np.max(energy[count - 1 :] - np.append(0, energy[:-count]))) / count * capture.scale**2
