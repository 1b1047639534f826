"""The file that keeps the forwarder's place in the log."""

import os
from pathlib import Path

import structlog
from pydantic import TypeAdapter, ValidationError

from receiver.errors import UserError
from receiver.log.place import Place
from receiver.log.writer import lock

_HEADING = b"covrx forward 1\n"
_BYTES = 512  # one sector, written in place: a crash leaves the old or the new, and a full disk still has room
_PLACE = TypeAdapter(Place)

events = structlog.get_logger()


class StateFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o644), "r+b", buffering=0)
        except OSError as error:
            raise UserError(f"cannot keep the place in {path} ({error.strerror}): name another --state") from None
        try:
            if not lock(self._file.fileno()):
                raise UserError(f"another process is using {path}: give each forwarder its own --state")
            self.place = self._load()
        except UserError:
            self.close()
            raise

    def _load(self) -> Place:
        data = self._file.read(_BYTES + 1)
        if not data.strip(b"\0") and len(data) <= _BYTES:  # new, or not yet on disk when the power failed
            return Place()
        if not data.startswith(_HEADING):
            raise UserError(f"{self._path} is not a forwarder's state: name another --state")
        try:
            place = _PLACE.validate_json(data.removeprefix(_HEADING))
            if all(mark.offset >= 0 for mark in (place.last, place.before) if mark):
                return place
        except ValidationError:
            pass
        events.warning("the saved place is spoilt, so the whole log is sent again", file=str(self._path))
        return Place()

    def save(self, place: Place) -> None:
        if place != self.place:
            try:
                self._file.seek(0)
                self._file.write((_HEADING + _PLACE.dump_json(place)).ljust(_BYTES - 1) + b"\n")
            except OSError as error:
                raise UserError(f"cannot write {self._path} ({error.strerror}): name another --state") from None
            self.place = place

    def close(self) -> None:
        self._file.close()
