"""From a fit and its verdict to what the user is told: in the user's units, and without the decoys."""

import math

import numpy as np

from receiver.cell import Cell
from receiver.detection.clean.observation import Interferer
from receiver.detection.decide.rules import Verdict, below_zero
from receiver.detection.detections import Detections, Interference
from receiver.detection.methods.task import Fit, Task


def findings(cell: Cell, task: Task, fit: Fit, verdict: Verdict, has_failed: bool) -> Detections:
    radio, margins, of_decoys = cell.radio, verdict.margins.copy(), verdict.margins[cell.decoys]
    margins[cell.decoys] = below_zero(of_decoys)
    devices, (delays, frequencies) = np.flatnonzero(margins >= 0), fit.places.T
    if radio.fractional_delay:
        delays = task.dictionary.in_window(delays + fit.others.spread_delay)
    else:
        delays = delays.astype(np.int64)
    power, ratio = fit.power + fit.others.spread_power, np.maximum(fit.ratio[devices], 1)
    channels = None
    if task.observation.block is not None:
        # An atom's phase is 0 in the middle of the block, and a channel's is that at its start.
        turns = np.exp(-1j * np.pi * frequencies[devices, None] * cell.block_length)
        channels = task.observation.to_cell(fit.channels[devices]) * turns
    return Detections(
        devices,
        delays[devices],
        10 * np.log10(power[devices] / verdict.noise_power),
        fit.residual.antennas * (ratio - 1 - np.log(ratio)),
        np.minimum(fit.probability[devices], 1) if cell.detector.method == "bayes" else None,
        frequencies[devices] * radio.symbol_rate if radio.max_frequency_offset_hz else None,
        verdict.noise_power,
        verdict.saturated or has_failed,
        verdict.foreign,
        margins[: cell.devices],
        delays[: cell.devices],
        fit.evidence[: cell.devices],
        channels,
        power[: cell.devices],
        cell.max_delay,
        has_failed,
        verdict.sensitivity_db,
        [_told(each, cell, verdict.noise_power) for each in task.observation.taken_out(verdict.noise_power)],
        {"tried": len(of_decoys), "declared": int(np.count_nonzero(of_decoys >= 0))} if len(of_decoys) else None,
        unsearched=int(np.count_nonzero(fit.unsearched < cell.devices)),
    )


def _told(interferer: Interferer, cell: Cell, noise_power: float) -> Interference:
    fine = cell.radio.rows_per_symbol
    power = interferer.power * (1 if interferer.kind == "impulse" else fine)
    inr_db = 10 * math.log10(max(power / noise_power, 1e-6))
    told: Interference = {"kind": interferer.kind, "inr_db": round(inr_db, 1)}
    if interferer.kind == "impulse":
        told["symbol"] = round(interferer.at / fine, 1)
    elif interferer.kind == "tone" and cell.sample_rate:
        told["frequency_hz"] = round(interferer.at * fine * cell.radio.symbol_rate, 1)
    return told
