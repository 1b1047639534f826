"""Where a sweep's batches run: in threads, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from receiver.service.workers.cluster import connect
from receiver.service.workers.job import cores


@contextmanager
def executor(workers: int | None, scheduler: str | None, say: Callable[[str], None]) -> Iterator[Executor]:
    if scheduler:
        with connect(scheduler) as client:
            if not client.nthreads():
                say(f"Waiting for workers: start some with `dask worker {scheduler}`")
            yield client.get_executor(pure=False)
        return
    others = set(multiprocessing.active_children())  # a program that calls us may have its own
    pool = ProcessPoolExecutor(workers or cores(), multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield pool
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()
        pool.shutdown(cancel_futures=True)


@contextmanager
def threads(workers: int) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(workers)
    try:
        with threadpool_limits(1):  # each batch puts back what it found, which must not be another batch's limit
            yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and exit when it does."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
