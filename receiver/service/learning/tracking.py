"""The noise power, the antennas' gains, the threshold's shift and the devices' prior, across blocks."""

import statistics

import numpy as np

from receiver.detection.tracked import StreamState
from receiver.memory import Memory, Sightings
from receiver.steering import Steering

# A block uses what the _WINDOW blocks that end LAG before it said. At a fixed lag, a replay gives the same
# reports for any number of workers; the price is that no more than LAG blocks are in detection at once.
LAG = 16
_WINDOW = 16
_LEAST_BLOCKS = 3
_PRIOR_BLOCKS = 8  # that share a prior, since to make one and to prepare it cost in proportion to the cell
_ALIKE = 1.3  # gains within this factor of the median need no balancing


class Tracker:
    """Blocks are named by their turn in the order of reports."""

    def __init__(self, false_alarm: float, memory: Memory | None = None) -> None:
        self._memory = memory
        self._priors = {0: memory.prior(LAG) if memory else None}  # by the turns that they have learnt from
        self._said: dict[int, tuple[str, StreamState]] = {}
        self._shifts: dict[int, tuple[str, float]] = {}  # after each turn
        self._false_alarm, self._stream, self._steering = false_alarm, "", Steering(false_alarm)

    @property
    def decoys_in_use(self) -> list[int]:
        """The positions among the cell's decoys of those that a transmitter sends."""
        return np.flatnonzero(self._steering.in_use).tolist()

    def add(
        self, turn: int, stream: str, state: StreamState | None, sightings: Sightings | None = None
    ) -> list[int]:
        """Call for every turn, in order. Returns the devices that contradict the memory."""
        self._said.pop(turn - LAG - _WINDOW, None)
        if state is not None:
            self._said[turn] = stream, state
        if stream != self._stream:
            self._stream, self._steering = stream, Steering(self._false_alarm)
        if state is not None and state.decoys is not None:
            self._steering.add(state.decoys, state.shift)
        self._shifts.pop(turn - LAG - 1, None)
        self._shifts[turn] = stream, self._steering.shift
        changed = self._memory.learn(sightings).tolist() if self._memory and sightings else []
        if self._memory and (turn + 1) % _PRIOR_BLOCKS == 0:
            self._priors[turn + 1] = self._memory.prior(LAG + _PRIOR_BLOCKS / 2)
            self._priors.pop(turn + 1 - LAG - _PRIOR_BLOCKS, None)
        return changed

    def expected(self, turn: int, stream: str) -> StreamState | None:
        """Call once the turn LAG before this one has been added, and before this one is. None early in a stream."""
        earlier = (self._said.get(each) for each in range(turn - LAG - _WINDOW + 1, turn - LAG + 1))
        said = [entry[1] for entry in earlier if entry and entry[0] == stream]
        steered, shift = self._shifts.get(turn - LAG, ("", 0.0))
        shift *= steered == stream
        prior = self._priors.get(max(turn + 1 - LAG, 0) // _PRIOR_BLOCKS * _PRIOR_BLOCKS)
        if len(said) < _LEAST_BLOCKS:
            return StreamState(shift=shift, prior=prior, is_young=not shift) if shift or prior else None
        powers = [state.noise_power for state in said if state.noise_power is not None]
        unequal = [state.gains for state in said if state.gains is not None]
        gains = np.median(unequal, axis=0) if 2 * len(unequal) > len(said) else None
        if gains is not None and ((gains == 0) | ((gains < _ALIKE) & (gains > 1 / _ALIKE))).all():
            gains = None
        noise_power = statistics.median(powers) if len(powers) >= _LEAST_BLOCKS else None
        return StreamState(noise_power, gains, shift, prior=prior)
