"""Whether the workers can keep up with a live stream, judged at start from a few made-up blocks."""

import math
import statistics
import time

import numpy as np
import structlog

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell, pulse
from receiver.detection.dictionary import is_scanned
from receiver.detection.prior import Prior
from receiver.detection.tracked import StreamState
from receiver.framing import Arrival, Block
from receiver.packets.format import transmit
from receiver.service.learning.tracking import LAG
from receiver.service.workers.job import Work, cores

_BLOCKS = 5  # the first of which may have to load kernels
_BUDGET_S = 1.0  # after which no further block is begun

events = structlog.get_logger()


def warn_if_too_slow(cell: Cell, work: Work, workers: int, block_rate: float | None) -> None:
    """`block_rate` is in blocks a second. Without it, it follows from the cell's sample rate, if there is one."""
    if not (rate := block_rate or cell.block_rate):
        return
    active = max(round(min(0.3 * cell.devices, 0.6 * cell.length, 4 * cell.antennas)), 1)
    seconds, running = _seconds_a_block(cell, work, active), min(workers, cores(), LAG)
    if (needed := math.ceil(rate * seconds)) > running:
        events.warning(
            f"blocks will come faster than they can be detected, and some will be shed: {_advice(cell, needed)}",
            blocks_per_s=float(f"{rate:.3g}"),
            served_per_s=float(f"{running / seconds:.3g}"),
            with_active_devices=active,
        )


def _advice(cell: Cell, needed: int) -> str:
    changes = {
        f"pass --workers {needed}": needed <= min(cores(), LAG),
        f"run {needed} workers on more cores, or with --scheduler": cores() < needed <= LAG,
        'set detector.method = "fast-bcd"': cell.detector.method != "fast-bcd",
        "set detector.memory = true": is_scanned(cell) and not cell.detector.memory,
        "lower radio.max_frequency_offset_hz": cell.radio.max_frequency_offset * cell.length > 0.5,
    }
    others = "".join(f"{change}; " for change, applies in changes.items() if applies)
    return f"{others}{'or ' * bool(others)}send blocks less often, with a longer frame.period"


def _seconds_a_block(cell: Cell, work: Work, active: int) -> float:
    """The lower median of a few, in this thread's own time, so that other work on the machine raises no warning."""
    rng, state, seconds = np.random.default_rng(0), StreamState(), list[float]()
    hz = cell.radio.max_frequency_offset_hz * np.random.default_rng(1).uniform(-1, 1, cell.devices)
    if cell.offsets_hz is not None:
        hz = np.where(np.isnan(cell.offsets_hz), hz, cell.offsets_hz)
    prior = Prior(frequency_offset_hz=hz) if cell.detector.memory and is_scanned(cell) else None  # as it soon is
    while len(seconds) < _BLOCKS and sum(seconds[1:]) < _BUDGET_S:
        block, started = Block("", 1, _made_up(cell, active, hz, rng), Arrival()), time.thread_time()
        state = work(block, state._replace(prior=prior)).state or state
        seconds.append(time.thread_time() - started)
    return max(statistics.median_low(seconds), 1e-6)


def _made_up(cell: Cell, active: int, hz: Reals, rng: np.random.Generator) -> Matrix:
    """Devices in Rayleigh fading, from the edge's level to 20 dB over it, at any delay, and at these offsets."""

    def gaussian(rows: int) -> Matrix:
        return rng.normal(scale=0.5**0.5, size=(rows, 2 * cell.antennas)).view(complex)

    devices = rng.choice(cell.devices, active, replace=False)
    sent = np.array([transmit(cell, n, rng.bytes(cell.packet.bytes) if cell.packet else None) for n in devices])
    sent = np.pad(sent, [(0, 0), (0, cell.block_length - sent.shape[1])])
    radio, frequencies = cell.radio, np.fft.fftfreq(cell.block_length).astype(float)
    delays = rng.uniform(0, cell.max_delay, (active, 1))
    delays = delays if radio.fractional_delay else delays.round()
    aliases = (frequencies + turn for turn in (-1, 0, 1))  # of the pulse, at one sample a symbol
    delaying = sum(pulse.spectrum(each, radio.rolloff) * np.exp(-2j * np.pi * delays * each) for each in aliases)
    offsets = hz[devices, None] / radio.symbol_rate
    spectra, fine = np.fft.fft(sent), radio.rows_per_symbol
    if fine > 1:  # the rows then hold the sender's pulse alone
        spectra, frequencies = np.tile(spectra, fine), np.fft.fftfreq(cell.block_rows, 1 / fine).astype(float)
        delaying = np.sqrt(fine * pulse.spectrum(frequencies, radio.rolloff)) * np.exp(
            -2j * np.pi * delays * frequencies
        )
    sent = np.fft.ifft(spectra * delaying) * np.exp(2j * np.pi * offsets / fine * np.arange(cell.block_rows))
    amplitudes = 10 ** ((cell.edge_snr_db + rng.uniform(0, 20, active)) / 20)
    heard = (sent.T * amplitudes) @ gaussian(active) + gaussian(cell.block_rows)
    return np.asarray(heard * math.sqrt(cell.noise_power or 1))
