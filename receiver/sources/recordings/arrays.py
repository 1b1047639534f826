"""NumPy and MATLAB files: samples by antennas either way round, or a stack of blocks."""

import itertools
from collections.abc import Generator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings.hints import Hints
from receiver.sources.recordings.matlab import Opener, arrays, is_complex
from receiver.sources.recordings.recording import PIECE_BYTES, Piece, Track

events = structlog.get_logger()


@dataclass
class _Array(Track):
    open: Opener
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


def tracks(path: Path, kind: str, cell: Cell, antennas: int, hints: Hints) -> list[Track]:
    try:
        openers, is_reversed = ([_npy(path)], False) if kind == "NumPy" else arrays(path, hints.variable, antennas)
        each = antennas // len(openers)
        return [_track(path, opener, is_reversed, cell, each, hints.antenna_axis) for opener in openers]
    except UserError:
        raise
    except Exception as error:  # these readers raise many kinds for a damaged file
        raise UserError(f"{path} is not a readable {kind} file: {error}") from None


def _track(
    path: Path, opener: Opener, is_reversed: bool, cell: Cell, antennas: int, antenna_axis: int | None
) -> Track:
    with opener() as array:
        shape, dtype = array.shape, array.dtype
    if not is_complex(dtype):
        raise UserError(f"{path} holds {dtype}, which is real-valued: covrx needs complex IQ samples")
    if is_reversed and antenna_axis is not None:
        antenna_axis = len(shape) - 1 - antenna_axis
    if len(shape) == 3 and (cell.radio.samples_per_symbol > 1 or cell.prefix):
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


def _npy(path: Path) -> Opener:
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
