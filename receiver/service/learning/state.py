"""`--state`: the file that keeps the memory across restarts."""

import contextlib
import hashlib
import io
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.log.writer import lock
from receiver.memory import Memory

_HEADING = b"covrx memory "
_VERSION = b"1"
_FIRST_SAVE_S = 1.0  # The wait doubles from this, since most is learnt at first.
_LONGEST_WAIT_S = 30.0  # which spares a flash card

events = structlog.get_logger()


@contextlib.contextmanager
def kept(path: Path, cell: Cell) -> Iterator[Memory]:
    """The file's memory, or a new one. It is saved now and then by a thread, and at the end."""
    if not cell.detector.memory:
        raise UserError("--state keeps what the memory learns: set memory = true in the cell's [detector] table")
    with contextlib.ExitStack() as stack:
        try:
            path = Path(os.path.realpath(path))
            if path.exists() and not path.is_file():
                raise UserError(f"{path} is not a plain file: name another --state")
            memory = _load(path, cell)
            # The file itself is replaced at each save, and so cannot hold a lock.
            if not lock(stack.enter_context(Path(f"{path}.lock").open("ab")).fileno()):
                raise UserError(f"another process is using {path}: give each receiver its own --state")
            _save(path, cell, memory)
        except OSError as error:
            raise UserError(f"cannot keep the memory in {path} ({error.strerror}): name another --state") from None
        is_over = threading.Event()
        saver = threading.Thread(target=_keep_saving, args=(path, cell, memory, is_over), daemon=True)
        saver.start()
        stack.callback(saver.join)
        stack.callback(is_over.set)
        yield memory


def _keep_saving(path: Path, cell: Cell, memory: Memory, is_over: threading.Event) -> None:
    wait_s, is_last, has_failed = _FIRST_SAVE_S, False, False
    while not is_last:
        is_last, wait_s = is_over.wait(wait_s), min(2 * wait_s, _LONGEST_WAIT_S)
        try:
            _save(path, cell, memory)
            has_failed = False
        except OSError as error:
            if is_last or not has_failed:
                events.warning(f"cannot save the memory ({error.strerror}): the last copy stays", file=str(path))
            has_failed = True


def _identity(cell: Cell, devices: int) -> bytes:
    """Of a cell's antennas and first devices."""
    preambles = cell.preambles[:devices].astype("<c8").tobytes()
    return hashlib.sha256(f"{cell.antennas}/{cell.duration}/".encode() + preambles).hexdigest().encode()


def _save(path: Path, cell: Cell, memory: Memory) -> None:
    """A crash at any moment leaves the old file or the new."""
    archive, partial = io.BytesIO(), Path(f"{path}.partial")
    np.savez(archive, allow_pickle=False, **memory.saved())
    body = b"%d %s\n%s" % (cell.devices, _identity(cell, cell.devices), archive.getvalue())
    with partial.open("wb") as file:
        file.write(b"%s%s\n%s\n%s" % (_HEADING, _VERSION, hashlib.sha256(body).hexdigest().encode(), body))
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _load(path: Path, cell: Cell) -> Memory:
    memory, fix = Memory(cell), "name another --state, or delete it to learn anew"
    if not path.exists() or not path.stat().st_size:
        return memory
    with path.open("rb") as file:
        if file.read(len(_HEADING)) != _HEADING:
            raise UserError(f"{path} is not a receiver's memory, or is damaged: name another --state")
        version, digest, body = file.readline().strip(), file.readline().strip(), file.read()
    if version.isdigit() and version != _VERSION:
        raise UserError(f"{path} is in format {version.decode():.9}, of a later covrx: upgrade, or {fix}")
    try:
        if digest != hashlib.sha256(body).hexdigest().encode():
            raise ValueError
        line, _, archive = body.partition(b"\n")
        devices, identity = line.split()
        if is_ours := int(devices) <= cell.devices and identity == _identity(cell, int(devices)):
            memory.restore(dict(np.load(io.BytesIO(archive), allow_pickle=False)))
    except (ValueError, KeyError):
        raise UserError(f"{path} is damaged: {fix}") from None
    if not is_ours:
        raise UserError(f"{path} is of another cell, with other preambles or antennas, or more devices: {fix}")
    return memory
