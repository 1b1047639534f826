"""Writing the log, so that it is valid after any crash and within its bounds after any time."""

import contextlib
import json
import os
import stat
import sys
from pathlib import Path
from typing import NamedTuple

import structlog
from pydantic_core import to_json

from receiver.errors import UserError
from receiver.wire.report import Report

events = structlog.get_logger()


class Rotation(NamedTuple):
    max_bytes: int
    keep: int  # older files: NAME.1, the newest, to NAME.keep


def as_line(report: Report) -> bytes:
    return to_json(report) + b"\n"


class ReportLog:
    """Appends each report at once, with no buffer that a crash could lose."""

    def __init__(self, path: Path, rotation: Rotation | None = None) -> None:
        self._path, self._rotation = path, rotation
        self.failures = 0  # reports that are missing from it
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _refuse_other_files(path)
            self._open()
        except BlockingIOError:
            raise UserError(f"another receiver is writing the log {path}: give each its own") from None
        except OSError as error:
            raise UserError(f"cannot write the log {path}: {error.strerror}") from None
        with contextlib.suppress(OSError):  # on a full disk it is tried again at each write
            self._mend()

    def _open(self) -> None:
        file = self._path.open("ab", buffering=0)
        is_file = stat.S_ISREG(os.fstat(file.fileno()).st_mode)  # and not a pipe or a device
        if is_file and not lock(file.fileno()):
            file.close()
            raise BlockingIOError
        self._file, self._is_file, self._may_be_torn = file, is_file, is_file

    def write(self, report: Report) -> None:
        """A write that fails is counted and told, and detection goes on."""
        line = as_line(report)
        try:
            self._mend()
            self._rotate_for(len(line))
            self._append(line)
        except OSError as error:
            self.failures += 1
            if self.failures.bit_count() == 1:
                events.error("reports are missing from the log", cause=error.strerror, missing=self.failures)

    def _append(self, line: bytes) -> None:
        written = 0
        try:
            while written < len(line):
                written += self._file.write(line[written:])
        except OSError:
            if written and self._is_file:
                self._may_be_torn = True
                self._file.truncate(self._size() - written)
            raise

    def _size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def _mend(self) -> None:
        """Move what a crash has left of a last line to NAME.torn."""
        if self._may_be_torn and (tail := _last_part(self._path)):
            try:
                json.loads(tail)
            except (ValueError, RecursionError):
                aside = self._path.with_name(self._path.name + ".torn")
                with aside.open("ab") as file:
                    file.write(tail + b"\n")
                self._file.truncate(self._size() - len(tail))
                events.warning("set aside the log's torn last line", file=str(aside), bytes=len(tail))
            else:
                self._file.write(b"\n")
        self._may_be_torn = False

    def _rotate_for(self, length: int) -> None:
        if not (
            self._rotation and self._is_file and (size := self._size()) and size + length > self._rotation.max_bytes
        ):
            return
        keep, full = self._rotation.keep, self._file
        names = [self._path, *(Path(f"{self._path}.{number}") for number in range(1, keep + 1))]
        # Only those before the first free name move, so a rotation that failed half way can be redone.
        free = next((number for number, name in enumerate(names) if not name.exists()), keep)
        for number in range(free, 0, -1):
            names[number - 1].replace(names[number])
        self._open()
        full.close()
        while (beyond := Path(f"{self._path}.{(keep := keep + 1)}")).exists():  # from a run that kept more
            beyond.unlink()

    def close(self) -> None:
        self._file.close()


def _refuse_other_files(path: Path) -> None:
    """Mending would cut into them. A power cut can leave zeros at the start of a log."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(64).lstrip()[:1] not in (b"", b"{", b"\0"):
                raise UserError(f"--log would append to {path}, which is no log in plain text: choose another name")


def lock(descriptor: int) -> bool:
    """False if another process has the file. Some file systems have no locks."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True


def _last_part(path: Path) -> bytes:
    """What follows the last newline."""
    with path.open("rb") as file:
        position, tail = file.seek(0, os.SEEK_END), b""
        while position and b"\n" not in tail:
            step = min(position, max(len(tail), 4096))
            position = file.seek(position - step)
            tail = file.read(step) + tail
    return tail.rpartition(b"\n")[2]
