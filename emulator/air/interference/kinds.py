"""Each kind of interferer at 0 dB: a power of 1 per symbol and antenna after the matched filter.

A steady kind is a waveform of the stream's index, and keeps its direction. An event is drawn anew in each block.
Frequencies are in cycles a symbol, and `step` is the samples a symbol.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from emulator.air import cyclic
from emulator.air.interference.recorded import Recorded
from emulator.air.multipath import Multipath
from emulator.air.waveform import TAIL, Samples, add_overlap, draw_delays, gaussian, raised
from receiver.cell import Cell
from receiver.errors import UserError

_BURST_SYMBOLS, _CHIRP_SYMBOLS = 20, 128
_PAGE = 512  # samples of noise that are drawn from one seed
_SINC_REACH = 32  # samples on each side of a tap that lies between samples
_FILTER_SYMBOLS = 32  # on each side of the centre of a filter that shapes noise
_SKIRT = 0.125  # by which that filter widens each edge of a band, down to -120 dB
_EDGE_DB = 80.0  # by which coloured noise falls over a cycle a symbol, beyond the middle of the band

_SETTINGS, _DIRECTION, _PRESENCE, _EVENT, _NOISE = range(1, 6)  # what a random generator is for


@dataclass(frozen=True)
class BoundInterferer:
    """An `Interferer`'s settings, with the cell whose stream it is heard in."""

    cell: Cell
    seed: tuple[int, ...]
    chance: float
    profile: str | None
    hz: float | None
    symbols: int | None
    devices: int
    recorded: Recorded | None

    @property
    def step(self) -> float:
        return self.cell.radio.samples_per_symbol

    def rng(self, purpose: int, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([*self.seed, purpose, number % 2**64])

    def is_on(self, block: int) -> bool:
        return self.chance == 1 or self.rng(_PRESENCE, block).random() < self.chance

    def blocks(self, start: float, stop: float) -> range:
        """Those whose periods hold the indices from `start` to `stop`. They go on backwards from block 0."""
        return range(self.cell.schedule.last_by(start), self.cell.schedule.last_by(stop) + 1)


Waveform = Callable[[BoundInterferer, int, int], Samples]  # (count, 1 or antennas), from an index on
Event = Callable[[BoundInterferer, np.random.Generator, int], tuple[int, Samples]]  # given its block's first index


def _steady(waveform: Waveform, interferer: BoundInterferer, index: int, count: int) -> Samples:
    response = _steady_response(interferer)
    sent = waveform(interferer, index - len(response) // 2, count + len(response) - 1)
    # A waveform with a column for each antenna has its own directions.
    heard = _filtered(sent, response) if sent.shape[1] == 1 else sent[len(response) // 2 :][:count].copy()
    for block in interferer.blocks(index, index + count):
        if not interferer.is_on(block):
            start, stop = (max(interferer.cell.first_sample(each) - index, 0) for each in (block, block + 1))
            heard[start:stop] = 0
    return heard


def _events(event: Event, interferer: BoundInterferer, index: int, count: int) -> Samples:
    cell = interferer.cell
    heard, reach = np.zeros((count, cell.antennas), complex), TAIL * interferer.step + _reach(interferer)
    for block in interferer.blocks(index - reach, index + count + reach):
        if interferer.is_on(block):
            add_overlap(heard, index, *_drawn(event, interferer, block))
    return heard


@lru_cache(16)
def _drawn(event: Event, interferer: BoundInterferer, block: int) -> tuple[int, Samples]:
    """Kept, because an event reaches into several chunks."""
    return event(interferer, interferer.rng(_EVENT, block), interferer.cell.first_sample(block))


def _reach(interferer: BoundInterferer) -> int:
    """The samples on each side of its middle that the channel's impulse response covers."""
    latest = np.abs(Multipath(interferer.profile).delays_s).max() * (interferer.cell.sample_rate or 0)
    return math.ceil(latest) + _SINC_REACH if interferer.profile else 0


def _response(interferer: BoundInterferer, rng: np.random.Generator) -> Samples:
    """A random direction, or one for each tap: an impulse response, (samples, antennas), of unit mean energy."""
    cell, reach = interferer.cell, _reach(interferer)
    impulse = np.eye(2 * reach + 1, 1, -reach, complex)
    response = Multipath(interferer.profile).apply(impulse, cell.sample_rate or 1, cell.antennas, rng)
    return np.asarray(response * math.sqrt(cell.antennas) / np.linalg.norm(response))


@lru_cache(16)
def _steady_response(interferer: BoundInterferer) -> Samples:
    return _response(interferer, interferer.rng(_DIRECTION))


def _filtered(samples: Samples, taps: Samples) -> Samples:
    """The part of a convolution along the rows in which every tap has a sample."""
    if len(taps) == 1:
        return samples * taps
    size = fft.next_fast_len(len(samples))
    product = fft.fft(samples, size, axis=0) * fft.fft(taps, size, axis=0)
    return np.asarray(fft.ifft(product, axis=0)[len(taps) - 1 : len(samples)])


def _passed(frequencies: NDArray[Any], step: float, rolloff: float) -> NDArray[np.float64]:
    """The matched filter's gain in power. At one sample a symbol the radio has already applied it."""
    return step * raised(frequencies, rolloff) if step > 1 else np.ones_like(frequencies)


def _power_passed(samples: Samples, step: float, rolloff: float) -> float:
    """The mean power, after the matched filter, of samples that repeat."""
    spectrum = np.mean(np.abs(fft.fft(samples, axis=0, norm="forward")) ** 2, axis=1)
    return float(spectrum @ _passed(fft.fftfreq(len(samples)) * step, step, rolloff))


def _tone(interferer: BoundInterferer, index: int, count: int) -> Samples:
    """One outside the band has the level that it would have in the middle of it."""
    radio, (phase, place) = interferer.cell.radio, interferer.rng(_SETTINGS).random(2)
    frequency = place - 0.5 if interferer.hz is None else interferer.hz / radio.symbol_rate
    gain = _passed(np.array(frequency * (abs(frequency) <= 0.5)), interferer.step, radio.rolloff)
    cycles = phase + frequency / interferer.step * (index + np.arange(count)[:, None])
    return np.asarray(np.exp(2j * np.pi * cycles) / np.sqrt(gain))


def _chirp(interferer: BoundInterferer, index: int, count: int) -> Samples:
    """It sweeps up through the band again and again, as LoRa does."""
    symbols, start = interferer.symbols or _CHIRP_SYMBOLS, interferer.rng(_SETTINGS).random()
    share = (start + (index + np.arange(count)[:, None]) / (symbols * interferer.step)) % 1
    gain = _passed(np.linspace(-0.5, 0.5, 101), interferer.step, interferer.cell.radio.rolloff).mean()
    return np.asarray(np.exp(1j * np.pi * symbols * share * (share - 1)) / np.sqrt(gain))


def _noise(interferer: BoundInterferer, index: int, count: int, columns: int = 1) -> Samples:
    pages = range(index // _PAGE, (index + count - 1) // _PAGE + 1)
    return np.vstack([gaussian(interferer.rng(_NOISE, page), _PAGE, columns) for page in pages])[index % _PAGE :][
        :count
    ]


def _coloured(interferer: BoundInterferer, index: int, count: int) -> Samples:
    """Noise of each antenna's own, behind a filter whose edge lies in the middle of the band."""
    taps = _edge_filter(interferer.step, interferer.cell.radio.rolloff)
    return _filtered(_noise(interferer, index, count + len(taps) - 1, interferer.cell.antennas), taps)


@lru_cache(4)
def _edge_filter(step: float, rolloff: float) -> Samples:
    taps = _filter(lambda frequencies: (1 + 10 ** (_EDGE_DB / 10 * frequencies.clip(-2, 2))) ** -0.5, step)
    return taps / math.sqrt(len(taps) * _power_passed(taps, step, rolloff))


def neighbour_band(cell: Cell) -> tuple[float, float]:
    """The lower and upper frequencies of the next channel up: as wide as the cell's, if the stream has the room."""
    width, step = 1 + cell.radio.rolloff, cell.radio.samples_per_symbol
    if step < (least := width + 4 * _SKIRT):
        raise UserError(
            f"a neighbour lies outside the band: it needs radio.samples_per_symbol of {least:g} or more"
        )
    return width / 2 + _SKIRT, min(1.5 * width, step - width / 2) - _SKIRT


def _neighbour(interferer: BoundInterferer, index: int, count: int) -> Samples:
    """Noise in the next channel. Its level is the one that it would have in the middle of the band."""
    taps = _band_filter(interferer.step, *neighbour_band(interferer.cell))
    return _filtered(_noise(interferer, index, count + len(taps) - 1), taps)


@lru_cache(4)
def _band_filter(step: float, lower: float, upper: float) -> Samples:
    taps = _filter(lambda frequencies: 1.0 * ((frequencies - lower) % step < upper - lower), step)
    return taps / float(np.linalg.norm(taps) * math.sqrt(step))


def _filter(gain: Callable[[NDArray[Any]], NDArray[Any]], step: float) -> Samples:
    """The taps, as a column, of a filter with this gain in amplitude at each frequency."""
    size = 2 * math.ceil(_FILTER_SYMBOLS * step) + 1
    taps = fft.fftshift(fft.ifft(gain(fft.fftfreq(size) * step))) * np.kaiser(size, 12)
    return np.asarray(taps[:, None])


def _recording(interferer: BoundInterferer, index: int, count: int) -> Samples:
    """It is played sample for sample, in a loop, from a random place."""
    recorded, cell = interferer.recorded, interferer.cell
    assert recorded is not None
    start = int(interferer.rng(_SETTINGS).integers(len(recorded.samples)))
    rows = (start + index + np.arange(count)) % len(recorded.samples)
    power = _recorded_power(recorded, cell.antennas, interferer.step, cell.radio.rolloff)
    return recorded.samples[rows, : cell.antennas] / math.sqrt(power)


@lru_cache(4)
def _recorded_power(recorded: Recorded, antennas: int, step: float, rolloff: float) -> float:
    if not (power := _power_passed(recorded.samples[:, :antennas], step, rolloff)):
        raise UserError("the interfering recording has nothing in the cell's band, so it cannot be given a level")
    return power


def _burst(interferer: BoundInterferer, rng: np.random.Generator, start: int) -> tuple[int, Samples]:
    count = min(round((interferer.symbols or _BURST_SYMBOLS) * interferer.step), interferer.cell.block_samples)
    return _somewhere(interferer, rng, start, gaussian(rng, count, 1))


def _impulse(interferer: BoundInterferer, rng: np.random.Generator, start: int) -> tuple[int, Samples]:
    """One sample, which leaves the matched filter with the energy of one symbol."""
    return _somewhere(interferer, rng, start, np.full((1, 1), math.sqrt(interferer.step), complex))


def _somewhere(
    interferer: BoundInterferer, rng: np.random.Generator, start: int, sent: Samples
) -> tuple[int, Samples]:
    """At a random place within the block, and from a new direction."""
    place, response = int(rng.integers(interferer.cell.block_samples - len(sent) + 1)), _response(interferer, rng)
    padded = np.pad(sent, ((len(response) - 1,) * 2, (0, 0)))
    return start + place - len(response) // 2, _filtered(padded, response)


def _other_cell(interferer: BoundInterferer, rng: np.random.Generator, start: int) -> tuple[int, Samples]:
    """Devices that keep the cell's frame and fade as its own do, but hold other preambles."""
    cell, preambles = interferer.cell, _other_preambles(interferer)
    active = rng.choice(len(preambles), interferer.devices, replace=False)
    most = cell.radio.max_frequency_offset
    delays, frequencies = draw_delays(rng, cell, interferer.devices), rng.uniform(-most, most, interferer.devices)
    first, sent = cyclic.burst_for(cell)(cell, preambles[active], delays, frequencies, start, 1.0)
    return first, sent @ gaussian(rng, interferer.devices, cell.antennas)


@lru_cache(4)
def _other_preambles(interferer: BoundInterferer) -> Samples:
    """With as many more symbols as a packet has."""
    cell = interferer.cell
    length = cell.burst_length if cell.packet else cell.length
    return gaussian(interferer.rng(_SETTINGS), max(cell.devices, interferer.devices), length)


class Kind(NamedTuple):
    heard: Waveform
    keys: tuple[str, ...]  # that it takes, besides `chance`


KINDS = {
    "tone": Kind(partial(_steady, _tone), ("profile", "hz")),
    "noise": Kind(partial(_steady, _noise), ("profile",)),
    "chirp": Kind(partial(_steady, _chirp), ("profile", "symbols")),
    "burst": Kind(partial(_events, _burst), ("profile", "symbols")),
    "impulse": Kind(partial(_events, _impulse), ("profile",)),
    "neighbour": Kind(partial(_steady, _neighbour), ("profile",)),
    "coloured": Kind(partial(_steady, _coloured), ()),
    "recording": Kind(partial(_steady, _recording), ("profile", "file", "format")),
    "cell": Kind(partial(_events, _other_cell), ("devices",)),
}
