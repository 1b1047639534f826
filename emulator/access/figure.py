"""`covsim pilots`: does phase 3 earn its symbols? Channel error against all the symbols spent on it."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from emulator.access.exchange import through_the_air
from emulator.access.slot import Slot
from emulator.access.station import estimate
from emulator.air.propagation import Samples
from emulator.air.scene import Scene, Truth
from emulator.air.waveform import delayed
from receiver.cell import Cell
from receiver.detection import Detections, delayed_preambles
from receiver.detector import Detector
from receiver.errors import UserError

PREAMBLES, PILOTS, BOTH = "Preambles alone, made longer", "Orthogonal pilots alone", "Preambles and pilots together"

Curves = dict[str, list[tuple[float, float]]]  # of symbols, and the error in dB


def measure(scene: Scene, blocks: int, on_progress: Callable[[float, float], None]) -> Curves:
    """Over the active devices that are detected. All routes use the detected delays and powers."""
    cell = scene.cell
    if cell.radio.is_continuous or cell.settings.preambles is None or not scene.active:
        raise UserError(
            "the comparison needs active devices, seeded preambles, whole delays and no frequency offsets"
        )
    if scene.air or scene.interferers or not scene.propagation.is_block_fading:
        raise UserError(
            "phase 3 has only flat, still channels: leave out --air, --interferer and multipath's options"
        )
    extras = [math.ceil(scene.active * share) for share in (0, 0.5, 1, 1.5, 2)]
    sums: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(4))
    for i, extra in enumerate(extras):
        longer = cell.replace(preambles={"length": cell.length + extra}, frame={"period": None})
        detector = Detector(longer)
        for number in range(blocks):
            block, truth = replace(scene, cell=longer).draw(number)
            found = detector.detect(block)
            block, atoms = block / math.sqrt(found.noise_power), _atoms(longer, found)
            sums[PREAMBLES, extra] += _errors(block, atoms, found, truth)
            for length in extras[2:] if not extra else ():
                samples, pilots = _phase_three(
                    cell, found, truth, length, np.random.default_rng([scene.seed, number, 5])
                )
                sums[PILOTS, length] += _errors(samples, pilots, found, truth) + np.array([0, 0, len(block), 0])
                sums[BOTH, length] += _errors(np.vstack([block, samples]), np.hstack([atoms, pilots]), found, truth)
            on_progress(i * blocks + number + 1, len(extras) * blocks)
    curves: Curves = defaultdict(list)
    for (name, _), (error, energy, symbols, count) in sums.items():
        if not energy:
            raise UserError("no active device was detected: give the cell more antennas, or fewer active devices")
        curves[name].append((symbols / count, 10 * math.log10(error / energy)))
    return curves


def _atoms(cell: Cell, found: Detections) -> Samples:
    return np.asarray(delayed_preambles(cell)[found.devices, found.delays])


def _phase_three(
    cell: Cell, found: Detections, truth: Truth, length: int, rng: np.random.Generator
) -> tuple[Samples, Samples]:
    """The samples, and each detected device's pilot."""
    assert truth.channels is not None
    pilots = Slot(max(length, len(found.devices)), 1).pilots(list(range(len(found.devices))))
    _, true, declared = np.intersect1d(truth.devices, found.devices, return_indices=True)
    sent = delayed(pilots[declared], truth.delays[true] - found.delays[declared], cell.radio.rolloff)
    return through_the_air(sent, truth.channels[true], rng), pilots


def _errors(samples: Samples, sequences: Samples, found: Detections, truth: Truth) -> np.ndarray:
    """The squared error, the channels' energy, the symbols used, and 1."""
    assert truth.channels is not None
    _, true, declared = np.intersect1d(truth.devices, found.devices, return_indices=True)
    error = estimate(samples, sequences, 10 ** (found.snr_db / 10))[declared] - truth.channels[true]
    return np.array([np.sum(np.abs(error) ** 2), np.sum(np.abs(truth.channels[true]) ** 2), len(samples), 1])


def draw(curves: Curves, scene: Scene, blocks: int, path: Path) -> None:
    figure, cell = Figure((6.4, 4.2), dpi=130, layout="constrained"), scene.cell
    axes = figure.subplots()
    for (name, points), marker in zip(curves.items(), "os^", strict=True):
        axes.plot(*zip(*points, strict=True), marker=marker, label=name)
    axes.set(xlabel="Uplink symbols before the data, phases 1 and 3 together", ylabel="Channel error, NMSE in dB")
    title = (
        f"{scene.active} of {cell.devices} devices, {cell.antennas} antennas, {cell.edge_snr_db:g} dB at the edge"
    )
    axes.set_title(f"{title}; {blocks} blocks a point", fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend()
    try:
        figure.savefig(path)
    except (OSError, ValueError) as error:
        raise UserError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
