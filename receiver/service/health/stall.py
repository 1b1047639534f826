"""Noticing a stall: samples keep coming, and no block is detected."""

import threading
from collections.abc import Callable

from receiver.cell import Cell
from receiver.framing import Chunk
from receiver.service.health.check import Check
from receiver.service.intake.follower import NOT_FOUND
from receiver.service.workers.job import Outcome

PATIENCE_S = 3.0
SLOW = "detection or an output is stuck, or far too slow: check the host's load, and what takes the reports"
_LONGEST_STEP_S = 1.0  # a longer pause between chunks is a silence, which has a warning of its own
_DUE_PERIODS = 3
_FEW_IGNORED = 3  # chunks, which a healthy link may repeat
_WHY_LOST = {
    "incomplete": "every block has a gap: check the link, and the sender's indices or timestamps",
    "invalid": "every block holds NaN, infinity or only zeros: check the radio, and the format of its samples",
    "unlocked": NOT_FOUND,
}
_IGNORED = "the chunks are repeats, or have wild indices: each index must count the samples sent before it"


class Stall(Check):
    """Knows nothing of the causes beforehand: it compares what goes in with what comes out, and then looks for one.

    The reading thread calls `hear`, and the workers `add`.
    """

    def __init__(self, cell: Cell, why_slow: Callable[[], str]) -> None:
        super().__init__(cell)
        self.reason: str | None = None  # while it lasts
        self._why_slow = why_slow
        self._lock = threading.Lock()
        self._heard = self._detecting_s = 0.0
        self._ignored = 0
        self._reset()

    def _reset(self) -> None:
        self._samples = 0  # since a block was last detected
        self._waited_s = 0.0  # for which samples have come, since there were enough for a block
        self._patience_s = PATIENCE_S + 2 * self._detecting_s
        self._status: str | None = None  # of the last block that was not detected
        self._ignored_before = self._ignored

    def hear(self, chunk: Chunk, ignored_chunks: int) -> None:
        with self._lock:
            if self._samples >= _DUE_PERIODS * self.cell.period:
                self._waited_s += min(max(chunk.arrival.clock - self._heard, 0), _LONGEST_STEP_S)
            self._samples += len(chunk.samples)
            self._heard, self._ignored = chunk.arrival.clock, ignored_chunks
            if self._waited_s > self._patience_s:
                self.reason = self._explain(chunk)
                self.warn(
                    f"samples arrive, but no block is detected: {self.reason}",
                    again=True,
                    for_s=round(self._waited_s),
                )
                self._patience_s *= 4

    def add(self, outcome: Outcome) -> None:
        """A cell whose blocks take seconds to detect earns that much more patience."""
        with self._lock:
            if outcome.report["status"] != "ok":
                self._status = outcome.report["status"]
                return
            self.clear("blocks are detected again", block=outcome.report["block"])
            self.reason, self._detecting_s = None, outcome.detecting_s
            self._reset()

    def _explain(self, chunk: Chunk) -> str:
        if self._ignored > self._ignored_before + _FEW_IGNORED:
            return _IGNORED
        if self._status in _WHY_LOST:
            return _WHY_LOST[self._status]
        if chunk.stop < self.cell.offset + self.cell.block_samples:
            return f"the stream is at sample {chunk.stop}, still before its first block: check frame.offset"
        return self._why_slow()
