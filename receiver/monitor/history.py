"""The columns of single reports: the latest from memory, and older ones from the log."""

import bisect
import itertools
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from pydantic_core import to_json

from receiver.errors import UserError
from receiver.log.place import Place
from receiver.log.reader import LogReader
from receiver.monitor.columns import Column, Due, of_report
from receiver.wire.report import Report

_MAX_BYTES = 64 * 2**20  # of the columns in memory, and of those read back at once
_MAX_BOOKMARKS = 2**14  # take 10 MB, and leave about a thousand reports between two in a log of ten million


class _Bookmark(NamedTuple):
    due: Due  # before its report
    place: Place
    report: tuple[str, int]  # its stream and block, which show whether the log still holds it


class History:
    def __init__(self, length: int, log: Path | None = None) -> None:
        self.due = Due()
        self._length = length
        self._log = log
        self._latest: deque[bytes] = deque()
        self._bytes = 0
        self._bookmarks: list[_Bookmark] = []
        self._spacing = 1  # columns between bookmarks
        self._place: Place | None = None
        self._lock = threading.Lock()

    @property
    def oldest(self) -> int:
        """The first column that is in memory."""
        return self.due.at - len(self._latest)

    def add(self, report: Report, place: Place | None = None) -> list[Column]:
        """`place` is where in the log the report's line starts."""
        columns, due = of_report(report, self.due)
        with self._lock:
            if place and place != self._place:  # After a power cut, one line can hold two reports.
                self._place = place
                self._mark(_Bookmark(self.due, place, (report["stream"], report["block"])))
            self.due = due
            for data in map(to_json, columns):
                self._latest.append(data)
                self._bytes += len(data)
            while len(self._latest) > self._length or self._bytes > _MAX_BYTES:
                self._bytes -= len(self._latest.popleft())
        return columns

    def _mark(self, bookmark: _Bookmark) -> None:
        if not self._bookmarks or bookmark.due.at >= self._bookmarks[-1].due.at + self._spacing:
            self._bookmarks.append(bookmark)
        if len(self._bookmarks) > _MAX_BOOKMARKS:
            self._bookmarks = self._bookmarks[::2]
            self._spacing *= 2

    def latest(self, first: int, stop: int | None = None) -> tuple[int, list[bytes]]:
        """Those in memory, as JSON, and the number of the first of them."""
        with self._lock:
            first = min(max(first, self.oldest), self.due.at)
            end = None if stop is None else max(min(stop, self.due.at) - self.oldest, 0)
            return first, list(itertools.islice(self._latest, first - self.oldest, end))

    def between(self, first: int, stop: int) -> list[bytes]:
        """As JSON. Those that neither the memory nor the log still holds are left out."""
        oldest, latest = self.latest(first, stop)
        older, size = [], 0
        if self._log and first < min(oldest, stop):
            with suppress(UserError):  # The log may have been deleted.
                for column in self._read_back(self._log, first, min(oldest, stop)):
                    older.append(to_json(column))
                    if (size := size + len(older[-1])) > _MAX_BYTES:
                        return older
        return older + latest

    def _read_back(self, log: Path, first: int, stop: int) -> Iterator[Column]:
        marks = self._bookmarks
        start = max(bisect.bisect_right(marks, first, key=lambda each: each.due.at) - 1, 0)
        for mark in itertools.takewhile(lambda each: each.due.at < stop, marks[start:]):
            with closing(LogReader(is_quiet=True).follow(log, threading.Event(), mark.place)) as reports:
                report, due = next(reports), mark.due
                if not report or (report["stream"], report["block"]) != mark.report:
                    continue  # It has been rotated away, but a later one may not have been.
                while report and due.at < stop:
                    columns, due = of_report(report, due)
                    yield from (each for each in columns if first <= each["at"] < stop)
                    report = next(reports)
                return
