"""The service's learning without the service: one block after another, in one thread."""

from receiver.arrays import Matrix
from receiver.cell import Cell
from receiver.detection import Detections
from receiver.detection.tracked import StreamState
from receiver.detector import StreamDetector
from receiver.memory import Memory
from receiver.service.learning.tracking import Tracker


class Learner:
    """It finds in a stream's blocks just what `covrx run` would."""

    def __init__(self, cell: Cell) -> None:
        self.memory = Memory(cell) if cell.detector.memory else None
        self.blocks = 0
        self.changed: list[int] = []  # the devices of the last block that contradicted the memory
        self._detector, self._tracker = StreamDetector(cell), Tracker(cell.detector.ceiling, self.memory)

    def detect(self, block: Matrix) -> Detections:
        expected = self._tracker.expected(self.blocks, "") or StreamState()
        found, state, _, sightings, _ = self._detector.track(block, expected, "never")
        self.changed = self._tracker.add(self.blocks, "", state, sightings)
        self.blocks += 1
        return found
