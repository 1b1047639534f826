"""Detecting on a Dask cluster."""

from typing import TYPE_CHECKING

import structlog

from receiver.cell import Cell
from receiver.detection.following import Levels
from receiver.errors import UserError
from receiver.framing import Block, Lost
from receiver.service.job import Job, Outcome
from receiver.wire import report

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE_S = 10.0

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


class ClusterWork:
    """Runs each job on a Dask worker. Dask redoes a lost worker's; one that still has no answer is a lost block."""

    def __init__(self, client: "Client", cell: Cell) -> None:
        self._client, self._cell = client, cell
        if not client.nthreads():
            raise UserError("the Dask scheduler has no workers: start some with `dask worker`")
        self.threads = sum(client.nthreads().values())
        events.info("warming the cluster's workers", threads=self.threads)
        try:
            client.run(_warm, cell)
        except ModuleNotFoundError:
            raise UserError("a Dask worker cannot import covrx: install it on each machine") from None
        self._job = client.submit(Job, cell, pure=False)  # a task, so that Dask can make it anew after a loss

    def __call__(self, block: Block, expected: Levels | None) -> Outcome:
        try:
            future = self._client.submit(Job.__call__, self._job, block, expected, pure=False)
            outcome: Outcome = future.result(timeout=_PATIENCE_S)
        except Exception as error:  # Dask has many ways to fail, and each must end in a report
            events.error("the cluster did not detect a block", block=block.number, cause=repr(error))
            return Outcome(report.of_lost(self._cell, Lost.of(block, "overload")))
        return outcome


def _warm(cell: Cell) -> None:
    Job(cell)
