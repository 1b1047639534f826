"""The latest reports, in the form that the page draws."""

import itertools
import json
import threading
import time
import uuid
from collections import deque
from typing import Any

from receiver.cell import Cell
from receiver.rate import Rate
from receiver.wire.report import FLAGS, Report, strongest_interference

_MAX_BYTES = 64 * 2**20
_KEYS = ("stream", "block", "count", "status", "time", "latency_ms", "noise_power", "sensitivity_db", *FLAGS)


class History:
    def __init__(self, source: str, is_live: bool, cell: Cell | None, length: int) -> None:
        self._about = {"run": uuid.uuid4().hex, "source": source, "live": is_live, "length": length}
        if cell:
            self._about |= {"devices": cell.devices, "max_delay": cell.max_delay, "edge_snr_db": cell.edge_snr_db}
            self._about["ceiling"] = cell.detector.promised_rate
            self._about["follows"] = cell.settings.frame.follow
        self._decoys: deque[tuple[int, int]] = deque(maxlen=length)
        self._entries: deque[bytes] = deque()
        self._length, self._bytes, self._added = length, 0, 0
        self._due: tuple[str, int] | None = None  # the stream and the block that should come next
        self._heard: float | None = None
        self._lock = threading.Lock()

    def add(self, report: Report) -> None:
        """Blocks whose reports never came are entered as `unseen`, or they would not show at all."""
        stream, block = report["stream"], report["block"]
        if self._due and self._due[0] == stream and self._due[1] < block:
            unseen = {"stream": stream, "block": self._due[1], "count": block - self._due[1], "status": "unseen"}
            self._append(unseen | {"time": report.get("time")})
        self._due, self._heard = (stream, block + report["count"]), time.monotonic()
        entry = {key: report.get(key) for key in _KEYS}
        if report["status"] == "ok":
            entry["detections"] = [
                [
                    each["device"],
                    each["delay"],
                    each.get("snr_db"),
                    *([each["payload"]] if "payload" in each else []),
                ]
                for each in report["detections"]
            ]
            entry["interference"] = list(strongest_interference(report).items())
            if decoys := report.get("decoys"):
                self._decoys.append((decoys["declared"], decoys["tried"]))
        self._append(entry)

    def _append(self, entry: dict[str, Any]) -> None:
        data = json.dumps(entry, separators=(",", ":")).encode()
        with self._lock:
            self._entries.append(data)
            self._bytes, self._added = self._bytes + len(data), self._added + 1
            while len(self._entries) > self._length or self._bytes > _MAX_BYTES:
                self._bytes -= len(self._entries.popleft())

    def since(self, seen: int) -> bytes:
        """As JSON, what has been added after the first `seen` entries and is still held."""
        with self._lock:
            first = self._added - len(self._entries)
            entries = b",".join(
                itertools.islice(self._entries, min(max(seen - first, 0), len(self._entries)), None)
            )
            silent_s = self._heard and round(time.monotonic() - self._heard, 1)
            head = self._about | {"first": max(seen, first), "seen": self._added, "silent_s": silent_s}
        head["decoys"] = Rate.of_pairs(self._decoys.copy()).as_object()
        return json.dumps(head).encode()[:-1] + b', "reports": [' + entries + b"]}"
