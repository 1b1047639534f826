"""Reading logs: whole, or as they grow."""

import io
import os
import re
import threading
from collections.abc import Generator, Iterator
from pathlib import Path

import structlog

from receiver.errors import UserError
from receiver.log.place import Found, Mark, Place, after_rotated, digest, find
from receiver.log.text import MAX_LINE, next_line, opened
from receiver.wire import report
from receiver.wire.envelope import MalformedError
from receiver.wire.report import Report

_PATIENCE_S = 0.2
_HEAD_BYTES = 256  # of a file's start: they hold its first report's stream, block and time

events = structlog.get_logger()


class LogReader:
    """A line that is no report is counted and skipped."""

    def __init__(self, is_quiet: bool = False) -> None:
        """A quiet reader is for what another reads too, and gives no warnings."""
        self._events = structlog.wrap_logger(structlog.ReturnLogger()) if is_quiet else events
        self.unreadable, self._has_reports, self._has_zeros = 0, False, False
        self.place = Place()  # of `follow`: it passes a report only once the next is asked for

    def refuse_if_no_log(self, path: Path) -> None:
        """If there have been lines so far, and none of them was a report."""
        if self.unreadable and not self._has_reports:
            raise UserError(f"{path} holds no reports: name a log that `covrx run --log` or `covrx detect` wrote")

    def read(self, path: Path) -> Generator[Report, None, None]:
        """The log may be gzipped, or in UTF-16 as a Windows shell saves it."""
        with opened(path) as text:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), 1):
                yield from self._parse(line, path, line=number)

    def follow(
        self, path: Path, stop: threading.Event, place: Place | None = None
    ) -> Generator[Report | None, None, None]:
        """The reports that are there, then None, then each new one, through rotations.

        Without a place to go on from, the files that are already rotated are left out.
        """
        self.place = place or after_rotated(path)
        while not stop.is_set():
            with find(path, self.place) as found:
                yield from self._follow_file(found, path, stop)

    def _follow_file(self, found: Found, path: Path, stop: threading.Event) -> Iterator[Report | None]:
        """Until it is written anew, or another file has the log's name."""
        text, head = found.text, b""
        before = self.place.before if found.is_adrift or not found.is_new_file else self.place.last
        is_at_seam = found.is_new_file
        while not stop.is_set():
            is_replaced = _is_replaced(path, text)  # asked first, so that its last lines are still read
            while not stop.is_set():
                if (now := _head(text, head)) is None:
                    return
                head = now
                offset, due = text.tell(), self.place.due
                if not (line := next_line(text)):
                    break
                for each in self._parse(line, found.name, offset=offset):
                    if is_at_seam and due:
                        self._warn_of_gap(due, each, found)
                    is_at_seam = False
                    yield each
                    due = digest(each["stream"]), each["block"] + each["count"]
                self.place = Place(Mark(offset, digest(line)), before, due)
            if is_replaced:
                return
            yield None
            stop.wait(_PATIENCE_S)

    def _parse(self, text: str, path: Path, **where: int) -> Iterator[Report]:
        """A power cut leaves zeros where reports were, and the next report follows them on the same line."""
        if "\0" in text and not self._has_zeros:
            self._has_zeros = True
            self._events.warning(
                "skipped zero bytes, which a power cut leaves in place of reports", file=str(path), **where
            )
        for part in filter(str.strip, re.split("\0+", text) if "\0" in text else [text]):
            try:
                parsed, self._has_reports = report.of_line(part), True
                yield parsed
            except MalformedError as error:
                self.unreadable += 1
                if self.unreadable.bit_count() == 1:
                    self._events.warning(
                        "skipped a line that is no report", file=str(path), **where, cause=str(error)
                    )

    def _warn_of_gap(self, due: tuple[str, int], first: Report, found: Found) -> None:
        """Block numbers tell what is missing between two files, but only within one stream."""
        where = {"resumed_at": first.get("time"), "file": str(found.name)}
        stream, block = due
        if stream == digest(first["stream"]) and block <= first["block"]:
            if missing := first["block"] - block:
                self._events.error("reports were rotated away unread: raise --log-keep", blocks=missing, **where)
        elif found.is_adrift:
            self._events.warning("the last report read is gone: later ones may have been rotated away", **where)


def _is_replaced(path: Path, text: io.TextIOWrapper) -> bool:
    try:
        return not os.path.samestat(path.stat(), os.fstat(text.fileno()))
    except FileNotFoundError:  # in the middle of a rotation
        return False


def _head(text: io.TextIOWrapper, earlier: bytes) -> bytes | None:
    """The file's first bytes, or None if it has been cut or written anew since they were `earlier`."""
    descriptor = text.fileno()
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, 0, os.SEEK_SET)
    head = os.read(descriptor, _HEAD_BYTES)
    os.lseek(descriptor, position, os.SEEK_SET)
    return head if head.startswith(earlier) and position <= os.fstat(descriptor).st_size else None
