"""NumPy and MATLAB files: samples by antennas either way round, or a stack of blocks."""

import itertools
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings.recording import PIECE_BYTES, Piece, Track

# Opens something with a shape and a dtype that can be sliced. It is opened for each piece, so memory stays flat.
_Opener = Callable[[], AbstractContextManager[Any]]

events = structlog.get_logger()


@dataclass
class _Array(Track):
    open: _Opener
    axes: tuple[int, ...]  # of time and antennas, after that of blocks if there is one
    length: int  # along the first of them
    antennas: int
    cell: Cell

    def pieces(self) -> Generator[Piece, None, None]:
        is_stack = len(self.axes) == 3
        step = 1 if is_stack else max(PIECE_BYTES // (8 * self.antennas), 1)
        for start in range(0, self.length, step):
            with self.open() as array:
                part = np.array(array[(slice(None),) * self.axes[0] + (slice(start, start + step),)])
            if part.dtype.names:
                part = part["real"] + 1j * part["imag"]
            self.share_read = min((start + step) / self.length, 1)
            index = self.cell.first_sample(start) if is_stack else start
            yield Piece(index, part.transpose(self.axes).reshape(-1, self.antennas))


def track(path: Path, cell: Cell, antennas: int, antenna_axis: int | None, variable: str | None) -> Track:
    try:
        opener, is_reversed = (_npy(path), False) if path.suffix.lower() == ".npy" else _mat(path, variable)
        with opener() as array:
            shape, dtype = array.shape, array.dtype
    except UserError:
        raise
    except Exception as error:  # these readers raise many kinds for a damaged file
        raise UserError(f"{path} is not a readable {path.suffix} file: {error}") from None
    if not _is_complex(dtype):
        raise UserError(f"{path} holds {dtype}, which is real-valued: covrx needs complex IQ samples")
    if is_reversed and antenna_axis is not None:
        antenna_axis = len(shape) - 1 - antenna_axis
    if len(shape) == 3 and cell.radio.samples_per_symbol > 1:
        raise UserError(f"{path} is a stack of blocks, which has one sample a symbol: save (samples, antennas)")
    ends = {1: (), 2: (antennas,), 3: (cell.block_length, antennas)}.get(len(shape))
    fits = [
        axes
        for axes in itertools.permutations(range(min(len(shape), 3)))
        if tuple(shape[axis] for axis in axes[1:]) == ends and antenna_axis in (None, axes[-1])
    ]
    if not fits or (len(shape) == 1 and antennas > 1):
        raise UserError(
            f"{path} has the shape {shape}, but the cell needs (samples, {antennas}) or"
            f" (blocks, {cell.block_length}, {antennas}), in any order"
        )
    if len({axes[-1] for axes in fits}) > 1:
        raise UserError(f"two axes of {path}, {shape}, could be the antennas: name one with --antenna-axis")
    if len(fits) > 1:
        raise UserError(f"two axes of {path}, {shape}, could be the blocks: save it as (samples, antennas)")
    return _Array(opener, fits[0], shape[fits[0][0]], antennas, cell)


def _is_complex(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "c" or dtype.names == ("real", "imag")


def _npy(path: Path) -> _Opener:
    with path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        read_header = (
            np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        )
        shape, is_fortran, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise UserError(f"{path} holds Python objects: save a plain complex array")
    # Of a file cut short, the slices along its slowest axis that are whole still serve.
    slowest, whole = -1 if is_fortran else 0, list(shape)
    whole[slowest] = (
        (path.stat().st_size - offset) * shape[slowest] // (np.prod(shape).item() * dtype.itemsize or 1)
    )
    if whole[slowest] < shape[slowest]:
        events.warning("the file is cut short", file=str(path), shape=shape)
        shape = tuple(whole)
    return lambda: nullcontext(np.memmap(path, dtype, "r", offset, shape, "F" if is_fortran else "C"))


def _mat(path: Path, variable: str | None) -> tuple[_Opener, bool]:
    """Also, whether the axes are in the reverse of MATLAB's order."""
    import h5py

    if not h5py.is_hdf5(path):  # before version 7.3, a file can only be read whole
        from scipy.io import loadmat

        stored = loadmat(path)
        array = stored[_choose(path, stored, variable)]
        return lambda: nullcontext(array), False
    with h5py.File(path) as file:
        name = _choose(path, dict(file), variable)

    @contextmanager
    def opener() -> Generator[Any, None, None]:
        with h5py.File(path) as file:
            yield file[name]

    return opener, True


def _choose(path: Path, stored: Any, variable: str | None) -> str:
    arrays = {str(name): value for name, value in stored.items() if hasattr(value, "dtype")}
    names = [name for name, value in arrays.items() if _is_complex(value.dtype) and value.size > 1]
    if variable in arrays or (variable is None and len(names) == 1):
        return variable or names[0]
    if not names:
        raise UserError(f"{path} holds only real-valued variables: covrx needs complex IQ samples")
    raise UserError(f"{path} holds the complex variables {', '.join(names)}: name one with --variable")
