"""What the radio drivers share: their settings, the order of applying them, and a running count of samples."""

from fractions import Fraction
from importlib import import_module
from typing import Any

import numpy as np
import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources import pps
from receiver.sources.controls import Controls, check_lock, optional, read_back, write
from receiver.sources.source import Source
from receiver.sources.timeline import GRIDS, Timeline, check_rate
from receiver.wire import address

_SETTINGS = dict.fromkeys(("frequency", "gain", "channels", "antenna", "clock", "time")) | {"grid": GRIDS}
_LEADS_S = (0.1, 0.4, 1.6)  # channels are aligned only if they all start at a time that is still to come
_START_READS = 30  # of 0.1 s each, after which a start at a set time has failed
_MOST_SILENT_READS = 100

events = structlog.get_logger()


class RadioSource(Source):
    """`SCHEME:DEVICE ARGUMENTS?SETTINGS`."""

    def __init__(self, given: str, cell: Cell) -> None:
        self.arguments, self.settings = address.split(given.partition(":")[2], _SETTINGS)
        listed = self.settings.get("channels", ",".join(map(str, range(cell.antennas)))).split(",")
        if not all(map(str.isdecimal, listed)) or not len(listed) == len(set(listed)) == cell.antennas:
            raise UserError(f"channels= must list {cell.antennas} different numbers, one for each antenna")
        self.channels = list(map(int, listed))
        self.wanted = {
            key: self._for_each_channel(key) for key in ("frequency", "gain", "antenna") if key in self.settings
        }
        self.timeline = Timeline(self.settings["grid"], cell.sample_rate)
        # A radio fills a row for each channel. Reads of about a block keep the latency low.
        self.buffer = np.zeros((cell.antennas, min(max(round(cell.period), 256), 16384)), np.complex64)
        self.advice = "check its cable, clock and sample rate"  # if it falls silent
        self._count = self._silent_reads = self._failed_starts = 0
        self._has_gap = self._is_streaming = False

    def _for_each_channel(self, key: str) -> dict[int, Any]:
        texts = [text.strip() for text in self.settings[key].split(",")]
        if len(texts) not in (1, len(self.channels)):
            raise UserError(f"{key}= takes one value for all channels, or one for each of the {len(self.channels)}")
        values = [text if key == "antenna" else address.number({key: text}, key) for text in texts]
        return dict(zip(self.channels, values * len(self.channels), strict=False))

    @property
    def obstacle(self) -> str | None:
        if self.timeline.is_skipping:
            return "the radio gives no usable timestamps: leave out grid=clock"
        return f"the radio delivers none: {self.advice}"

    def set_up(self, controls: Controls, available: int, has_pps: bool) -> None:
        """The reference comes first, as all derives from it, and the time last, as a new rate can reset it."""
        if max(self.channels) >= available:
            raise UserError(
                f"the radio has {available} channels, but the cell's {len(self.channels)} antennas need"
                f" channel {max(self.channels)}: change antennas, or channels="
            )
        boards = range(controls.boards)
        wanted = {
            key: dict.fromkeys(boards, self.settings[key]) for key in ("clock", "time") if key in self.settings
        }
        written: dict[str, dict[int, Any]] = {key: write(controls, key, values) for key, values in wanted.items()}
        if self._reference(controls, "clock"):
            check_lock("ref_locked", controls.sensor, boards)
        self._set_rate(controls)
        if "gain" in self.wanted:  # AGC would override it. A radio that has none may refuse to turn it off
            written["agc"] = dict.fromkeys(self.channels, False)
            for channel in self.channels:
                optional(controls.settings["agc"].write, channel, False)
        written |= {key: write(controls, key, values) for key, values in self.wanted.items()}
        for key, values in written.items():
            read_back(controls, key, values)
        if "frequency" in self.wanted:
            check_lock("lo_locked", controls.channel_sensor, self.channels)
        self._set_time(controls, has_pps)

    def _reference(self, controls: Controls, key: str) -> str | None:
        """Where the clock or the time comes from, unless from within. The device's arguments can choose it too."""
        if asked := self.settings.get(key, "").lower():
            return None if asked in ("internal", "none") else asked
        actual = optional(controls.settings[key].read, 0)
        return actual if actual in ("external", "gpsdo") else None

    def _set_rate(self, controls: Controls) -> None:
        if self.timeline.rate:
            write(controls, "rate", dict.fromkeys(self.channels, self.timeline.rate))
        for channel in self.channels:
            rate = controls.settings["rate"].read(channel)
            check_rate(rate, self.timeline.rate, "the radio's")
            self.timeline.rate = rate

    def _set_time(self, controls: Controls, has_pps: bool) -> None:
        source = self._reference(controls, "time") if has_pps else None
        if controls.boards > 1 and not (source and self._reference(controls, "clock")):
            events.warning(f"the boards keep their own times, so their samples will not align: {pps.SHARE}")
        if source or controls.boards > 1:
            pps.set_time(controls, source, self.timeline.is_on_clock)
        if self.timeline.is_on_clock and not source and (optional(controls.now_s) or 0) < pps.TIME_OF_DAY_S:
            events.warning(
                "the radio's time counts from its own start, so grid=clock will not survive a restart:"
                " give it a PPS, with time=gpsdo or time=external"
            )

    @property
    def lead_s(self) -> float | None:
        """How far ahead to set the next start: further after each that failed, and at last None, for at once."""
        return _LEADS_S[self._failed_starts] if self._failed_starts < len(_LEADS_S) else None

    def start_failed(self, for_good: bool = False) -> None:
        """`for_good` says that a later time would not help. A start that gave samples was early enough."""
        if not self._is_streaming:
            self._failed_starts = len(_LEADS_S) if for_good else self._failed_starts + 1
        self._is_streaming = False

    @property
    def is_start_overdue(self) -> bool:
        """Whether a start at a set time was accepted, and nothing came of it."""
        return not self._count and self._silent_reads == _START_READS and self.lead_s is not None

    def delivered(self, count: int, seconds: Fraction | None, then_gap: bool = False) -> Chunk | None:
        """The buffer's first `count` samples; the rest is stale. `then_gap` says that some were lost after them."""
        self._silent_reads = 0 if count else self._silent_reads + 1
        if count:
            self.timeline.add(self._count, self.buffer[:, :count].T.copy(), seconds, self._has_gap)
            self._count, self._has_gap, self._is_streaming = self._count + count, False, True
        elif self._silent_reads > _MOST_SILENT_READS:
            raise UserError(f"the radio has stopped delivering samples: {self.advice}")
        elif not then_gap:
            self.timeline.settle()
        self._has_gap |= then_gap
        return self.timeline.take()


def binding(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise UserError(
            f"this Python cannot import {module} ({error}): install {package}, as docs/radios.md shows"
        ) from None
