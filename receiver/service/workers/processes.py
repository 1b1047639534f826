"""Detecting in several processes. A block takes many short NumPy calls, so threads would wait for the GIL."""

import contextlib
import ctypes
import gc
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Iterator
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NoReturn

import structlog

from receiver.cell import Cell
from receiver.cell.tables import METHODS
from receiver.detection.tracked import StreamState
from receiver.framing import Block
from receiver.service.learning.tracking import LAG
from receiver.service.workers.job import PATIENCE_S, Outcome, Work

_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>
_LOOKS = 5  # at each process, within the patience

events = structlog.get_logger()


@contextlib.contextmanager
def in_processes(cell: Cell, job: Work, workers: int) -> Iterator[Work]:
    """The same work, for so many threads at once. Each process is a fork, and so starts with the kernels loaded.

    It is left to the threads where a fork is not known to be safe: off Linux, and with a user's own method.
    """
    if workers == 1 or sys.platform != "linux" or cell.detector.method not in METHODS:
        yield job
        return
    idle: SimpleQueue[tuple[int, Connection]] = SimpleQueue()
    busy: dict[int, int] = {}  # the block that each process has in hand

    def work(block: Block, expected: StreamState | None) -> Outcome:
        outcome: Outcome | None = None
        try:
            process, pipe = idle.get_nowait()
            busy[process] = block.number
            pipe.send((block, expected))
            outcome = pipe.recv()
            del busy[process]
            idle.put((process, pipe))
        except (EOFError, OSError):
            del busy[process]
            events.warning("a worker's process has died, and a thread takes over its work", block=block.number)
        except Empty:
            pass
        return outcome or job(block, expected)

    with contextlib.ExitStack() as stack:
        for _ in range(min(workers, LAG)):
            ours, theirs = Pipe()
            stack.enter_context(ours)
            with theirs, contextlib.suppress(OSError):  # no room for a process leaves one more thread at work
                process = os.fork() or _serve(job, theirs)
                stack.callback(_end, process)
                idle.put((process, ours))
        is_over = threading.Event()
        stack.callback(is_over.set)
        threading.Thread(target=_kill_the_frozen, args=(busy, is_over), daemon=True).start()
        yield work


def _kill_the_frozen(busy: dict[int, int], is_over: threading.Event) -> None:
    """A frozen process holds a block and uses no processor time, which tells it from a slow one."""
    looks: deque[set[tuple[int, int, int]]] = deque([set()], _LOOKS + 1)
    while not is_over.wait(PATIENCE_S / _LOOKS):
        with contextlib.suppress(OSError):  # one has just died
            looks.append({(process, block, _ticks(process)) for process, block in busy.copy().items()})
            for process, block, _ in set.intersection(*looks):
                events.warning("a worker's process is frozen, and is killed", block=block)
                os.kill(process, signal.SIGKILL)


def _ticks(process: int) -> int:
    """The processor time that it has used: utime and stime of proc(5)."""
    return sum(map(int, Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[11:13]))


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
