"""The one interface of every source."""

from abc import ABC, abstractmethod

from receiver.framing import Chunk


class Source(ABC):
    """Delivers chunks. The last chunk of a stream has `end` set."""

    live = True  # whether samples keep coming however slow the receiver is, so that blocks may have to be shed

    @property
    def malformed(self) -> int:
        """How many messages were skipped."""
        return 0

    @property
    def obstacle(self) -> str | None:
        """Why it gives no chunks although its sender or radio runs, if it knows: the cause and the fix."""
        return None

    @abstractmethod
    def read(self) -> Chunk | None:
        """The next chunk, or None after about 0.1 s without one."""

    def close(self) -> None:  # noqa: B027 (not every source holds anything)
        """Release what the source holds."""


class Wrapper(Source):
    """A source that reads another, and answers for it."""

    def __init__(self, source: Source) -> None:
        self._source, self.live = source, source.live

    @property
    def malformed(self) -> int:
        return self._source.malformed

    @property
    def obstacle(self) -> str | None:
        return self._source.obstacle
