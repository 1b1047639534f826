"""`receiver.read`: a recording's blocks, cut and filtered as the service would."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np

from receiver.arrays import Matrix
from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Block, Chunk, Framer, Lost
from receiver.service.intake.follower import grid_of
from receiver.sources import Hints, Source
from receiver.sources.recordings import open_recording

_Name = str | os.PathLike[str]


def read(
    path: _Name | Sequence[_Name] | Matrix,
    cell: Cell,
    *,
    format: str | None = None,
    antenna_axis: int | None = None,
    variable: str | None = None,
    layout: str | None = None,
    sample_rate: float | None = None,
    swap_iq: bool = False,
    skew: Sequence[int] = (),
) -> Iterator[Matrix]:
    """The blocks of a recording, as `Detector.detect` takes them. Lost blocks are left out, with a warning.

    `path` is one file, a file for each antenna, or the stream itself as an array (samples, antennas). The keywords
    are the options of `covrx detect`, for a file. A mistake raises `ValueError`.
    """
    if not isinstance(cell, Cell):
        raise UserError(f"read takes a receiver.Cell, not {type(cell).__name__}: load a file with Cell.load")
    hints = Hints(format, antenna_axis, variable, layout, sample_rate, swap_iq, tuple(skew))
    if isinstance(path, np.ndarray):
        if hints != Hints() or path.dtype.kind != "c" or path.shape[1:] != (cell.antennas,):
            raise UserError(f"an array must be complex (samples, {cell.antennas}), and takes no options")
        return _blocks(pieces_of([Chunk("array", 0, path, end=True)], cell))
    if not (names := [path] if isinstance(path, str | os.PathLike) else list(path)):
        raise UserError("read was given no file")
    return _blocks(pieces_of(chunks_of(open_recording([os.fspath(each) for each in names], cell, hints)), cell))


def chunks_of(source: Source) -> Iterator[Chunk]:
    with closing(source):
        while True:
            if chunk := source.read():
                yield chunk
                if chunk.end:
                    return


def pieces_of(chunks: Iterable[Chunk], cell: Cell) -> Iterator[Block | Lost]:
    framer = Framer(cell, grid=grid_of(cell, lambda: False))
    for chunk in chunks:
        yield from framer.push(chunk)


def _blocks(pieces: Iterable[Block | Lost]) -> Iterator[Matrix]:
    for piece in pieces:
        if isinstance(piece, Block):
            yield np.array(piece.samples)  # a source may use its buffer again
        else:
            last = f" to {piece.number + piece.count - 1}" * (piece.count > 1)
            warnings.warn(f"block {piece.number}{last} is lost ({piece.status}), and left out", stacklevel=2)
