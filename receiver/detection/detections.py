"""What the detector finds in one block."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Integers, Matrix, Reals


class Interference(TypedDict):
    """Something that was taken out of a block."""

    kind: str  # tone, impulse, burst, coloured, or direction
    inr_db: float  # over the noise, per symbol and antenna: an impulse's in its one symbol, any other's on average
    frequency_hz: NotRequired[float]  # of a tone, where the cell has a sample rate
    symbol: NotRequired[float]  # of an impulse, from the block's start


class Decoys(TypedDict):
    tried: int
    declared: int


@dataclass(frozen=True, eq=False)
class Detections:
    """The first six arrays run over the declared devices, in ascending order."""

    devices: Integers
    delays: NDArray[Any]  # symbols; whole, unless the cell has `fractional_delay`
    snr_db: Reals  # per symbol and antenna
    scores: Reals  # log-likelihood ratios, active to silent
    probabilities: Reals | None  # of being active; from `bayes` only
    frequency_offsets_hz: Reals | None  # where the cell searches them
    noise_power: float  # the one used, given or estimated
    saturated: bool  # the block holds more devices than the cell can resolve
    foreign: bool  # the block holds a signal that is neither noise nor the cell's devices
    margins: Reals = field(repr=False)  # of every device over the threshold, in natural logs; declared from 0 up
    best_delays: NDArray[Any] = field(repr=False)  # of every device
    evidence: Reals = field(repr=False)  # of every device: the log-likelihood ratio of active to silent
    channels: Matrix | None = field(repr=False)  # (declared, antennas); None from a covariance
    _powers: Reals = field(repr=False)  # of every device, in the stream's units
    _max_delay: int = field(repr=False)
    numerical_failure: bool = False  # the method broke down, and a search that hears only strong devices stood in
    sensitivity_db: float = math.nan  # the SNR at which one more device would have been found 9 times in 10
    interference: list[Interference] = field(default_factory=list)
    decoys: Decoys | None = None  # where the cell has some
    payloads: list[bytes | None] | None = None  # of the declared devices: None where a packet failed
    unsearched: int = 0  # devices of unknown frequency that were looked for only where the block showed something

    @cached_property
    def gamma(self) -> Reals:
        """(devices, max_delay + 1): every power, before any threshold, in the stream's units.

        In a continuous search, a device's power stands at the nearest whole delay.
        """
        gamma = np.zeros((len(self._powers), self._max_delay + 1))
        gamma[np.arange(len(gamma)), self.best_delays.round().astype(int)] = self._powers
        return gamma
