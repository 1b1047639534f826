"""The finished work of a sweep, kept on disk so that it can resume."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from emulator.scoring import Errors, PacketErrors
from emulator.sweep.methods import Tuning
from emulator.sweep.study import Point
from emulator.sweep.trials import Batch
from receiver.errors import UserError


class Journal:
    """JSON Lines, only ever appended to. Work is filed under its point's key, so studies cannot mix.

    Without a folder it is kept in memory alone.
    """

    def __init__(self, folder: Path | None) -> None:
        self._path = folder and folder / "journal.jsonl"
        self._batches: dict[tuple[str, range], Batch] = {}
        self._tunings: dict[str, Tuning] = {}
        if not self._path:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch()
            lines = self._path.read_bytes().splitlines(keepends=True)
        except OSError as error:
            raise UserError(f"cannot write to {folder}: {error.strerror}") from None
        if lines and not lines[-1].endswith(b"\n"):
            self._append("")
        for line in lines:
            try:
                self._remember(json.loads(line))
            except (ValueError, TypeError, KeyError):
                continue  # torn by a crash, and so done again

    def batch(self, point: Point, numbers: range) -> Batch | None:
        return self._batches.get((point.key, numbers))

    def tuning(self, point: Point) -> Tuning:
        return self._tunings.get(point.key, ())

    def add(self, point: Point, numbers: range | None, result: Batch | Tuning) -> None:
        entry: dict[str, Any] = {"v": 1, "point": point.key}
        if numbers is not None and isinstance(result, Batch):
            entry |= {"blocks": [numbers.start, numbers.stop], **asdict(result)}
        else:
            entry["tuning"] = result
        self._append(json.dumps(entry, separators=(",", ":")))
        self._remember(entry)

    def _remember(self, entry: dict[str, Any]) -> None:
        if "tuning" in entry:
            self._tunings[entry["point"]] = tuple(entry["tuning"])
        else:
            errors = [Errors(*counts) for counts in entry["errors"]]
            squares = entry.get("delay_squares", 0.0)
            packets = [PacketErrors(*counts) for counts in entry.get("packets", [])]
            scores, each = entry.get("scores", ""), entry.get("block_seconds", 0.0)
            batch = Batch(errors, scores, entry["saturated"], entry["seconds"], squares, packets, each)
            self._batches[entry["point"], range(*entry["blocks"])] = batch

    def _append(self, line: str) -> None:
        if not self._path:
            return
        try:
            with self._path.open("a") as file:
                file.write(line + "\n")
        except OSError as error:
            raise UserError(f"cannot write to {self._path}: {error.strerror}") from None
