"""The usual mistakes in reading a recording. Each is undone in turn, to see whether the preambles then show."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import structlog
from scipy.signal import welch

from receiver.align.acquisition import Alignment, Progress, acquire, first_sighting, guesses
from receiver.align.capture import Capture
from receiver.align.coarse import USUAL_SEARCH, Guess
from receiver.align.finder import finder_of
from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings import Hints, open_recording
from receiver.wire.datatypes import DATATYPES

_USUAL_ANTENNAS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 128)
_USUAL_DATATYPES = ("cf32_le", "cf64_le", "ci16_le", "ci8", "cu8")
_SCREENED_ANTENNAS = 8
_SCREENED_PERIODS = 3
_PROMISING = 4.5  # standard deviations of the correlation peak, from which the detector is tried
_AS_GOOD = 0.9  # of the most detections, from which the reading with the higher peak is preferred
_TRIED = 3  # of the most promising readings


@dataclass(frozen=True)
class Reading:
    """One way to read a recording."""

    names: Sequence[str]
    cell: Cell
    hints: Hints
    blocks: int

    def capture(self) -> tuple[Capture, float | None]:
        """Its start, and its sample rate."""
        with closing(open_recording(self.names, self.cell, self.hints)) as recording:
            recording.has_grid = False
            rate = self.cell.sample_rate or recording.tracks[0].sample_rate
            return Capture.read(recording, self.cell, self.blocks), rate


class Diagnosis(NamedTuple):
    mistake: str  # the cause and the fix
    capture: Capture  # with the mistake undone
    found: Alignment


class _Suspect(NamedTuple):
    mistake: str
    undo: Callable[[], Capture]
    is_likely: bool = True  # those go first, because a search in frequency is slow until one has shown a peak


def diagnose(
    reading: Reading, capture: Capture | None, search: float | None, on_progress: Progress
) -> Diagnosis | None:
    """The mistake that fits best. `capture` is the reading's own, unless it was refused."""
    with _no_warnings(), np.errstate(all="ignore"):
        of_the_file = list(_of_the_file(reading))
        both = [_also_swapped(reading, each) for each in of_the_file if each.is_likely]
        suspects = [*_of_the_samples(reading, capture), *of_the_file, *both]
        suspects.sort(key=lambda each: not each.is_likely)
        rounds = dict.fromkeys([0.0, USUAL_SEARCH if search is None else search])
        done, total = 0, len(rounds) * len(suspects)
        correlator = finder_of(reading.cell).correlator
        for most_frequency in rounds:
            promising, frequencies = [], correlator.frequencies(most_frequency)
            for suspect in suspects:
                if guess := _screen(suspect, frequencies):
                    promising.append((guess.contrast, suspect))
                    frequencies = [guess.frequency]  # the others need only be compared at this one
                on_progress(done := done + 1, total)
            diagnoses = []
            for _, suspect in sorted(promising, key=lambda each: -each[0])[:_TRIED]:
                mended = suspect.undo()
                if found := acquire(mended.cell, mended.samples, search):
                    diagnoses.append(Diagnosis(suspect.mistake, mended, found))
            if diagnoses:
                most = max(each.found.detections for each in diagnoses)
                return next(each for each in diagnoses if each.found.detections > _AS_GOOD * most)
    return None


def _of_the_samples(reading: Reading, capture: Capture | None) -> Iterator[_Suspect]:
    if capture is None:
        return
    swapped = _swapped(capture)
    yield _Suspect(_swap(reading), lambda: swapped)
    yield from _of_the_band(capture)
    for each in _of_the_band(swapped):
        yield _Suspect(f"{each.mistake}. Also, {_swap(reading)}", each.undo, is_likely=False)


def _of_the_band(capture: Capture) -> Iterator[_Suspect]:
    radio = capture.cell.radio
    if radio.sample_rate and radio.samples_per_symbol > 1:
        for hz in dict.fromkeys([-radio.shift_hz + 0.0, 0.0, _loudest_band_hz(capture, radio.sample_rate)]):
            if abs(hz - radio.shift_hz) > 0.05 * radio.symbol_rate:
                shifted = partial(_shifted, capture, hz)
                yield _Suspect("the cell's band lies elsewhere: set radio.shift_hz = {shift_hz:.0f}", shifted)


