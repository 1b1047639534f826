"""Which chunks to believe. A chunk that does not continue its stream waits for the next ones to explain it."""

from dataclasses import replace

import structlog

from receiver.framing.pieces import Chunk

# An index has gone back for good, and is no repeat, once this much has followed on from it.
_RESTART_CHUNKS = 3
_RESTART_PERIODS = 2

events = structlog.get_logger()


class _StillIndex:
    """Counts for a sender that gives every chunk the same index. A true repeat has the same samples too."""

    def __init__(self) -> None:
        self._place: tuple[str, int] | None = None
        self._first_samples = b""
        self._chunks = self._samples = 0  # that have had this index
        self._is_told = False

    def mend(self, chunk: Chunk) -> Chunk:
        if (chunk.stream, chunk.index) != self._place:
            self._place, self._chunks, self._samples = (chunk.stream, chunk.index), 0, 0
        first_samples, before = chunk.samples[:4].tobytes(), self._samples
        is_still = self._chunks >= _RESTART_CHUNKS
        if is_still or not self._chunks or not _starts_alike(first_samples, self._first_samples):
            self._chunks, self._samples = self._chunks + 1, before + len(chunk.samples)
        self._first_samples = first_samples
        if is_still and not self._is_told:
            self._is_told = True
            events.warning("the sender's index stands still: samples are placed by count, and no loss can be seen")
        return replace(chunk, index=chunk.index + before) if is_still else chunk


def _starts_alike(one: bytes, other: bytes) -> bool:
    return one.startswith(other) or other.startswith(one)


class Sequencer:
    """Turns chunks as they came into streams whose index only rises."""

    def __init__(self, period: int) -> None:
        self.ignored = 0  # repeated chunks, and chunks with a wild index
        self._period = period
        self._sender: str | None = None  # the stream's name as it is sent
        self._former: str | None = None  # the stream before, whose last chunks may still be on their way
        self._stragglers = 0
        self._last_end: tuple[str, int] | None = None  # a sender repeats its end if a listener may have missed it
        self._still = _StillIndex()
        self.has_ended = False  # with the last chunk pushed
        self._restarts = 0
        self._next = 0
        self._ahead: Chunk | None = None  # after a gap, or wild
        self._behind: list[Chunk] = []  # repeats, or the start of a new stream

    def push(self, chunk: Chunk) -> list[Chunk]:
        """The chunks that are now certain, in order."""
        certain, self.has_ended = [], False
        if chunk.end and chunk.index and (chunk.stream, chunk.index) == self._last_end:
            return []
        self._last_end = (chunk.stream, chunk.index) if chunk.end else None
        chunk = self._still.mend(chunk)
        is_late = chunk.stream == self._former and chunk.stream != self._sender and chunk.index > 0
        self._stragglers = self._stragglers + 1 if is_late else 0
        if 0 < self._stragglers < _RESTART_CHUNKS:
            self.ignored += 1
            return []
        if chunk.stream != self._sender:
            self._former = self._sender or self._former
            certain = self.settle()
            self._forget_behind()
            self._sender, self._restarts, self._next = chunk.stream, 0, chunk.index
        if self._ahead and self._ahead.index < chunk.index:  # the stream has moved on from the jump
            certain += self.settle()

        if chunk.index < self._next and chunk.stop <= self._next:
            certain += self._hold_behind(chunk)
        else:
            certain += self._go_on(chunk)

        if chunk.end:
            certain += self.settle()
            self._forget_behind()
            self._former, self._sender, self.has_ended = self._sender, None, True
        return certain

    def settle(self) -> list[Chunk]:
        """Believe a waiting jump forward, because no chunk has come to contradict it."""
        ahead, self._ahead = self._ahead, None
        return self._accept(ahead) if ahead else []

    def _go_on(self, chunk: Chunk) -> list[Chunk]:
        self._forget_behind()
        if chunk.index <= self._next and self._ahead and self._ahead.index == chunk.stop:
            return self._accept(chunk) + self.settle()  # the two had changed places
        self.ignored += self._ahead is not None
        self._ahead = chunk if chunk.index > self._next else None
        return [] if self._ahead else self._accept(chunk)

    def _hold_behind(self, chunk: Chunk) -> list[Chunk]:
        if self._behind and chunk.index < self._behind[-1].stop:
            if chunk.index == self._behind[-1].index:
                self.ignored += 1
                return []
            self._forget_behind()
        if len(chunk.samples):
            self._behind.append(chunk)
        samples = sum(len(held.samples) for held in self._behind)
        stays = len(self._behind) >= _RESTART_CHUNKS and samples >= _RESTART_PERIODS * self._period
        ends_there = chunk.end and chunk.stop < self._next and samples >= self._period
        if not (stays or ends_there):
            return []
        certain, run, self._behind = self.settle(), self._behind, []
        self._restarts, self._next = self._restarts + 1, run[0].index
        return certain + [accepted for held in run for accepted in self._accept(held)]

    def _forget_behind(self) -> None:
        self.ignored += len(self._behind)
        self._behind = []

    def _accept(self, chunk: Chunk) -> list[Chunk]:
        if chunk.index < self._next:
            chunk = replace(chunk, index=self._next, samples=chunk.samples[self._next - chunk.index :])
        self._next = chunk.stop
        if self._restarts:  # a new name, so that a stream and a block number still name one block
            chunk = replace(chunk, stream=f"{chunk.stream}#{self._restarts + 1}")
        return [chunk]
