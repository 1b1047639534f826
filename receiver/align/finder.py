"""From samples to sightings: the correlator guesses, and the probe looks there. A kind of cell has its own pair."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from receiver.align.bursts import BurstProbe, RootCorrelator
from receiver.align.capture import Capture
from receiver.align.coarse import NO_GUESS, PROMISING, WIDEST, Correlator, Guess, Profile
from receiver.align.fine import FALSE_ALARM, NOTHING, Probe, Sightings
from receiver.align.levelled import powers
from receiver.align.loudness import Stretch
from receiver.align.track import GridTrack
from receiver.arrays import Integers
from receiver.cell import Cell
from receiver.cell.cell import NO_START
from receiver.detection.dictionary import is_scanned
from receiver.errors import UserError

_CLEAR = 4.0  # standard deviations, from which the correlator is taken to see preambles in the window
_STRAY = 2.5  # the same beside the window. This is low, because a mistake costs only a probe
_PEAK_REACH = 0.75  # symbols beyond the window that the correlation peaks of its own devices reach
_ADDED_LAGS = 850  # over all the periods of a capture that are correlated together, unless one has more
_MOST_WORK = 10**6  # lags times antennas times (devices + length) in a search of one period at one frequency


class View(NamedTuple):
    """The samples around one block."""

    block: int
    capture: Capture
    origin: float  # the position in the capture at which the block would start without drift
    start: float  # the one at which it is expected
    ignored: Collection[int] = ()  # devices that are not looked for

    @classmethod
    def within(cls, capture: Capture, block: int, ignored: Collection[int] = ()) -> "View":
        """Of a capture whose blocks are counted from its first sample."""
        return cls(block, capture, block * capture.cell.period, block * capture.cell.period, ignored)


class Finder(ABC):
    """It keeps nothing from one call to the next."""

    correlator: Correlator | RootCorrelator
    reach: float  # symbols from a block within which `near` and `again` read
    most_lags: int  # of a period that is searched whole
    widest: float  # cycles a symbol, up to which a band that stands out is searched
    patience: int  # blocks around a guess's own that `covrx align` probes before it gives the guess up
    sure_detections: int  # from which `covrx align` tries no other reading of a recording
    not_found: str  # what it says of a capture with so many `periods` and no device

    def __init__(self, cell: Cell) -> None:
        self.cell, self._step = cell, cell.radio.samples_per_symbol

    @property
    @abstractmethod
    def probe(self) -> Probe | BurstProbe: ...

    @abstractmethod
    def near(self, view: View, track: GridTrack, is_loud: Callable[[], bool]) -> Sightings | None:
        """The devices at or beside the grid. None if it is plain without a probe that they are in the window."""

    @abstractmethod
    def likely_blocks(self, capture: Capture, most: int = 8) -> Iterator[Integers]:
        """Groups of at most so many periods whose evidence is added up, in the order in which to try them."""

    def again(self, view: View, track: GridTrack) -> Sightings:
        """The devices about where a track expects them, which may be less than sure."""
        return self.look(view, self.expected(view, track), track.frequency)

    def locate(self, view: View, stretches: Iterable[Stretch]) -> float | None:
        """The position of the middle of a period's devices, with no more than a fixed grid has at hand."""
        seen = self.anywhere(view, self.guess(view, stretches, [0.0]))
        return view.origin + float(np.median(seen["position"])) * self._step if len(seen) else None

    def least_detections(self, periods: int) -> float:
        """In so many periods, for them not to be chance."""
        return 1

    def guess(self, view: View, stretches: Iterable[Stretch], frequencies: Iterable[float]) -> Guess:
        """The best of these, with its start as a position in the capture."""
        guesses = [NO_GUESS]
        for first, lags in stretches:
            guess = self.correlator.search(view.capture, [first], lags, frequencies, view.ignored)
            guesses.append(guess._replace(start=first + guess.start))
        return max(guesses, key=lambda guess: guess.contrast)

    def anywhere(self, view: View, guess: Guess) -> Sightings:
        """The devices at a guess from anywhere in the period that is centred on the expected start."""
        return self.look(view, guess.start, guess.frequency) if guess.contrast > PROMISING else NOTHING

    def look(self, view: View, start: float, frequency: float) -> Sightings:
        """At a block that is thought to start at this position of the capture."""
        position = (start - view.origin) / self._step
        return self.probe.look(view.capture, view.block, view.origin, position, frequency, view.ignored)

    def expected(self, view: View, track: GridTrack) -> float:
        """The position in the capture at which a track has the block start."""
        return view.origin + track.position(view.block) * self._step


