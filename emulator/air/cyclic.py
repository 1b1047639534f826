"""Cyclic preambles on the air: a sum of subcarriers, switched on and off. It shares no code with the front-end."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from emulator.air import waveform
from emulator.air.multipath import Multipath
from emulator.air.waveform import TAIL, Samples, raised, tones
from receiver.cell import Cell

# TS 38.104 lets a PRACH's timing be out by about a symbol in AWGN, and by 1.5 µs more in TDLC300.
_TIMING_SYMBOLS = 1.08
_TIMING_SPREADS = 5


def burst_for(cell: Cell) -> Callable[..., tuple[int, Samples]]:
    """The `burst` that shapes this cell's kind of preamble."""
    return burst if cell.cycle.cyclic else waveform.burst


def burst(
    cell: Cell,
    symbols: Samples,
    delays: NDArray[Any],
    frequencies: NDArray[np.float64],
    start: float,
    pace: float,
    oversampling: int = 1,
) -> tuple[int, Samples]:
    """As `waveform.burst`. A PRACH is on for its prefix and its repetitions, from its delay on.

    Any other preamble has no stated prefix. It is on for its whole block, and a little beyond if there is room.
    """
    stream_step, length, prefix = cell.radio.samples_per_symbol * pace, cell.length, float(cell.prefix)
    step, span = stream_step * oversampling, prefix + cell.block_length
    if cell.prach:
        on, off, latest = delays, delays + span, cell.max_delay
    else:
        room = min(max(cell.period / cell.radio.samples_per_symbol - span, 0) / 2, TAIL)
        on, off, latest = np.full(len(delays), -room), np.full(len(delays), span + room), 0
    first = math.floor(start - TAIL * stream_step)
    count = math.ceil((span + latest + 2 * TAIL) * step)
    times = ((first - start) * oversampling + np.arange(count)) / step

    bins, gains, evaluate = _subcarriers(length, count, step, cell.radio.rolloff, cell.radio.samples_per_symbol > 1)
    spectra = fft.fft(symbols)[:, bins % length] * gains
    spectra *= tones((times[0] - prefix - delays) / length, bins[0], len(bins))
    sent = evaluate(spectra) * tones((bins[0] / length + frequencies) / step, 0, count)
    return first, (sent * ((times >= on[:, None] - 1e-9) & (times < off[:, None] - 1e-9))).T


@lru_cache(4)
def _subcarriers(length: int, count: int, step: float, rolloff: float, is_root: bool) -> tuple[Any, Any, Any]:
    """Their numbers and gains, and the transform from them to `count` samples."""
    from scipy.signal import CZT

    top = math.floor(length * (1 + rolloff) / 2)
    bins = np.arange(-top, top + 1)
    spectrum = raised(bins / length, rolloff)
    gains = (np.sqrt(spectrum / step) if is_root else spectrum) / length
    return bins, gains, CZT(len(bins), count, np.exp(2j * np.pi / (length * step)))


def within_zone(cell: Cell, multipath: Multipath, delays: NDArray[Any]) -> NDArray[Any]:
    """A PRACH's delays, squeezed so that every tap stays in its preamble's zone, as a cell is planned.

    A tap beyond it is the very waveform of another preamble.
    """
    early, late = np.abs(multipath.delays_s[[0, -1]]) * cell.radio.symbol_rate
    if not multipath.profile or not cell.max_delay:
        return delays
    return np.asarray(early + delays * max(1 - (early + late) / cell.max_delay, 0))


def timing_tolerance(cell: Cell, multipath: Multipath) -> float:
    """The symbols by which the standard lets a PRACH's delay be out."""
    return _TIMING_SYMBOLS + _TIMING_SPREADS * multipath.spread_s * cell.radio.symbol_rate
