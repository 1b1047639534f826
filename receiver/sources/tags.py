"""What GNU Radio's stream tags say of time: the sample rate, and when each antenna's samples were taken."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import structlog
from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources.corrections import Correction
from receiver.sources.pmt import Tag
from receiver.sources.pps import TIME_OF_DAY_S
from receiver.sources.timeline import Timeline, check_rate

UNCHECKED_RATE = (
    "rx_time is turned into samples by rx_rate alone, which is stale if the flowgraph resamples, and blocks are"
    " then off their grid"
)
_WIDEST_SKEW_S = 0.25  # antennas whose times differ by more have unrelated clocks, and did not merely start apart

events = structlog.get_logger()


class TaggedTime:
    """Passes a flowgraph's samples to a timeline, with their timestamps, and with their antennas in step."""

    def __init__(self, cell: Cell, timeline: Timeline, trusts_rate: bool) -> None:
        self._cell, self._timeline, self._trusts_rate = cell, timeline, trusts_rate
        self._said: set[str] = set()
        self.restart()

    def restart(self) -> None:
        self._timeline.restart()
        self._timeline.rate = self._cell.sample_rate
        self._radios: list[Any] = []  # the source of each antenna's tags, once every antenna has had one
        self._zeros: list[Fraction] = []  # the time of each antenna's position 0, by its last tag
        self._stamp: tuple[int, Fraction] | None = None  # a position and its time, for the next samples
        self._rounding = 0  # by how many samples a tag can be out of place
        self._correction: Correction | None = None

    def take_rate(self, rate: float) -> None:
        """GNU Radio leaves the radio's rx_rate as it was when it resamples. Its rx_time stays true."""
        wanted = self._cell.sample_rate
        if wanted and not self._trusts_rate:
            return
        if wanted and 1.5 < rate / wanted < 1e9 and math.isclose(rate / wanted, round(rate / wanted), rel_tol=1e-6):
            self.say(
                "rx_rate is a multiple of the cell's sample rate, so the flowgraph is taken to decimate:"
                " if it does, add rate=cell to the source, and if not, make the rates agree",
                rx_rate=rate,
            )
            return
        try:
            check_rate(rate, wanted, "the flowgraph's")
        except UserError as error:
            raise UserError(f"{error}, or if the flowgraph resamples, add rate=cell to the source") from None
        self._timeline.rate = rate

    def take_times(self, position: int, tags: Sequence[Tag], item_samples: int) -> None:
        """The rx_time tags of the item at this position. Streams to Vector gives one for each antenna, in order."""
        times = [(tag.source, seconds) for tag in tags if (seconds := _seconds(tag.value)) is not None]
        if not times:
            return
        if not (rate := self._timeline.rate):
            if self._timeline.is_on_clock:
                raise UserError("grid=clock needs the sample rate: set radio.sample_rate in the cell file")
            if position:
                self.say("an rx_time came with no rate to measure a gap by: set radio.sample_rate in the cell file")
            self._stamp = position, times[0][1]
            return
        if self._timeline.is_on_clock and not self._timeline.has_time and times[0][1] < TIME_OF_DAY_S:
            self.say(
                "rx_time counts from the radio's own start, so grid=clock will not survive a restart of the"
                " flowgraph: set the radio's time from GPS, on a PPS edge"
            )
        elapsed = position / Fraction(rate)
        before, self._zeros = self._zeros, self._each_antennas([(radio, time - elapsed) for radio, time in times])
        has_moved = any(abs(new - old) * rate > 0.5 for new, old in zip(self._zeros, before, strict=False))
        if has_moved or not before:
            self._correction = None  # what it holds does not join on to what follows
        self._stamp = position, elapsed + self._bring_in_step(Fraction(rate))
        if not self._cell.sample_rate and (has_moved or self._correction or self._timeline.is_on_clock):
            self.say(f"{UNCHECKED_RATE}: set radio.sample_rate in the cell file", rx_rate=rate)
        self._rounding = item_samples // 2 if position else 0

    def _each_antennas(self, zeros: list[tuple[Any, Fraction]]) -> list[Fraction]:
        """A radio that overflows alone tags only its own antennas."""
        if len(zeros) == self._cell.antennas:
            self._radios = [radio for radio, _ in zeros]
            return [zero for _, zero in zeros]
        by_radio = {radio: zero for radio, zero in zeros if isinstance(radio, str)}
        if sum(isinstance(radio, str) and radio in by_radio for radio in self._radios) == len(zeros):
            pairs = zip(self._radios, self._zeros, strict=True)
            return [by_radio.get(radio, zero) if isinstance(radio, str) else zero for radio, zero in pairs]
        if self._radios or len({zero for _, zero in zeros}) > 1:
            self.say(
                "rx_time differs between antennas, and does not say for which: they may not be aligned in time"
            )
        moved = zeros[0][1] - min(self._zeros, default=0)
        return [zero + moved for zero in self._zeros or [Fraction(0)] * self._cell.antennas]

    def _bring_in_step(self, rate: Fraction) -> Fraction:
        """Returns the time of position 0, which is the earliest antenna's."""
        earliest = min(self._zeros)
        if max(self._zeros) - earliest > _WIDEST_SKEW_S:
            self.say("rx_time differs between antennas, too far to mend: set all radios' times on one PPS edge")
            return self._zeros[0]
        if not self._correction and any(skew := [round((zero - earliest) * rate) for zero in self._zeros]):
            self.say(
                "rx_time differs between antennas, so they are moved into step: start all radios at one time",
                samples=",".join(map(str, skew)),
            )
            self._correction = Correction(self._cell.antennas, skew=skew)
        return earliest

    def add(self, position: int, samples: NDArray[Any]) -> None:
        if self._correction:
            chunk = self._correction.apply(Chunk("", position, samples))
            position, samples = chunk.index, chunk.samples
        if not len(samples):
            return
        stamp, self._stamp, rate = self._stamp, None, self._timeline.rate
        if stamp is None:
            self._timeline.add(position, samples)
            return
        seconds = stamp[1] + (position - stamp[0]) / Fraction(rate or 1)
        # A flowgraph tags its start and its overflows. So a first tag that comes late is an overflow's.
        self._timeline.add(position, samples, seconds, not self._timeline.has_time, self._rounding / (rate or 1))

    def say(self, warning: str, **details: object) -> None:
        """Once for a source, however often its flowgraph restarts."""
        if warning not in self._said:
            self._said.add(warning)
            events.warning(warning, **details)


def _seconds(value: object) -> Fraction | None:
    """An rx_time, whose whole seconds and fraction would not fit in one float."""
    match value:
        case (int(whole), float(fraction)) if math.isfinite(fraction) and abs(fraction) < 2**64:
            return whole + Fraction(fraction)
    return None
