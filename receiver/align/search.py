"""Looking for devices anywhere in a period, block after block, at a cost that a live receiver can bear."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.align.capture import Capture
from receiver.align.coarse import USUAL_SEARCH, Correlator, Guess
from receiver.cell import Cell

_PROMISING = 3.5  # standard deviations, from which a guess is worth a probe
_IDLE_INTERVAL = 8  # blocks between searches of what sounds like silence
_IDLE_SWEEP_INTERVAL = 512


class Search:
    """A period is searched if it is louder than those that were found empty, and now and then in any case.

    A sweep of all frequencies costs dozens of searches at one, so sweeps are rationed to one frequency a block.
    """

    def __init__(self, cell: Cell, correlator: Correlator) -> None:
        self._cell, self._correlator = cell, correlator
        self._sweep_cost = len(correlator.frequencies(USUAL_SEARCH))
        self._paid_until = -math.inf  # the block by which the sweeps so far have been earned
        self._empty_powers: deque[float] = deque(maxlen=32)

    def is_loud(self, power: float) -> bool:
        """Whether a block's mean power lies over that of silence, by more than chance."""
        chance = 5 / math.sqrt(self._cell.block_length * self._cell.antennas)
        return len(self._empty_powers) < 4 or power > min(self._empty_powers) * (1 + chance)

    def is_due(self, block: int, power: float) -> bool:
        return self.is_loud(power) or block % _IDLE_INTERVAL == 0

    def guess(self, capture: Capture, block: int, first: float, frequency: float, power: float) -> Guess | None:
        """In the period from the sample `first` on, and first of all at this frequency."""
        best = self._correlator.search(capture, [first], [frequency])
        rested = block - self._paid_until
        may_sweep = rested > (-2 * self._sweep_cost if self.is_loud(power) else _IDLE_SWEEP_INTERVAL)
        if best.contrast < 2 * _PROMISING and may_sweep:
            self._paid_until = max(self._paid_until, block) + self._sweep_cost
            swept = self._correlator.search(capture, [first], self._correlator.frequencies(USUAL_SEARCH, frequency))
            best = max(best, swept, key=lambda guess: guess.evidence)
        return best if best.contrast > _PROMISING else None

    def found_empty(self, power: float) -> None:
        if power > 0:  # a radio that delivers zeros says nothing of its noise
            self._empty_powers.append(power)


def loudest_power(cell: Cell, samples: NDArray[Any]) -> float:
    """The mean power of the loudest stretch that is as long as a block."""
    count = min(cell.block_samples, len(samples))
    energy = np.cumsum(np.mean(np.abs(samples) ** 2, axis=1), dtype=float)
    return float(np.max(energy[count - 1 :] - np.append(0, energy[:-count]))) / count
