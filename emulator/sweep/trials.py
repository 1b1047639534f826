"""A worker's job: one method on a few blocks of one scene, scored."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.propagation import Samples, gaussian
from emulator.scene import Scene, Truth, ideal_cell
from emulator.scoring import Errors, count_errors, delay_squares
from emulator.sweep import genie, lasso
from emulator.sweep.study import Point
from receiver.cell import Cell
from receiver.detection import Detector
from receiver.detection.kernels.algebra import Integers, Reals
from receiver.detection.methods import METHODS as RECEIVER_METHODS
from receiver.detection.rules import power_margins
from receiver.errors import UserError

METHODS = [*RECEIVER_METHODS, "paper", "cs", "sync", "genie"]

# The lines at which margins are counted, for the trade-off curves. They are closest around the rule's own, 0.
LINES = np.sinh(np.arange(-300, 301) / 50)

_PAPER_THRESHOLDS = {"bcd": 0.12, "cde": 0.1}
_TUNING_BLOCKS = 40
_TUNING_SEEDS = 2**64  # added to a seed, so that no measured block is tuned on

Tuning = tuple[float, ...]
# Every device's margin and its delay, and whether the block is saturated.
Judge = Callable[[Cell, Samples, Truth], tuple[Reals, Integers, bool]]


@dataclass(frozen=True)
class Batch:
    """The outcome of some consecutive blocks."""

    errors: list[Errors]
    hits: list[int]  # for each of LINES, the active devices that reach it with the right delay
    phantoms: list[int]  # and the silent devices that reach it
    saturated: int  # blocks
    seconds: float
    delay_squares: float = 0.0  # of the hits


def check(point: Point) -> None:
    if point.method not in METHODS:
        raise UserError(f"there is no method {point.method!r}: choose from {', '.join(METHODS)}")
    if point.method == "paper" and point.paper:
        raise UserError("with --paper, bcd is the paper's detector: leave out the method paper")
    if point.method in ("sync", "genie") and point.scene.cell.radio.is_off_grid:
        raise UserError(f"the {point.method} method knows only whole delays and no frequency offsets: leave it out")
    if point.method == "sync" and point.scene.cell.settings.preambles is None:
        raise UserError("the sync method needs longer preambles than the file holds: use a seed")


def tune(point: Point) -> Tuning:
    """The penalty and the threshold of `cs`, from blocks of their own."""
    apart = replace(point, scene=replace(point.scene, seed=point.scene.seed + _TUNING_SEEDS))
    scale = point.scene.noise_power**-0.5
    with threadpool_limits(1):
        return lasso.tune([(c, block * scale, t) for c, block, t in _trials(apart, range(_TUNING_BLOCKS))])


def run_batch(point: Point, numbers: range, tuning: Tuning) -> Batch:
    started, judge = time.perf_counter(), _judge(point, tuning)
    errors, hits, phantoms = [], [], []
    saturated, squares = 0, 0.0
    with threadpool_limits(1):
        for cell, block, truth in _trials(point, numbers):
            margins, delays, is_saturated = judge(cell, block, truth)
            saturated += is_saturated
            declared = np.flatnonzero(margins >= 0)
            errors.append(count_errors(truth, declared, delays[declared], cell.devices))
            squares += delay_squares(truth, declared, delays[declared])
            hits.append(margins[truth.devices][np.abs(delays[truth.devices] - truth.delays) < truth.right_within])
            phantoms.append(np.delete(margins, truth.devices))
    return Batch(errors, _reaching(hits), _reaching(phantoms), saturated, time.perf_counter() - started, squares)


def _reaching(margins: list[Reals]) -> list[int]:
    ordered = np.sort(np.concatenate(margins))
    return [int(count) for count in len(ordered) - np.searchsorted(ordered, LINES)]


def _trials(point: Point, numbers: range) -> Iterator[tuple[Cell, Samples, Truth]]:
    scene = _synchronous(point.scene) if point.method == "sync" else point.scene
    for number in numbers:
        if point.paper:
            rng, cell = np.random.default_rng([scene.seed, number, 2]), scene.cell
            scene = scene.varied(preambles=gaussian(rng, cell.devices, cell.length))
        yield scene.cell, *scene.draw(number)


def _synchronous(scene: Scene) -> Scene:
    """No delays, and preambles that fill the block."""
    return scene.varied(max_delay=0, preambles={"length": scene.cell.block_length})


def _judge(point: Point, tuning: Tuning) -> Judge:
    scale = point.scene.noise_power**-0.5
    if point.method == "genie":
        return lambda cell, block, truth: (*genie.margins(cell, block * scale, truth, cell.detector.ceiling), False)

    def compressed_sensing(cell: Cell, block: Samples, _: Truth) -> tuple[Reals, Integers, bool]:
        power, delays = lasso.powers(cell, block * scale, tuning[0])
        return power_margins(power, tuning[1]), delays, False

    if point.method == "cs":
        return compressed_sensing
    if point.method == "paper":
        return _as_in_the_paper(point.scene)
    method = "cde" if point.method == "sync" else point.method
    threshold = _PAPER_THRESHOLDS.get(method) if point.paper else None
    detector = lru_cache(1)(lambda cell: Detector(cell, method=method, threshold=threshold))

    def receiver(cell: Cell, block: Samples, _: Truth) -> tuple[Reals, Integers, bool]:
        found = detector(cell).detect(block)
        return found.margins, found.best_delays, found.saturated

    return receiver


def _as_in_the_paper(scene: Scene) -> Judge:
    """Its BCD, threshold and known noise, behind the matched filter, and blind to the rest of `[radio]`."""
    ideal = ideal_cell(scene.cell).replace(noise_power=scene.noise_power)
    detector = Detector(ideal, method="bcd", threshold=_PAPER_THRESHOLDS["bcd"])

    def judge(cell: Cell, block: Samples, _: Truth) -> tuple[Reals, Integers, bool]:
        found = detector.detect_covariance(block @ block.conj().T / cell.antennas)
        return found.margins, found.best_delays, False

    return judge
