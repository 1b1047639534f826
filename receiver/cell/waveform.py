"""A device's pulse-shaped burst as a SigMF recording, ready to transmit."""

import json
import math

import numpy as np
from numpy.typing import NDArray

from receiver.cell import pulse
from receiver.cell.cell import Cell
from receiver.errors import UserError

_PEAK = 0.8  # of full scale
_USUAL_SAMPLES_PER_SYMBOL = 4


def payload_of(cell: Cell, text: str | None) -> bytes | None:
    """From `--payload`."""
    if text is None:
        if cell.packet:
            raise UserError(f"this cell has packets: add --payload, with {cell.packet.bytes} bytes in hex")
        return None
    try:
        return bytes.fromhex(text.lower().removeprefix("0x"))
    except ValueError:
        raise UserError(f"--payload takes two hex digits a byte, such as 0a0b0c0d, not {text!r:.40}") from None


def export(
    cell: Cell, device: int, samples_per_symbol: float | None, symbols: NDArray[np.complex128] | None = None
) -> tuple[bytes, bytes]:
    """The metadata, and the samples. The annotation starts at the peak of the first symbol, or at its prefix.

    `symbols` are those that the device sends, where they are more than its preamble.
    """
    radio = cell.radio
    symbols = np.tile(cell.preambles[device], cell.cycle.repetitions) if symbols is None else symbols
    step = samples_per_symbol or (
        radio.samples_per_symbol if radio.samples_per_symbol > 1 else _USUAL_SAMPLES_PER_SYMBOL
    )
    if not step >= 1 + radio.rolloff:
        raise UserError(f"--samples-per-symbol must be at least 1 + rolloff, {1 + radio.rolloff:g}")
    lead, samples = (_repeated if cell.cycle.cyclic else _pulsed)(cell, symbols, step)

    sent = "preamble and packet" if cell.packet else "preamble"
    whole = {
        "core:version": "1.2.5",
        "core:datatype": "cf32_le",
        "core:num_channels": 1,
        "core:description": f"The {sent} of device {device} in the cell {cell.fingerprint}:"
        f" {step:g} samples a symbol, root raised cosine of roll-off {radio.rolloff:g}",
    }
    rate = {"core:sample_rate": radio.symbol_rate * step} if radio.sample_rate else {}
    note = {
        "core:sample_start": lead,
        "core:sample_count": round((cell.prefix + len(symbols)) * step),
        "core:label": f"device {device}",
    }
    metadata = {"global": whole | rate, "captures": [{"core:sample_start": 0}], "annotations": [note]}
    scaled = samples * (_PEAK / np.abs(samples).max())
    return json.dumps(metadata, indent=2).encode() + b"\n", scaled.astype("<c8").tobytes()


def _pulsed(cell: Cell, symbols: NDArray[np.complex128], step: float) -> tuple[int, NDArray[np.complex128]]:
    """The samples before the first symbol's peak, and all of them."""
    lead = math.ceil(2 * pulse.reach(cell.radio.rolloff) * step)
    times = (np.arange(math.ceil((len(symbols) - 1) * step) + 2 * lead + 1) - lead) / step
    samples = np.zeros(len(times), complex)
    for k, symbol in enumerate(symbols):
        samples += symbol * pulse.root_raised_cosine(times - k, cell.radio.rolloff)
    return lead, samples


def _repeated(cell: Cell, symbols: NDArray[np.complex128], step: float) -> tuple[int, NDArray[np.complex128]]:
    """The same for a cyclic preamble: its prefix, if the cell knows one, and its repetitions."""
    from scipy.signal import czt

    length, prefix = cell.length, float(cell.prefix)
    bins, count = np.arange(-length, length), round((prefix + cell.block_length) * step)
    spectrum = np.fft.fft(symbols[:length])[bins] * pulse.spectrum(bins / length, cell.radio.rolloff) ** 0.5
    samples = czt(
        spectrum * np.exp(-2j * np.pi * bins * prefix / length), count, np.exp(2j * np.pi / (length * step))
    )
    return 0, np.asarray(samples * np.exp(-2j * np.pi * np.arange(count) / step), np.complex128)
