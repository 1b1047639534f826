"""Bare IQ samples, in a file or on stdin."""

import io
import os
import select
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import IO, cast

from receiver.errors import UserError
from receiver.sources.recordings.interleaved import Data, Interleaved, file_data
from receiver.wire import datatypes

_NAMES = {
    "cf32_le": ("cf32", "cfile", "fc32", "complex", "complex64"),
    "cf64_le": ("cf64", "fc64", "complex128"),
    "ci32_le": ("ci32", "sc32", "cs32"),
    "ci16_le": ("ci16", "sc16", "cs16"),
    "cu16_le": ("cu16",),
    "ci8": ("sc8", "cs8"),
}
_DATATYPES = {name: datatype for datatype, names in _NAMES.items() for name in names}
_DATATYPES |= {datatype: datatype for datatype in datatypes.DATATYPES}
_REAL = ("f32", "f64", "s16", "s8", "u8", "i16", "i8")


def datatype_named(name: str, where: str) -> str:
    """SigMF's name for a datatype, from its own or a usual file ending."""
    name = name.strip().lower()
    if name in _DATATYPES:
        return _DATATYPES[name]
    if name.removeprefix("r").partition("_")[0] in (*_REAL, "u16", "i32", "u32"):
        raise UserError(f"{where} is {name}, which is real-valued: covrx needs complex IQ samples")
    raise UserError(f"{where} is {name!r:.40}, not a datatype: use one such as cf32_le, ci16_le or cu8")


def track(path: Path, antennas: int, datatype: str | None) -> Interleaved:
    is_stdin, ending = str(path) == "-", path.suffix[1:].lower()
    if not (datatype or is_stdin or ending in _DATATYPES or ending in _REAL):
        raise UserError(f"the name of {path} does not tell its datatype: add --format, such as cf32_le or ci16_le")
    named = datatype_named(datatype or ending or "cf32_le", "--format" if datatype else str(path))
    if is_stdin:
        data = Data("stdin", None, _pipe(lambda: os.dup(sys.stdin.fileno())))
    elif path.is_file():
        data = file_data(path)
    else:  # a named pipe, which must not block until it has a writer
        data = Data(str(path), None, _pipe(lambda: os.open(path, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0))))
    return Interleaved(data, named, antennas, on_doubt="warn" if datatype else "refuse")


class _Pipe(io.FileIO):
    """Gives what there is at once, and None when nothing comes, so that the receiver can still be stopped."""

    def read(self, size: int | None = -1, /) -> bytes | None:  # type: ignore[override]
        is_ready = os.name == "nt" or select.select([self], [], [], 0.1)[0]
        return super().read(size) if is_ready else None


def _pipe(open_descriptor: Callable[[], int]) -> Callable[[], closing[IO[bytes]]]:
    return lambda: closing(cast(IO[bytes], _Pipe(open_descriptor())))
