"""The warning that a transmitter uses a decoy."""

from receiver.cell import Cell
from receiver.service.health.check import Check
from receiver.service.learning.tracking import Tracker
from receiver.service.workers.job import Outcome


class DecoysInUse(Check):
    def __init__(self, cell: Cell, tracker: Tracker) -> None:
        super().__init__(cell)
        self._tracker = tracker
        self._named: set[int] = set()

    def add(self, outcome: Outcome) -> None:
        in_use = self._tracker.decoys_in_use
        self.troubles = {("decoy", None)} if in_use else set()
        if new := sorted(set(in_use) - self._named):
            self._named.update(new)
            self.warn(
                "a transmitter sends a decoy's preamble, so that decoy does not steer the threshold: give the"
                " transmitter another preamble, or change detector.decoys",
                again=True,
                decoy=",".join(map(str, self.cell.decoys[new])),
            )
