"""Reading logs: whole, or as they grow."""

import gzip
import io
import json
import os
import re
import stat
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import structlog

from receiver.errors import UserError
from receiver.wire import report
from receiver.wire.envelope import MAX_MAP_BYTES, MalformedError
from receiver.wire.report import Report

_MAX_LINE = 2 * MAX_MAP_BYTES
_PATIENCE_S = 0.2

events = structlog.get_logger()


class LogReader:
    """A line that is no report is counted and skipped."""

    def __init__(self) -> None:
        self.unreadable, self._has_reports, self._has_zeros = 0, False, False

    def refuse_if_no_log(self, path: Path) -> None:
        """If there have been lines so far, and none of them was a report."""
        if self.unreadable and not self._has_reports:
            raise UserError(f"{path} holds no reports: name a log that `covrx run --log` or `covrx detect` wrote")

    def read(self, path: Path) -> Iterator[Report]:
        """The log may be gzipped, or in UTF-16 as a Windows shell saves it."""
        with _opened(path) as text:
            for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
                yield from self._parse(line, path, number)

    def follow(self, path: Path, stop: threading.Event) -> Iterator[Report | None]:
        """The reports that are there, then None, then each new one, through rotations."""
        while not stop.is_set():
            with _opened(path) as text:
                yield from self._follow_file(text, path, stop)

    def _follow_file(self, text: io.TextIOWrapper, path: Path, stop: threading.Event) -> Iterator[Report | None]:
        """Until another file has its name."""
        number = 0
        while not stop.is_set():
            is_replaced = _is_replaced(path, text)  # asked first, so that its last lines are still read
            while not stop.is_set() and (line := _next_line(text)):
                yield from self._parse(line, path, number := number + 1)
            if is_replaced:
                return
            yield None
            stop.wait(_PATIENCE_S)

    def _parse(self, line: str, path: Path, number: int) -> Iterator[Report]:
        """A power cut leaves zeros where reports were, and the next report follows them on the same line."""
        if "\0" in line and not self._has_zeros:
            self._has_zeros = True
            events.warning(
                "skipped zero bytes, which a power cut leaves in place of reports", file=str(path), line=number
            )
        for part in filter(str.strip, re.split("\0+", line) if "\0" in line else [line]):
            try:
                parsed, self._has_reports = report.of_line(part), True
                yield parsed
            except MalformedError as error:
                self.unreadable += 1
                if self.unreadable.bit_count() == 1:
                    events.warning(
                        "skipped a line that is no report", file=str(path), line=number, cause=str(error)
                    )


def _next_line(text: io.TextIOWrapper) -> str:
    """Nothing while the last line is cut short: it may yet be finished, or be set aside."""
    start, line = text.tell(), text.readline(_MAX_LINE)
    if not line.endswith("\n") and 0 < len(line) < _MAX_LINE:
        try:
            report.of_line(line.rpartition("\0")[2])
        except MalformedError:
            text.seek(start)
            return ""
    return line


@contextmanager
def _opened(path: Path) -> Iterator[io.TextIOWrapper]:
    """A failure to open it, or to read it later, is the user's."""
    try:
        with path.open("rb") as file:
            data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            yield io.TextIOWrapper(data, _encoding(data.peek(8)[:8]), errors="replace")
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _encoding(start: bytes) -> str:
    """Zeros that a power cut has left must not be taken for UTF-16 or UTF-32."""
    is_wide = (
        start.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")) or start.replace(b"\0", b"")[:2] == b'{"'
    )
    return json.detect_encoding(start[:4]) if is_wide and b'{"' not in start else "utf-8-sig"


def _is_replaced(path: Path, text: io.TextIOWrapper) -> bool:
    try:
        now = path.stat()
        is_cut = stat.S_ISREG(now.st_mode) and now.st_size < os.lseek(text.fileno(), 0, os.SEEK_CUR)
        return is_cut or not os.path.samestat(now, os.fstat(text.fileno()))
    except FileNotFoundError:  # in the middle of a rotation
        return False
