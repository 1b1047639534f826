"""Devices that lie outside the frequencies that the cell searches."""

import math
from collections import deque

from receiver.cell import Cell
from receiver.service.health.check import Check
from receiver.service.workers.job import Outcome

_WEIGHED = 64  # of the last blocks that were examined
_LEAST_BLOCKS = 3  # of them, that must show such a device
_GATHERED = 8  # blocks that show one, after which the furthest is near enough to name a value
_SPARE = 1.15  # over the furthest that was seen, since only the strongest devices show


class FarDevices(Check):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._recent: deque[list[float]] = deque(maxlen=_WEIGHED)
        self._advised = 0.0

    def add(self, outcome: Outcome) -> None:
        if outcome.far_hz is not None:
            self._recent.append(outcome.far_hz)
            self._weigh(_GATHERED if len(self._recent) < 2 * _GATHERED else _LEAST_BLOCKS)

    def finish(self) -> None:
        self._weigh(min(_LEAST_BLOCKS, len(self._recent)))

    def _weigh(self, least: int) -> None:
        radio, seen = self.cell.radio, [hz for each in self._recent for hz in each]
        if not seen:
            self._advised, self.troubles = 0.0, set()
        elif sum(map(bool, self._recent)) >= least and (furthest := max(map(abs, seen))) > self._advised:
            unit = 10.0 ** (math.floor(math.log10(furthest)) - 1)
            value = min(unit * math.ceil(_SPARE * furthest / unit), radio.widest_offset * radio.symbol_rate)
            self._advised, self.troubles = max(value, furthest), {("frequency", None)}
            advice = f"set radio.max_frequency_offset_hz = {value:.10g}"
            if min(seen) * max(seen) > 0:
                advice += ", or if they all lie to one side, retune the radio or set frame.follow = true"
            figures = {"lowest_hz": round(min(seen)), "highest_hz": round(max(seen))}
            self.warn(f"devices lie outside the frequencies searched, and are missed: {advice}", True, **figures)
