"""One warning for a stream in which no more devices are declared than noise would give."""

import structlog

from receiver.cell import Cell
from receiver.wire.report import Report

_PATIENCE = 500  # blocks, after which a stream that goes on is judged
_FEWEST = 10  # blocks, on which one that has ended is

events = structlog.get_logger()


class NothingFound:
    """A quiet cell and a misread stream look alike here, so the warning only points to what can tell them apart."""

    def __init__(self, cell: Cell) -> None:
        self._false_alarms = cell.detector.ceiling * cell.devices  # in a block, at most
        self._stream, self._blocks, self._detections = "", 0, 0

    def add(self, report: Report) -> None:
        if report["stream"] != self._stream:
            self.finish()
            self._stream, self._blocks, self._detections = report["stream"], 0, 0
        if report["status"] in ("ok", "unlocked") and self._blocks < _PATIENCE:
            self._blocks += report["count"]
            self._detections += len(report.get("detections", ()))
            if self._blocks >= _PATIENCE:
                self._judge()

    def finish(self) -> None:
        if _FEWEST <= self._blocks < _PATIENCE:
            self._judge()

    def _judge(self) -> None:
        expected = self._false_alarms * self._blocks
        if self._detections <= expected + 4 * expected**0.5:
            events.warning(
                "no more devices are found than noise would give: if some did send, run `covrx align` on a"
                " recording. It finds frame.offset and radio.shift_hz, and tries I and Q swapped, another layout,"
                " datatype or antenna count, and antennas that start apart",
                blocks=self._blocks,
                detections=self._detections,
            )