class PulseFinder(Finder):
    """The correlator is far cheaper than the probe, so it goes first."""

    correlator: Correlator
    widest = WIDEST
    patience = 24
    sure_detections = 20
    not_found = (
        "none of this cell's preambles is in the first {periods} periods, and no usual mistake in reading the file"
        " explains it: check the preambles, frame.period and radio.samples_per_symbol, or raise --search-hz or"
        " --blocks"
    )

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.correlator = Correlator(cell)
        self._guard = cell.max_delay + 3  # symbols that are watched on each side of the window
        self.reach = self._guard + cell.max_delay / 2 + 2
        self.most_lags = max(6 * cell.block_length, _MOST_WORK // (cell.antennas * (cell.devices + cell.length)))

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.cell)

    def near(self, view: View, track: GridTrack, is_loud: Callable[[], bool]) -> Sightings | None:
        first, profile = self._profile(view, view.start, track.frequency)
        start, edge = view.start - first, _PEAK_REACH * self._step
        within, beyond = profile.split(start - edge, start + self.cell.max_delay * self._step + edge)
        if beyond > _STRAY:
            return self.look(view, first + profile.best().start, track.frequency)
        if within > _CLEAR and view.block < track.due:
            return None
        # The probe also sees devices that are too far off frequency for the correlator.
        return self.look(view, view.start, track.frequency) if within > _CLEAR or is_loud() else NOTHING

    def again(self, view: View, track: GridTrack) -> Sightings:
        first, profile = self._profile(view, self.expected(view, track), track.frequency)
        guess = profile.best()
        return self.anywhere(view, guess._replace(start=first + guess.start))

    def locate(self, view: View, stretches: Iterable[Stretch]) -> float | None:
        """Without the probe, whose kernels a cell with a fixed grid has not loaded."""
        guess = self.guess(view, stretches, [0.0])
        return guess.start + self.cell.max_delay / 2 * self._step if guess.contrast > 2 * _CLEAR else None

    def likely_blocks(self, capture: Capture, most: int = 8) -> Iterator[Integers]:
        """The loudest periods, where traffic is likeliest. Then the first, in case an interferer was loud."""
        count = min(int(np.ceil(_ADDED_LAGS * self._step / self.cell.period)), most)
        starts = (np.arange(capture.periods) * self.cell.period).astype(int)
        energy = np.add.reduceat(powers(capture.samples), starts)
        near = np.flatnonzero(np.abs(np.arange(len(energy)) - energy.argmax()) <= count)
        loudest, first = np.sort(near[np.argsort(-energy[near])][:count]), np.arange(min(count, len(energy)))
        yield loudest
        if not np.array_equal(loudest, first):
            yield first

    def least_detections(self, periods: int) -> float:
        return 2 + 30 * FALSE_ALARM * self.cell.devices * periods

    def _profile(self, view: View, start: float, frequency: float) -> tuple[int, Profile]:
        """Around a block's start, and the position of its first lag."""
        first = round(start - self._guard * self._step)
        return first, self.correlator.profile(view.capture, [first], 2 * self._guard + 1, frequency, view.ignored)


class WideFinder(PulseFinder):
    """At one frequency the correlator sees hardly a device, so it finds only the first. Probes are rationed."""

    def near(self, view: View, track: GridTrack, is_loud: Callable[[], bool]) -> Sightings | None:
        if view.block < track.due:
            return None
        return self.look(view, view.start, track.frequency) if is_loud() else NOTHING

    def again(self, view: View, track: GridTrack) -> Sightings:
        return Finder.again(self, view, track)

    def anywhere(self, view: View, guess: Guess) -> Sightings:
        """A guess rests on one device, which may lie at either end of the window."""
        if guess.contrast <= PROMISING:
            return NOTHING
        position = (guess.start - view.origin) / self._step
        return self._wider.look(view.capture, view.block, view.origin, position, guess.frequency, view.ignored)

    @cached_property
    def _wider(self) -> Probe:
        return Probe(self.cell, self.cell.max_delay + 1)


class BurstFinder(Finder):
    """Of a PRACH, only the probe can tell whether it is in the window."""

    widest = 0.0  # at a whole subcarrier, a root looks like another shift of itself
    patience = 0
    sure_detections = 3  # a PRACH is seldom used, but a burst counts only if both its peak and its edges are clear
    not_found = (
        "no PRACH burst with clear edges is in the first {periods} periods: check the format, root_index and"
        " radio.shift_hz, record a stronger device, or raise --blocks"
    )

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.correlator, self.reach = self.probe.correlator, self.probe.reach + cell.max_delay
        self.most_lags = 512 * cell.block_length  # its correlator tries only two starts in a block's length

    @cached_property
    def probe(self) -> BurstProbe:
        return BurstProbe(self.cell)

    def near(self, view: View, track: GridTrack, is_loud: Callable[[], bool]) -> Sightings | None:
        return self.look(view, view.start, track.frequency)

    def anywhere(self, view: View, guess: Guess) -> Sightings:
        """The probe reaches into the neighbouring periods, but a burst counts only in its own."""
        seen = super().anywhere(view, guess)
        starts = view.origin + seen["position"] * self._step - view.start
        return seen if len(seen) and abs(starts.mean()) <= self.cell.period / 2 else NOTHING

    def likely_blocks(self, capture: Capture, most: int = 8) -> Iterator[Integers]:
        """Most occasions are empty, and other traffic is louder, so each period is searched in turn."""
        return iter(np.arange(capture.periods)[:, None])


def can_be_found(cell: Cell) -> bool:
    """Whether its blocks have a start that shows in the samples."""
    return bool(cell.prach) or not cell.cycle.cyclic


def finder_of(cell: Cell) -> Finder:
    if not can_be_found(cell):
        raise UserError(f"there is nothing to align: {NO_START}")
    if is_scanned(cell):
        return WideFinder(cell)
    return BurstFinder(cell) if cell.prach else PulseFinder(cell)
