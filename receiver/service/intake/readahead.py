"""Reading a live source in a thread of its own, for when framing takes time."""

import threading
from collections import deque
from dataclasses import replace

import structlog

from receiver.framing import Chunk
from receiver.sources.source import Source, Wrapper

_POLL_S = 0.1
_SEARCH_S = 2.0  # that a search for the block grid may take
_MAX_BYTES = 256 * 2**20

events = structlog.get_logger()


class ReadAhead(Wrapper):
    """Keeps a radio's buffer empty, and each chunk's time of arrival true, while the block grid is searched for.

    If its reader stays behind, the old chunks are dropped, and their blocks are reported as lost in the gap.
    """

    def __init__(self, source: Source, max_wait_s: float) -> None:
        super().__init__(source)
        self._max_wait_s = max_wait_s + _SEARCH_S
        self._chunks: deque[Chunk] = deque()
        self._bytes = self._drops = 0
        self._error: Exception | None = None
        self._is_closed, self._has_news = False, threading.Condition()
        self._thread = threading.Thread(target=self._fill, name="read", daemon=True)
        self._thread.start()

    def read(self) -> Chunk | None:
        with self._has_news:
            self._has_news.wait_for(lambda: self._chunks or self._error, _POLL_S)
            if self._chunks:
                self._bytes -= self._chunks[0].samples.nbytes
                return self._chunks.popleft()
            if self._error:
                raise self._error
            return None

    def close(self) -> None:
        """Stop reading. The source is its owner's to close."""
        self._is_closed = True
        self._thread.join()

    def _fill(self) -> None:
        try:
            while not self._is_closed:
                if chunk := self._source.read():
                    self._put(replace(chunk, samples=chunk.samples.copy()))  # a source may use its buffer again
        except Exception as error:  # the reader raises it, after the chunks that came before
            self._error = error

    def _put(self, chunk: Chunk) -> None:
        with self._has_news:
            oldest = next((held for held in self._chunks if len(held.samples)), chunk)
            if oldest is not chunk and (oldest.arrival.age_s() > self._max_wait_s or self._bytes > _MAX_BYTES):
                self._drop(chunk.stream)
            self._chunks.append(chunk)
            self._bytes += chunk.samples.nbytes
            self._has_news.notify()

    def _drop(self, current_stream: str) -> None:
        """Where each stream began and ended is kept, so that all its blocks are accounted for."""
        firsts = {held.stream: held for held in reversed(self._chunks)}
        lasts = {held.stream: held for held in self._chunks if held.stream != current_stream}
        marks = deque[Chunk]()
        for held in self._chunks:
            if held is firsts[held.stream]:
                marks.append(replace(held, samples=held.samples[:0].copy(), end=False))
            if held.end or held is lasts.get(held.stream):
                marks.append(replace(held, index=held.stop, samples=held.samples[:0].copy()))
        self._chunks, self._bytes, self._drops = marks, 0, self._drops + 1
        if self._drops.bit_count() == 1:  # ever more rarely
            events.warning(
                "samples are dropped, because frame.follow cannot keep up on one core: look for other load,"
                " or narrow max_delay or radio.max_frequency_offset_hz",
                times=self._drops,
            )
