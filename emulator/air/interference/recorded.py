"""A recording, held in memory so that it can be played as an interferer on any worker."""

import hashlib
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from emulator.air.waveform import Samples
from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources import Hints, Source, is_recording, open_source

_MOST_VALUES = 2**21  # samples times antennas, after which the rest of a file is left unread


@dataclass(frozen=True)
class Recorded:
    """Samples, (count, antennas). A recording's gaps are closed."""

    samples: Samples = field(repr=False, compare=False)
    digest: str

    @classmethod
    def load(cls, name: str, cell: Cell, datatype: str | None = None) -> "Recorded":
        """From any file that the receiver reads, of one antenna or of the cell's, whatever its sample rate."""
        pieces, values = [], 0
        with closing(_open(name, cell, Hints(datatype, is_of_any_cell=True))) as source:
            while values < _MOST_VALUES:
                if chunk := source.read():
                    pieces.append(chunk.samples)
                    values += chunk.samples.size
                    if chunk.end:
                        break
        samples = np.concatenate(pieces).astype(np.complex128)
        if not (np.isfinite(samples).all() and samples.any()):
            raise UserError(f"{name} is all zero or not finite, so it cannot be given a level")
        samples /= np.abs(samples).max()
        return cls(samples, hashlib.sha256(samples.tobytes()).hexdigest())


def _open(name: str, cell: Cell, hints: Hints) -> Source:
    if name == "-" or not is_recording([name]):
        raise UserError(f"there is no file {name}")
    # The least of cells, which accepts any sample rate and any length of file.
    reader = Cell({"devices": 1, "length": 1}, antennas=cell.antennas, max_delay=0, edge_snr_db=0)
    try:
        return open_source([name], reader.replace(antennas=1), hints)
    except UserError:
        return open_source([name], reader, hints)
