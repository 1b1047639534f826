"""Child processes that are watched, and that never outlive their parent."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, Self

from receiver.errors import UserError
from receiver.stopping import SUPERVISED

_GRACE_S = 3.0


class EndedEarlyError(Exception):
    """The run ended before its last block. `status` is the exit status that says how."""

    def __init__(self, reason: str, status: int = 1) -> None:
        super().__init__(reason)
        self.status = status


class Child:
    """One of our commands, whose events are read as they come."""

    def __init__(self, name: str, arguments: list[str], say: Callable[[str], None]) -> None:
        self.name = name
        self.events: dict[str, dict[str, Any]] = {}  # the latest of each kind
        self._last_line = ""
        # In a session of its own, so that Ctrl-C reaches the parent alone. -P keeps a folder named
        # `receiver` in the working directory from shadowing ours.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env=os.environ | {SUPERVISED: "1", "PYTHONIOENCODING": "utf-8"},
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        )
        self._reader = threading.Thread(target=self._read, args=[say], daemon=True)
        self._reader.start()

    def _read(self, say: Callable[[str], None]) -> None:
        for line in self.process.stderr or ():
            try:
                event = json.loads(line)
                self.events[event["event"]] = event
            except (ValueError, TypeError, KeyError):
                self._last_line = line.strip() or self._last_line
                continue
            if event["level"] != "info" or event["event"].startswith("compiling"):
                details = [f"{k}={v}" for k, v in event.items() if k not in ("event", "level", "timestamp")]
                say(" ".join([f"{self.name}: {event['event']}", *details]))

    def has_ended(self) -> bool:
        """Whether it has exited, and all its events are read."""
        return self.process.poll() is not None and not self._reader.is_alive()

    def failure(self) -> Exception:
        """Why it ended, as the error that ends the run."""
        status = self.process.returncode
        if status == 2:
            return UserError(f"the {self.name} refused: {self._last_line.partition(': ')[2]}")
        if status == 0:
            return EndedEarlyError(f"the {self.name} was stopped before the last block")
        how = signal.Signals(-status).name if status < 0 else f"exit status {status}"
        return EndedEarlyError(f"the {self.name} died ({how}) {self._last_line}".strip())

    def close(self) -> None:
        try:
            self.process.wait(_GRACE_S if "ready" in self.events else 0)
        except subprocess.TimeoutExpired:
            self.process.kill()
        self.process.wait()
        self._reader.join()
        for pipe in (self.process.stdin, self.process.stderr):
            if pipe:
                pipe.close()


class Children:
    """Starts children, notices when one fails or `stop` is set, and ends them all on leaving."""

    def __init__(self, stop: threading.Event, say: Callable[[str], None]) -> None:
        self._stop, self._say = stop, say
        self._all: list[Child] = []

    def start(self, name: str, *arguments: object) -> Child:
        """Start a child, and wait until it says that it is ready."""
        child = Child(name, [str(argument) for argument in arguments], self._say)
        self._all.append(child)
        self.wait_until(lambda: "ready" in child.events)
        return child

    def wait_until(self, condition: Callable[[], bool], may_finish: tuple[Child, ...] = ()) -> None:
        while not condition():
            self.check(may_finish)
            self._stop.wait(0.01)

    def check(self, may_finish: tuple[Child, ...] = ()) -> None:
        """Raise if the run was interrupted or a child has ended, other than these with success."""
        if self._stop.is_set():
            raise EndedEarlyError("interrupted", 130)
        for child in self._all:
            if child.has_ended() and (child.process.returncode or child not in may_finish):
                raise child.failure()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._all:
            child.process.terminate()
        for child in self._all:
            child.close()
