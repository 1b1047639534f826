"""Streams in which sample t of antenna m is t + (m + 1)j, so that any slip shows."""

import time

import numpy as np

from receiver import Cell
from receiver.framing import Block, Framer
from tests.processes import TIMEOUT_S


def ramp(start, stop, antennas=4):
    return (np.arange(start, stop)[:, None] + 1j * np.arange(1, antennas + 1)).astype("<c8")


def ramp_cell(antennas=4, **keys):
    """Blocks of 50 samples."""
    return Cell({"devices": 3, "length": 48}, antennas=antennas, max_delay=2, edge_snr_db=0, **keys)


def chunks_until(source, stop=np.inf):
    deadline = time.monotonic() + TIMEOUT_S
    while time.monotonic() < deadline:
        if chunk := source.read():
            yield chunk
            if chunk.end or chunk.stop >= stop:
                return
    raise AssertionError("the source fell silent")


def whole_blocks(source, cell, stop=np.inf, first=0):
    """The numbers of the whole blocks, and of the lost ones. Every sample must be where it belongs."""
    framer, whole, lost = Framer(cell), [], []
    for piece in [piece for chunk in chunks_until(source, stop) for piece in framer.push(chunk)] + framer.idle():
        if isinstance(piece, Block):
            start = first + 50 * piece.number
            assert np.array_equal(piece.samples, ramp(start, start + 50, cell.antennas))
            whole.append(piece.number)
        else:
            lost += range(piece.number, piece.number + piece.count)
    return whole, lost
