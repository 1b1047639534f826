"""The `grant` message, and the choice of whom to grant."""

from collections.abc import Sequence
from typing import Any

import structlog

from receiver.cell import Cell
from receiver.cell.tables import MAX_PILOTS
from receiver.feedback.codes import encode
from receiver.wire.envelope import MAX_DB, MalformedError, field, number, unpack
from receiver.wire.report import Report

TOPIC = b"grant"

events = structlog.get_logger()


class Scheduler:
    """With more devices than pilots, those go first whose last pilot is longest ago."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self._pilots = cell, cell.grant.most_pilots
        self._served: dict[int, int] = {}  # the turn at which each device last got a pilot
        self._turn, self._may_warn = 0, cell.grant.code == "hash"

    def grant(self, report: Report) -> dict[str, Any]:
        """A lost block's grant says so, and has no bits."""
        message = {key: report.get(key) for key in ("stream", "block", "count", "status")}
        if report["status"] != "ok":
            return message
        if self._may_warn and len(report["detections"]) > self._pilots:
            events.warning('there are more devices than pilots, and the rest collide: set grant.code = "set"')
            self._may_warn = False
        chosen = sorted(report["detections"], key=lambda each: self._served.get(each["device"], -1))[: self._pilots]
        for each in chosen:
            self._served[each["device"]], self._turn = self._turn, self._turn + 1
        grant = encode(self._cell, {each["device"]: each["delay"] for each in chosen})
        snr_db = {each["device"]: each.get("snr_db", self._cell.edge_snr_db) for each in chosen}
        return message | {
            "bits": grant.bits,
            "pilot_bits": grant.pilot_bits,
            "timing_bits": grant.timing_bits,
            "pilots": self._cell.grant.pilots or len(chosen),
            "assignments": [
                {
                    "device": device,
                    "pilot": own.pilot,
                    "timing_advance": own.timing_advance,
                    "snr_db": snr_db[device],
                }
                for device, own in grant.assignments.items()
            ],
        }


def read(frames: Sequence[bytes]) -> dict[str, Any]:
    """The grant in a message, checked as far as its consumers rely on it."""
    fields = unpack(frames)
    for key, kind in ("stream", str), ("block", int), ("count", int):
        field(fields, key, kind)
    if field(fields, "status", str) == "ok":
        field(fields, "bits", bytes)
        for key in "pilot_bits", "pilots":
            field(fields, key, int)
        for assignment in field(fields, "assignments", list):
            field(assignment, "device", int)
            if not 0 <= field(assignment, "pilot", int) < fields["pilots"] <= MAX_PILOTS:
                raise MalformedError("a pilot is out of range")
            number(assignment, "snr_db", MAX_DB)
    return fields
