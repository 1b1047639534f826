"""Detecting on a Dask cluster."""

import contextlib
import logging
import threading
import time
from typing import TYPE_CHECKING, NamedTuple

import structlog

from receiver.cell import Cell
from receiver.detection.tracked import StreamState
from receiver.errors import UserError
from receiver.framing import Block, Lost
from receiver.service.workers.job import PATIENCE_S, Job, Outcome
from receiver.wire import report

if TYPE_CHECKING:
    from distributed import Client, Future

_RETRY_S = 0.5

events = structlog.get_logger()


def connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise UserError("--scheduler needs Dask: in covrx's folder, run pip install '.[cluster]'") from None
    try:
        return Client(address, timeout=5, set_as_default=False)
    except (OSError, ValueError):
        raise UserError(f"no Dask scheduler answers at {address}: start one with `dask scheduler`") from None


class _Link(NamedTuple):
    """A connection to the scheduler. Dask's client does not outlive its scheduler, and neither does the job."""

    client: "Client"
    job: "Future[Job]"
    threads: int

    @classmethod
    def open(cls, address: str, cell: Cell) -> "_Link":
        with contextlib.ExitStack() as stack:
            client = connect(address)
            stack.callback(_close, client)
            if not (threads := sum(client.nthreads().values())):
                raise UserError("the Dask scheduler has no workers: start some with `dask worker`")
            events.info("warming the cluster's workers", threads=threads)
            try:
                client.run(_warm, cell)
            except ModuleNotFoundError:
                raise UserError("a Dask worker cannot import covrx: install it on each machine") from None
            job = client.submit(Job, cell, pure=False)  # a task, so that Dask can make it anew after a loss
            stack.pop_all()
            return cls(client, job, threads)

    @property
    def is_sound(self) -> bool:
        return bool(self.client.status == "running" and self.job.status not in ("cancelled", "error"))


class ClusterWork:
    """Runs each job on a Dask worker. Dask redoes a lost worker's; one that still has no answer is a lost block.

    While the scheduler is away, a thread keeps trying to connect. A live block is then lost, and a file's waits.
    """

    def __init__(self, address: str, cell: Cell, is_live: bool) -> None:
        self._address, self._cell, self._is_live = address, cell, is_live
        self._link = _Link.open(address, cell)
        self.threads = self._link.threads
        # Dask tells of a lost scheduler in tracebacks, and we in a line.
        for name in "distributed", "distributed.client":
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._failures = 0
        self._closed = threading.Event()
        threading.Thread(target=self._keep_linked, daemon=True).start()

    def __call__(self, block: Block, expected: StreamState | None) -> Outcome:
        deadline = time.monotonic() + PATIENCE_S
        while True:
            link = self._link
            try:
                if not link.is_sound:
                    raise ConnectionError("the scheduler is away")
                future = link.client.submit(Job.__call__, link.job, block, expected, pure=False)
                outcome: Outcome = future.result(timeout=max(deadline - time.monotonic(), _RETRY_S))
                return outcome
            except Exception as error:  # Dask has many ways to fail, and each must end in a report
                if self._is_live or link.is_sound or time.monotonic() > deadline or self._closed.wait(_RETRY_S):
                    return self._lose(block, error)

    def why_slow(self) -> str:
        if self._link.is_sound:
            return f"the Dask cluster at {self._address} gives no results: check its scheduler and its workers"
        return f"the Dask scheduler at {self._address} is away, or has no workers: start them again"

    def close(self) -> None:
        self._closed.set()
        _close(self._link.client)

    def _lose(self, block: Block, error: Exception) -> Outcome:
        self._failures += 1
        if self._failures.bit_count() == 1:  # ever more rarely
            events.error("the cluster did not detect a block", block=block.number, cause=repr(error))
        return Outcome(report.of_lost(self._cell, Lost.of(block, "overload")))

    def _keep_linked(self) -> None:
        is_told = False
        while not self._closed.wait(_RETRY_S):
            if self._link.is_sound:
                continue
            if not is_told:
                events.warning("lost the Dask scheduler, and will connect again when it is back", at=self._address)
                _close(self._link.client)
            is_told = True
            with contextlib.suppress(Exception):  # whatever failed, the next try may not
                self._link, is_told = _Link.open(self._address, self._cell), False
                events.info("the Dask scheduler is back", threads=self._link.threads)


def _close(client: "Client") -> None:
    with contextlib.suppress(Exception):  # a scheduler that is gone cannot say goodbye
        client.close(timeout=1)


def _warm(cell: Cell) -> None:
    Job(cell)
