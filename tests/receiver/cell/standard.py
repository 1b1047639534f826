"""A PRACH as TS 38.211 words it, with none of the project's code."""

import numpy as np

from receiver import Cell
from receiver.framing import Block, Chunk, Framer


def prach_cell(form="B4", root=0, zone=14, khz=30, rate=7.68e6, antennas=2, frame=None, place=None, **radio):
    table = {"kind": "prach", "format": form, "root_index": root, "zero_correlation_zone": zone}
    table |= {} if str(form)[0] not in "ABC" else {"subcarrier_spacing_khz": khz}
    table |= place or {}
    radio = {"sample_rate": rate, "max_frequency_offset_hz": 400.0} | radio
    return Cell(table, antennas=antennas, radio=radio, frame=frame or {})


def sequence(length, u, shift):
    i = (np.arange(length) + shift) % length
    return np.exp(-1j * np.pi * u * i * (i + 1) / length)


def sent(times_s, symbols, spacing_hz, prefix_s, repetitions, middle_hz=0.0):
    """Of unit power, at these times after the start of the prefix."""
    length = len(symbols)
    hz = (np.arange(length) - length // 2) * spacing_hz + middle_hz
    is_on = (times_s >= 0) & (times_s < prefix_s + repetitions / spacing_hz)
    samples = np.zeros(len(times_s), complex)
    samples[is_on] = np.exp(2j * np.pi * np.outer(times_s[is_on] - prefix_s, hz)) @ np.fft.fft(symbols) / length
    return samples


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def framed(cell, samples):
    """The symbols of each whole block of a stream."""
    pieces = Framer(cell).push(Chunk("s", 0, samples, end=True))
    return [piece.samples for piece in pieces if isinstance(piece, Block)]
