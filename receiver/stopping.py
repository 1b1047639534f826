"""Stopping a command: on a signal, at a deadline, or with its parent."""

import os
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# Set by a parent that reads our events as JSON, and holds our stdin open for as long as it lives.
SUPERVISED = "COVRX_SUPERVISED"


def stop_on_signal(deadline_s: float | None = None) -> threading.Event:
    """An event that Ctrl-C or SIGTERM sets, so that work in hand can finish.

    A second signal exits at once, and so does the deadline.
    """
    stop = threading.Event()

    def give_up() -> None:
        if select.select([], [sys.stderr], [], 0)[1]:  # it may be what is stuck
            os.write(sys.stderr.fileno(), f"covrx: gave up draining after {deadline_s:g} s\n".encode())
        os._exit(1)

    def handle(number: int, _: FrameType | None) -> None:
        if stop.is_set():
            os._exit(128 + number)
        stop.set()
        if deadline_s is not None:
            timer = threading.Timer(deadline_s, give_up)
            timer.daemon = True
            timer.start()

    def exit_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    signal.signal(signal.SIGINT, handle)
    signal.signal(signal.SIGTERM, handle)
    if SUPERVISED in os.environ:
        threading.Thread(target=exit_with_parent, daemon=True).start()
    return stop


@contextmanager
def exit_if_stopped(stop: threading.Event, clean_up: Callable[[], object], status: int) -> Iterator[None]:
    """Around work that cannot be interrupted and is not worth finishing, such as compiling."""
    is_over = threading.Event()

    def watch() -> None:
        while not is_over.wait(0.05):
            if stop.is_set():
                clean_up()
                os._exit(status)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()
