"""What the radio drivers share: their settings, and a running count of samples."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from importlib import import_module
from typing import Any

import numpy as np

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources.source import Source
from receiver.sources.timeline import GRIDS, Timeline
from receiver.wire import address

_SETTINGS = dict.fromkeys(("frequency", "gain", "channels", "antenna", "clock", "time")) | {"grid": GRIDS}
START_LEAD_S = 0.1  # channels are aligned only if they all start at a time that is still to come
MOST_SILENT_READS = 100  # of 0.1 s each


class RadioSource(Source):
    """`SCHEME:DEVICE ARGUMENTS?SETTINGS`."""

    def __init__(self, given: str, cell: Cell) -> None:
        self.arguments, self.settings = address.split(given.partition(":")[2], _SETTINGS)
        self.frequency, self.gain = (address.number(self.settings, key) for key in ("frequency", "gain"))
        listed = self.settings.get("channels", ",".join(map(str, range(cell.antennas)))).split(",")
        if not all(map(str.isdecimal, listed)) or not len(listed) == len(set(listed)) == cell.antennas:
            raise UserError(f"channels= must list {cell.antennas} different numbers, one for each antenna")
        self.channels = list(map(int, listed))
        self.rate = 0.0
        self.timeline = Timeline(self.settings["grid"])
        # A radio fills a row for each channel. Reads of about a block keep the latency low.
        self.buffer = np.zeros((cell.antennas, min(max(round(cell.period), 256), 16384)), np.complex64)
        self._count = self._silent_reads = 0
        self._has_gap = False

    def check_channels(self, available: int) -> None:
        if max(self.channels) >= available:
            raise UserError(
                f"the radio has {available} channels, but the cell's {len(self.channels)} antennas need"
                f" channel {max(self.channels)}: change antennas, or channels="
            )

    def delivered(self, count: int, seconds: Fraction | None, then_gap: bool = False) -> Chunk | None:
        """The buffer's first `count` samples; the rest is stale. `then_gap` says that some were lost after them."""
        self._silent_reads = 0 if count else self._silent_reads + 1
        if count:
            self.timeline.rate = self.rate
            self.timeline.add(self._count, self.buffer[:, :count].T.copy(), seconds, self._has_gap)
            self._count, self._has_gap = self._count + count, False
        elif self._silent_reads > MOST_SILENT_READS:
            raise UserError("the radio has stopped delivering samples: check its cable, clock and sample rate")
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


@contextmanager
def driver_errors() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, LookupError) as error:
        raise UserError(f"the radio's driver says: {error}") from None
