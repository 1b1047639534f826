"""The devices' waveforms. They are shaped in frequency, and share no code with the receiver's pulses."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.fft import fft, ifft
from numpy.typing import NDArray

from receiver.cell import Cell

Samples = NDArray[np.complex128]

TAIL = 16  # symbols before and after a block that its pulses reach
_NEGLIGIBLE = 1e-3  # of a waveform's amplitude


def gaussian(rng: np.random.Generator, rows: int, columns: int) -> Samples:
    """Independent CN(0, 1) values."""
    return rng.normal(scale=0.5**0.5, size=(rows, 2 * columns)).view(np.complex128)


def draw_delays(rng: np.random.Generator, cell: Cell, count: int) -> NDArray[Any]:
    """In symbols, uniform over what the cell allows."""
    if cell.radio.fractional_delay:
        return rng.uniform(0, cell.max_delay, count)
    return rng.integers(cell.max_delay + 1, size=count)


def as_listed(cell: Cell, devices: NDArray[np.int64], drawn_hz: NDArray[np.float64]) -> NDArray[np.float64]:
    """These devices' frequency offsets: those of the cell's `levels` file, or else those that were drawn."""
    if cell.offsets_hz is None or not cell.radio.max_frequency_offset_hz:
        return drawn_hz
    return np.where(np.isnan(cell.offsets_hz[devices]), drawn_hz, cell.offsets_hz[devices])


def add_overlap(samples: Samples, index: int, first: int, signal: Samples) -> None:
    """Add to `samples`, which start at `index`, what they share with `signal`, which starts at `first`."""
    start, stop = max(index, first), min(index + len(samples), first + len(signal))
    if start < stop:
        samples[start - index : stop - index] += signal[start - first : stop - first]


def burst(
    cell: Cell,
    symbols: Samples,
    delays: NDArray[Any],
    frequencies: NDArray[np.float64],
    start: float,
    pace: float,
    oversampling: int = 1,
    clocks: NDArray[np.float64] | None = None,
) -> tuple[int, Samples]:
    """Each row of `symbols` as a column of samples, and the index of the first.

    The block starts at the index `start`. Frequencies are in cycles a symbol, and the radio's clock runs `pace`
    times too fast. At one sample a symbol the radio has applied the matched filter, so the pulse is whole.
    With `oversampling` there are that many rows for each sample of the stream. `clocks` are the shares by which
    the devices' symbols come too fast.
    """
    stream_step, count = cell.radio.samples_per_symbol * pace, len(symbols)
    step = stream_step * oversampling
    if step == 1 and delays.dtype.kind == "i" and clocks is None:
        first, times = round(start), np.arange(cell.block_length, dtype=float)
        sent = np.zeros((cell.block_length, count), complex)
        sent[np.arange(symbols.shape[1]) + delays[:, None], np.arange(count)[:, None]] = symbols
    else:
        first, span = math.ceil(start - TAIL * stream_step), cell.block_length + 2 * TAIL
        times = ((first - start) * oversampling + np.arange(math.floor(span * step))) / step
        bins, gains, evaluate = _shaping(span, step, cell.radio.rolloff, cell.radio.samples_per_symbol > 1)
        spectra = fft(symbols, span)[:, bins % span] * gains
        spectra *= tones((times[0] - delays) / span, bins[0], len(bins))
        shaped = evaluate(spectra)
        if clocks is not None:  # Taylor's series in the time that each has gained since its first symbol
            gained, order = clocks[:, None] * (times - delays[:, None]), 1
            while (2 * np.pi * np.abs(gained).max(initial=0)) ** order > _NEGLIGIBLE * math.factorial(order):
                spectra *= 2j * np.pi * bins / (span * order)
                shaped, order = shaped + gained**order * evaluate(spectra), order + 1
        sent = (shaped * np.exp(2j * np.pi * bins[0] / span * (times - times[0]))).T
    return first, sent * tones(frequencies / step, times[0] * step, len(times)).T if frequencies.any() else sent


def delayed(symbols: Samples, delays: NDArray[Any], rolloff: float) -> Samples:
    """Each row as the matched filter gives it when it comes so many symbols late, cut to its own length."""
    late, length = np.flatnonzero(delays), symbols.shape[1]
    span = 128 * math.ceil((length + 2 * TAIL + np.abs(delays).max(initial=0)) / 128)
    result, frequencies = symbols.copy(), np.arange(span) / span
    # Sampling once a symbol folds the band's two halves onto each other.
    lower = raised(frequencies, rolloff)
    gains = lower + (1 - lower) * np.exp(2j * np.pi * delays[late, None])
    result[late] = ifft(fft(symbols[late], span) * gains * tones(-delays[late] / span, 0, span))[:, :length]
    return result


def raised(frequencies: NDArray[np.float64], rolloff: float) -> NDArray[np.float64]:
    """The raised cosine's spectrum, at these cycles a symbol."""
    slope = np.clip((np.abs(frequencies) - 0.5) / max(rolloff, 1e-9), -0.5, 0.5)
    return np.asarray((1 - np.sin(np.pi * slope)) / 2)


def tones(cycles: NDArray[np.float64], first: float, count: int) -> Samples:
    """exp(2πi·cycles·k) for `count` values of k from `first` on, a row for each of `cycles`."""
    tones: Samples = np.repeat(np.exp(2j * np.pi * cycles)[:, None], count, axis=1)
    tones[:, 0] = np.exp(2j * np.pi * cycles * first)
    return np.cumprod(tones, axis=1, out=tones)


@lru_cache(4)
def _shaping(span: int, step: float, rolloff: float, is_root: bool) -> tuple[NDArray[np.int64], Any, Any]:
    """The pulse's bins and gains over a period of `span` symbols, and the transform from them to samples."""
    from scipy.signal import CZT

    top = math.ceil(span * (1 + rolloff) / 2)
    bins = np.arange(-top, top + 1)
    spectrum = raised(bins / span, rolloff)
    gains = (np.sqrt(spectrum / step) if is_root else spectrum) / span
    return bins, gains, CZT(len(bins), math.floor(span * step), np.exp(2j * np.pi / (span * step)))
