"""`covrx forward`: the saved place passes a reading only after the broker has acknowledged it."""

import base64
import json
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import structlog
from pydantic_core import to_json

from receiver.errors import UserError
from receiver.forward.broker import Broker
from receiver.forward.connection import Connection, Messages
from receiver.forward.state import StateFile
from receiver.log.place import Place, digest
from receiver.log.reader import LogReader
from receiver.wire.report import Detection, Report

_BATCH = 100  # readings between two saves of the place: about so many are sent twice after a crash
_BATCH_S = 1.0  # a long stretch of the log with few readings still saves the place, and keeps the connection
_FIRST_RETRY_S = 0.1  # it doubles at each failure
_LONGEST_RETRY_S = 5.0  # so that a broker that is back soon gets its readings

events = structlog.get_logger()


def run(log: Path, broker: Broker, state_file: Path, once: bool, stop: threading.Event) -> None:
    if not log.is_file() and not Path(f"{log}.1").is_file():
        raise UserError(f"there is no log {log}: name the file that `covrx run --log` writes")
    reader, has_told = LogReader(), False
    with closing(StateFile(state_file)) as state, closing(_Outbox(broker, not once, stop)) as outbox:
        events.info("ready", broker=str(broker), topic=f"{broker.prefix}/device/+/up", state=str(state_file))
        for report in reader.follow(log, stop, state.place):
            if report is None or outbox.is_due():
                if state.place == Place():
                    reader.refuse_if_no_log(log)
                if not outbox.send():
                    break
                state.save(reader.place)
            if report is not None:
                if state.place == Place():  # so that a loss before the first acknowledgement is told too
                    state.save(Place(due=(digest(report["stream"]), report["block"])))
                for device, body in readings(report):
                    outbox.add(f"{broker.prefix}/device/{device}/up", body)
                if not has_told and any("payload" not in each for each in _detections(report)):
                    has_told = True
                    events.warning("some reports have no payloads: does the cell file have a [packet] table?")
            elif once:
                break
        else:
            if outbox.send():
                state.save(reader.place)
        events.info("stopped", forwarded=outbox.forwarded)


def _detections(report: Report) -> list[Detection]:
    return report["detections"] if report["status"] == "ok" else []


def readings(report: Report) -> Iterator[tuple[int, bytes]]:
    """Each device whose packet was decoded, and its message."""
    for detection in _detections(report):
        if payload := detection.get("payload"):
            where = {key: report.get(key) for key in ("time", "stream", "block")}
            # The time is part of the key because a sender may use a stream's name again.
            key = digest(json.dumps([*where.values(), detection["device"], payload]))
            data = base64.b64encode(bytes.fromhex(payload)).decode()
            message = {**where, **detection, "data": data, "key": key}
            yield detection["device"], to_json(message, inf_nan_mode="null")


class _Outbox:
    """The readings that the broker has yet to accept. While it is away, all later ones wait in the log."""

    def __init__(self, broker: Broker, is_patient: bool, stop: threading.Event) -> None:
        self._broker, self._is_patient, self._stop = broker, is_patient, stop
        self._connection: Connection | None = None
        self._messages: Messages = {}
        self._added = 0
        self._sent_at = time.monotonic()

    @property
    def forwarded(self) -> int:
        return self._added - len(self._messages)

    def add(self, topic: str, body: bytes) -> None:
        self._messages[self._added] = topic, body
        self._added += 1

    def is_due(self) -> bool:
        return len(self._messages) >= _BATCH or time.monotonic() > self._sent_at + _BATCH_S

    def send(self) -> bool:
        """Returns when the broker has them all, or with False at a stop."""
        failures, wait_s = 0, _FIRST_RETRY_S
        while self._connection or not self._stop.is_set():
            try:
                self._connected().publish(self._messages)
            except OSError as error:
                self.close()
                cause = error.strerror or str(error)
                if not self._is_patient and not self._stop.is_set():
                    raise UserError(
                        f"cannot reach the broker {self._broker} ({cause}): check it, and --mqtt"
                    ) from None
                failures += 1
                if failures.bit_count() == 1:
                    events.warning("the broker is away, and readings wait in the log", cause=cause, tries=failures)
                self._stop.wait(wait_s)
                wait_s = min(2 * wait_s, _LONGEST_RETRY_S)
            else:
                self._sent_at = time.monotonic()
                return True
        return False

    def _connected(self) -> Connection:
        if self._connection is None:
            self._connection = Connection(self._broker, self._stop.is_set)
            self._connection.open()
            events.info("connected", broker=str(self._broker))
        return self._connection

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
