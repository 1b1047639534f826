"""The blocks that wait for a worker."""

import math
import threading
import time
from collections import deque
from dataclasses import replace

from receiver.framing import Block, Lost

MAX_WAIT_S = 1.0
_MAX_LIVE_BYTES = 256 * 2**20
_MAX_STORED_BLOCKS = 64


class Backlog:
    """A queue that stays bounded. It sheds the old blocks of a live source, and makes any other source wait."""

    def __init__(self, live: bool, max_wait_s: float = MAX_WAIT_S) -> None:
        self._live, self._max_wait_s = live, max_wait_s
        self._lost: deque[Lost] = deque()  # all older than anything in `_waiting`
        self._waiting: deque[Block | Lost] = deque()
        self._taken = self._waiting_bytes = 0
        self._closed, self._deadline = False, math.inf
        lock = threading.Lock()
        self._has_work, self._has_room = threading.Condition(lock), threading.Condition(lock)

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, piece: Block | Lost) -> None:
        with self._has_room:
            while not self._live and len(self._waiting) >= _MAX_STORED_BLOCKS and not self._closed:
                self._has_room.wait()
            self._waiting.append(piece)
            self._waiting_bytes += _bytes(piece)
            self._shed_if_behind()
            self._has_work.notify()

    def take(self) -> tuple[int, Block | Lost] | None:
        """The oldest piece, and its turn in the order of reports. None once closed and empty."""
        with self._has_work:
            while not (self._tidy() or self._closed):
                self._has_work.wait()
            if not (self._lost or self._waiting):
                return None
            piece = self._lost.popleft() if self._lost else self._oldest()
            if len(self._waiting) <= _MAX_STORED_BLOCKS // 2:  # waking the source for each block costs time
                self._has_room.notify()
            self._taken += 1
            return self._taken - 1, piece

    def hurry(self, patience_s: float) -> None:
        """Blocks that still wait after `patience_s` are not detected."""
        with self._has_work:
            self._deadline = min(self._deadline, time.monotonic() + patience_s)

    def close(self) -> None:
        """No more will come."""
        with self._has_work:
            self._closed = True
            self._has_work.notify_all()
            self._has_room.notify_all()

    def _oldest(self) -> Block | Lost:
        piece = self._waiting.popleft()
        self._waiting_bytes -= _bytes(piece)
        return piece

    def _tidy(self) -> bool:
        """Whether there is a piece to take."""
        self._shed_if_behind()
        if time.monotonic() > self._deadline:
            if not self._live:  # a file's blocks are still there, to be read another time
                self._waiting.clear()
                self._waiting_bytes = 0
                self._has_room.notify()
            self._shed(0)
        return bool(self._lost or self._waiting)

    def _shed_if_behind(self) -> None:
        """Shed all but the newest, so that the next report is fresh and not merely a little less stale."""
        if not self._live or len(self._waiting) < 2:
            return
        if self._waiting[0].arrival.age_s() > self._max_wait_s or self._waiting_bytes > _MAX_LIVE_BYTES:
            self._shed(1)

    def _shed(self, kept: int) -> None:
        while len(self._waiting) > kept:
            piece = self._oldest()
            lost = piece if isinstance(piece, Lost) else Lost.of(piece, "overload")
            if self._lost and _continues(self._lost[-1], lost):
                run = self._lost.pop()
                lost = replace(run, count=run.count + lost.count, arrival=lost.arrival)
            self._lost.append(lost)


def _bytes(piece: Block | Lost) -> int:
    return piece.nbytes if isinstance(piece, Block) else 0


def _continues(run: Lost, lost: Lost) -> bool:
    return (run.stream, run.status, run.number + run.count) == (lost.stream, lost.status, lost.number)
