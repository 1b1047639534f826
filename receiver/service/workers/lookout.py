"""Looking beyond the cell's frequencies. A device out there passes for noise, so no other sign would name it."""

from contextlib import suppress

import numpy as np
from scipy.special import betainccinv

from receiver.arrays import Integers
from receiver.cell import Cell
from receiver.detection.dictionary.wide import WideOffsets
from receiver.errors import UserError
from receiver.framing import Block, matched

_MOST_POINTS = 3e6  # of all the devices together, which take about 4 ms
_BEAMS = 2  # of each band, so that one interferer does not hide all the devices
_CHANCE = 1e-4  # that noise passes for a device somewhere in a block
_BEYOND = 1.0  # cycles a preamble past the cell's limit, up to which the detector still finds a device
_LEAST_LENGTH = 16  # A shorter preamble explains most of any block at some frequency.


class Lookout:
    """It scans a block's own samples, as far as the sample rate holds and the work allows.

    Nothing is fitted. Each band's strongest beams are whitened, so the share of them that a silent preamble
    explains follows a Beta law whatever else they hold: that is Kelly's test.
    """

    def __init__(self, cell: Cell) -> None:
        radio, self._margin = cell.radio, matched.margin(cell)
        self._limit = radio.max_frequency_offset + _BEYOND / cell.length
        reach = min(radio.widest_offset, _MOST_POINTS / (8 * cell.devices * (cell.max_delay + 1) * cell.length))
        self._wide: tuple[Cell, WideOffsets] | None = None
        if cell.sample_rate and not cell.cycle.cyclic and reach > self._limit and cell.length >= _LEAST_LENGTH:
            keys = {"max_frequency_offset_hz": reach * radio.symbol_rate, "fractional_delay": True}
            with suppress(UserError):  # a cell that is at a limit of size does without
                wide = cell.replace(packet=None, radio=keys, detector={"method": "fast-bcd"})
                self._wide = wide, WideOffsets(wide)
                self._wide[1].strongest(np.ones(wide.block_rows))  # so that no block waits for the kernels

    def __call__(self, block: Block, declared: Integers) -> list[float]:
        """The offsets in hertz of the strongest devices that lie outside the search."""
        if not self._wide:
            return []
        (cell, dictionary), samples = self._wide, block.samples if block.unfiltered is None else block.unfiltered
        margin, centred = matched.margin(cell), samples - samples.mean(axis=0, dtype=complex)
        window = np.pad(centred / np.abs(centred).max().clip(1e-300), [(margin, 2 * margin), (0, 0)])
        bands = dictionary.filtered(matched.symbols(cell, window, margin + self._margin, cell.block_length))
        beams = np.linalg.svd(bands, full_matrices=False)[0][:, :, :_BEAMS]
        # Each beam has unit energy over two outputs a symbol, of which a preamble meets only one.
        shares, places = dictionary.peaks(beams * 2**0.5)
        shares[declared], count = 0, beams.shape[2]
        least = betainccinv(count, cell.length - count, _CHANCE / (cell.devices * len(dictionary.points)))
        is_far = (shares > least) & (np.abs(places[:, 1]) > self._limit)
        return [float(each) * cell.radio.symbol_rate for each in places[is_far, 1]]
