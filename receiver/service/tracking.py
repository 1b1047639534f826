"""The noise power across blocks."""

import statistics

# A block uses what the blocks from LAG to LAG + WINDOW before it said. At a fixed lag, a replay gives the same
# reports for any number of workers; the price is that no more than LAG blocks are in detection at once.
LAG = 16
_WINDOW = 16
_LEAST_BLOCKS = 3


class NoiseTracker:
    """Blocks are named by their turn in the order of reports."""

    def __init__(self) -> None:
        self._said: dict[int, tuple[str, float]] = {}

    def add(self, turn: int, stream: str, noise_power: float | None) -> None:
        """Call for every turn, in order."""
        self._said.pop(turn - LAG - _WINDOW, None)
        if noise_power is not None:
            self._said[turn] = stream, noise_power

    def expected(self, turn: int, stream: str) -> float | None:
        """Call once the turn LAG before this one has been added, and before this one is."""
        earlier = (self._said.get(each) for each in range(turn - LAG - _WINDOW + 1, turn - LAG + 1))
        powers = [said[1] for said in earlier if said and said[0] == stream]
        return statistics.median(powers) if len(powers) >= _LEAST_BLOCKS else None
