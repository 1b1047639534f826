"""The log of reports, in JSON Lines."""

import os
from pathlib import Path

import structlog
from pydantic_core import to_json

from receiver.errors import UserError
from receiver.wire.report import Report

events = structlog.get_logger()


def as_line(report: Report) -> bytes:
    return to_json(report) + b"\n"


class ReportLog:
    """Appends each report at once, with no buffer that a crash could lose."""

    def __init__(self, path: Path) -> None:
        self._failures = 0
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("ab", buffering=0)
            self._torn = _ends_mid_line(path)
        except OSError as error:
            raise UserError(f"cannot write the log {path}: {error.strerror}") from None

    def write(self, report: Report) -> None:
        """A write that fails is counted and told, and detection goes on."""
        line = b"\n" * self._torn + as_line(report)
        try:
            while line:
                written = self._file.write(line)
                self._torn, line = line[written - 1 : written] != b"\n", line[written:]
        except OSError as error:
            self._failures += 1
            if self._failures.bit_count() == 1:
                events.error("reports are missing from the log", cause=error.strerror, missing=self._failures)

    def close(self) -> None:
        self._file.close()


def _ends_mid_line(path: Path) -> bool:
    if not path.is_file() or not path.stat().st_size:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() != b"\n"
