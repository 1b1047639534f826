"""A worker's job: one method on a few blocks of one scene, scored."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.air.propagation import gaussian
from emulator.scoring import Errors, PacketErrors, count_errors, count_packets, delay_squares
from emulator.sweep.methods import Trial, Tuning, method_of
from emulator.sweep.study import Point
from emulator.sweep.tradeoff import packed

_TUNING_BLOCKS = 40
_TUNING_SEEDS = 2**64  # added to a seed, so that no measured block is tuned on


@dataclass(frozen=True)
class Batch:
    """The outcome of some consecutive blocks."""

    errors: list[Errors]
    scores: str  # of the devices, for the trade-off curve, as `tradeoff.packed` writes them
    saturated: int  # blocks
    seconds: float
    delay_squares: float = 0.0  # of the hits
    packets: list[PacketErrors] = field(default_factory=list)  # in a cell that has them
    block_seconds: float = 0.0  # the median that the method itself took


def tune(point: Point) -> Tuning:
    """The settings of a method that has any, from blocks of their own."""
    point.code.check_installed()
    apart = replace(point, scene=replace(point.scene, seed=point.scene.seed + _TUNING_SEEDS))
    tuner = method_of(point).tune
    with threadpool_limits(1):
        return tuner(list(_trials(apart, range(_TUNING_BLOCKS)))) if tuner else ()


def run_batch(point: Point, numbers: range, tuning: Tuning = ()) -> Batch:
    point.code.check_installed()
    started, judge = time.perf_counter(), method_of(point).judge(point, tuning)
    errors, scores, packets, times = [], [], [], []
    saturated, squares = 0, 0.0
    with threadpool_limits(1):
        for trial in _trials(point, numbers):
            before = time.perf_counter()
            verdict, truth, held = judge(trial), trial.truth, trial.scene.held
            times.append(verdict.seconds or time.perf_counter() - before)
            saturated += verdict.saturated
            declared = held[verdict.margins[held] >= 0]
            errors.append(count_errors(truth, declared, verdict.delays[declared], len(held)))
            squares += delay_squares(truth, declared, verdict.delays[declared])
            scores.append(verdict.split(trial))
            if verdict.payloads is not None:
                packets.append(count_packets(truth, verdict.payloads))
    seconds = time.perf_counter() - started
    return Batch(errors, packed(scores), saturated, seconds, squares, packets, float(np.median(times)))


def _trials(point: Point, numbers: range) -> Iterator[Trial]:
    scene = method_of(point).scene(point.scene)
    for number in numbers:
        if point.paper:
            rng, cell = np.random.default_rng([scene.seed, number, 2]), scene.cell
            scene = scene.varied(preambles=gaussian(rng, cell.devices, cell.length))
        yield Trial(scene, *scene.draw(number + method_of(point).first_block))