def _of_the_file(reading: Reading) -> Iterator[_Suspect]:
    """What needs the file to be read again, which a pipe cannot be."""
    if any(name == "-" or Path(name).is_fifo() for name in reading.names):
        return
    cell, hints = reading.cell, reading.hints

    def with_hints(**changes: Any) -> Callable[[], Capture]:
        return lambda: replace(reading, hints=replace(hints, **changes)).capture()[0]

    def with_antennas(count: int) -> Callable[[], Capture]:
        return lambda: replace(reading, cell=cell.replace(antennas=count)).capture()[0]

    if hints.layout == "sequential":
        yield _Suspect("the antennas are interleaved: leave out --layout", with_hints(layout=None))
    else:
        mistake = "the antennas are not interleaved, but follow one another: add --layout sequential"
        yield _Suspect(mistake, with_hints(layout="sequential"))
    for datatype in DATATYPES:
        mistake = f"the datatype is {datatype}: give --format {datatype}"
        yield _Suspect(mistake, with_hints(datatype=datatype), datatype in _USUAL_DATATYPES)
    near = cell.antennas // 2, 2 * cell.antennas
    for count in sorted({*_USUAL_ANTENNAS, *near, cell.antennas - 1, cell.antennas + 1} - {0, cell.antennas}):
        mistake = f"the recording has another antenna count: set antennas = {count} in the cell file"
        yield _Suspect(mistake, with_antennas(count), count in near)


def _swap(reading: Reading) -> str:
    fix = "leave out" if reading.hints.swap_iq else "add"
    return f"I and Q are swapped, which inverts the spectrum: {fix} --swap-iq"


def _also_swapped(reading: Reading, suspect: _Suspect) -> _Suspect:
    return _Suspect(f"{suspect.mistake}. Also, {_swap(reading)}", lambda: _swapped(suspect.undo()), is_likely=False)


def _screen(suspect: _Suspect, frequencies: Sequence[float]) -> Guess | None:
    """The correlator's guess, once this mistake is undone, if the detector bears it out.

    A peak alone proves little, because misread floats are a few spikes, which correlate by chance.
    """
    try:
        whole = suspect.undo()
    except UserError:
        return None
    if np.mean(np.abs(whole.samples) > 1e-6) < 0.01:  # nothing but spikes
        return None
    cell = whole.cell.replace(antennas=min(whole.cell.antennas, _SCREENED_ANTENNAS))
    capture = replace(whole, cell=cell, samples=whole.samples[:, : cell.antennas])
    finder = finder_of(cell)
    blocks = next(finder.likely_blocks(capture, _SCREENED_PERIODS))
    guess = max(guesses(finder, capture, blocks, frequencies), key=lambda guess: guess.contrast)
    is_seen = guess.contrast > _PROMISING and len(first_sighting(finder_of(whole.cell), whole, list(blocks), guess))
    return guess if is_seen else None


def _shifted(capture: Capture, shift_hz: float) -> Capture:
    return replace(capture, cell=capture.cell.replace(radio={"shift_hz": shift_hz}))


def _swapped(capture: Capture) -> Capture:
    return replace(capture, samples=1j * capture.samples.conj())


def _loudest_band_hz(capture: Capture, rate: float) -> float:
    """The middle of the band, as wide as the cell's, that holds the most power."""
    step = capture.cell.radio.samples_per_symbol
    bins = min(round(64 * step), len(capture.samples))
    hz, powers = welch(capture.samples[: 2**20, :4], rate, nperseg=bins, return_onesided=False, axis=0)
    band = np.abs(hz) <= rate / step / 2
    sums = np.fft.ifft(np.fft.fft(powers.sum(axis=1)) * np.fft.fft(band)).real
    return float(hz[sums.argmax()])


@contextmanager
def _no_warnings() -> Iterator[None]:
    """A wrong reading has much to warn of, and none of it is true."""

    def drop(*_: Any) -> NoReturn:
        raise structlog.DropEvent

    processors = structlog.get_config()["processors"]
    processors.insert(0, drop)
    try:
        yield
    finally:
        processors.remove(drop)
