"""Detecting in several processes. A block takes many short NumPy calls, so threads would wait for the GIL."""

import contextlib
import ctypes
import gc
import os
import signal
import sys
from collections.abc import Iterator
from multiprocessing.connection import Connection, Pipe
from queue import Empty, SimpleQueue
from typing import NoReturn

import structlog

from receiver.cell import Cell
from receiver.cell.tables import METHODS
from receiver.detection.tracked import StreamState
from receiver.framing import Block
from receiver.service.learning.tracking import LAG
from receiver.service.workers.job import Outcome, Work

_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>

events = structlog.get_logger()


@contextlib.contextmanager
def in_processes(cell: Cell, job: Work, workers: int) -> Iterator[Work]:
    """The same work, for so many threads at once. Each process is a fork, and so starts with the kernels loaded.

    It is left to the threads where a fork is not known to be safe: off Linux, and with a user's own method.
    """
    if workers == 1 or sys.platform != "linux" or cell.detector.method not in METHODS:
        yield job
        return
    idle: SimpleQueue[Connection] = SimpleQueue()

    def work(block: Block, expected: StreamState | None) -> Outcome:
        outcome: Outcome | None = None
        try:
            pipe = idle.get_nowait()
            pipe.send((block, expected))
            outcome = pipe.recv()
            idle.put(pipe)
        except (EOFError, OSError):
            events.warning("a worker's process has died, and a thread takes over its work", block=block.number)
        except Empty:
            pass
        return outcome or job(block, expected)

    with contextlib.ExitStack() as stack:
        for _ in range(min(workers, LAG)):
            ours, theirs = Pipe()
            idle.put(stack.enter_context(ours))
            with theirs, contextlib.suppress(OSError):  # no room for a process leaves one more thread at work
                stack.callback(_end, os.fork() or _serve(job, theirs))
        yield work


def _serve(job: Work, pipe: Connection) -> NoReturn:
    """It holds none of the parent's sockets and files, and ends only with the parent."""
    try:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, signal.SIG_IGN)
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        gc.freeze()
        os.closerange(3, pipe.fileno())
        os.closerange(pipe.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        while True:
            block, expected = pipe.recv()
            try:
                outcome = job(block, expected)
            except Exception:  # the parent then meets it for itself
                outcome = None
            pipe.send(outcome)
    finally:
        os._exit(0)


def _end(process: int) -> None:
    with contextlib.suppress(OSError):  # where SIGCHLD is ignored, there is none to wait for
        os.kill(process, signal.SIGKILL)
        os.waitpid(process, 0)
