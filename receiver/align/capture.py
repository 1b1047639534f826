"""A stretch of a stream, in memory, from which symbols can be taken at any position and frequency."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell
from receiver.cell.tables import MAX_FREQUENCY_OFFSET
from receiver.errors import UserError
from receiver.framing import matched
from receiver.sources import Source

_MOST_BYTES = 2**29


@dataclass(frozen=True, eq=False)
class Capture:
    cell: Cell
    index: int  # of the first sample, in its stream
    samples: NDArray[np.complex64]  # 0 where they are lost or not finite
    scale: float  # by which they were divided, to keep them within single precision

    @classmethod
    def read(cls, source: Source, cell: Cell, blocks: int) -> Self:
        most = min(math.ceil((blocks + 1) * cell.period), _MOST_BYTES // (8 * cell.antennas))
        if (least := math.ceil(cell.period) + cell.block_samples) * 8 * cell.antennas > _MOST_BYTES:
            raise UserError("frame.period times antennas is too large to align: use fewer antennas")
        samples, index, count = np.zeros((most, cell.antennas), np.complex64), None, 0
        while True:
            if (chunk := source.read()) is None:
                continue
            index = chunk.index if index is None else index
            if chunk.end or chunk.index - index >= most:
                break
            part = chunk.samples[: most - (chunk.index - index)]
            count = chunk.index - index + len(part)
            with np.errstate(over="ignore"):  # `of` leaves out what is not finite
                samples[count - len(part) : count] = part
        if count < least:
            raise UserError(f"{count:,} samples are too few to align: a period and a block are {least:,}")
        if not (np.isfinite(samples) & (samples != 0)).any():
            raise UserError("the recording is all zero")
        return cls.of(cell, samples[:count], index)

    @classmethod
    def of(cls, cell: Cell, samples: NDArray[Any], index: int = 0, dc: NDArray[Any] | None = None) -> Self:
        """From complex (any number, antennas) samples. Each antenna loses its `dc`, by default its mean."""
        is_there = np.isfinite(samples) & (samples != 0)
        if len(samples) and is_there.all():  # as nearly always, and far quicker
            samples = samples - (samples.mean(axis=0, dtype=complex) if dc is None else dc).astype(samples.dtype)
        else:
            samples, rows = np.where(is_there, samples, 0), is_there.any(axis=1)
            if rows.any():
                samples[rows] -= samples[rows].mean(axis=0, dtype=complex) if dc is None else dc
        scale = float(np.abs(samples).max(initial=0)) or 1.0
        return cls(cell, index, (samples / scale).astype(np.complex64, copy=False), scale)

    @property
    def periods(self) -> int:
        """How many begin in it."""
        return math.ceil(len(self.samples) / self.cell.period)

    def symbols(self, start: float, rows: int, frequency: float, reach: float = 0.0) -> NDArray[Any]:
        """From this position on, tuned to a frequency in cycles a symbol. Outside the samples there is silence.

        There is one row a symbol, unless they are to hold devices within a wide `reach` of that frequency.
        """
        cell = _reaching(self.cell, reach)
        step, margin = cell.radio.samples_per_symbol, matched.margin(cell)
        first = math.floor(start) - margin
        count = math.ceil((self.cell.prefix + rows) * step) + 2 * margin + 2
        part, window = (
            self.samples[max(first, 0) : max(first + count, 0)],
            np.zeros((count, self.cell.antennas), complex),
        )
        window[max(-first, 0) :][: len(part)] = part
        if frequency:
            window *= np.exp(-2j * np.pi * frequency / step * np.arange(count))[:, None]
        return matched.symbols(cell, window, start - first, rows, first)


@lru_cache(16)
def _reaching(cell: Cell, reach: float) -> Cell:
    """The cell whose filter passes devices that are this far off, in cycles a symbol."""
    if max(reach, cell.radio.max_frequency_offset) <= MAX_FREQUENCY_OFFSET:
        return cell
    radio = {"max_frequency_offset_hz": reach * cell.radio.symbol_rate}
    return cell.replace(radio=radio, frame={"period": None, "follow": False}, detector={"method": "fast-bcd"})
