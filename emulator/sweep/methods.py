"""What a sweep can compare: the receiver's methods, the baselines and a user's own, all in one form."""

import copy
import inspect
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.air.plane import SiteScene
from emulator.air.scene import Scene, Truth, ideal_cell
from emulator.air.waveform import Samples
from emulator.scoring import payloads_of
from emulator.sweep import genie, lasso, network, sparse
from emulator.sweep.correlator import Correlator
from emulator.sweep.naming import Named
from emulator.sweep.study import Point
from receiver.arrays import Reals
from receiver.cell import Cell
from receiver.cell.tables import method_names
from receiver.detection import OwnMethod, Problem, own_output
from receiver.detector import Detector
from receiver.errors import UserError
from receiver.service.learning.learner import Learner

Tuning = tuple[float, ...]

_BCD_THRESHOLD, _CDE_THRESHOLD = 0.12, 0.1  # the paper's, as shares of the edge device's power
_OF_PREAMBLES_ONLY = "paper", "sync", "genie", "correlator"
_OF_ONE_ROW = "paper", "genie", "correlator"
LEARNING_BLOCKS = 300  # that a memory hears before it is measured
_MOST_LEARNERS = 64  # that a worker keeps
_learners: dict[str, Learner] = {}  # by the point's key, so that its next batch need not begin again
_networks: dict[str, tuple[int, Iterator[network.Pooled]]] = {}  # the same, with the block that comes next
_POOLING = {"network": network.together, "any-site": network.apart}
_SPARSE: dict[str, OwnMethod] = {"amp": sparse.amp, "omp": sparse.omp}


class Trial(NamedTuple):
    """One block. Only the genie, and the scoring, may look at its truth."""

    scene: Scene
    block: Samples
    truth: Truth


class Ranking(NamedTuple):
    """What a method makes of each device in a block."""

    margins: Reals  # declared from 0 up
    delays: NDArray[Any]
    saturated: bool = False
    payloads: dict[int, bytes | None] | None = None  # of the declared devices, in a cell with packets

    # The method's own scores, and its delays, where the margins are not its own. -∞ is never declared.
    own: tuple[Reals, NDArray[Any]] | None = None
    seconds: float | None = None  # in the method itself, where the receiver works around it

    def split(self, trial: Trial) -> tuple[Reals, Reals]:
        """The scores of the active devices, which are -∞ where the delay is wrong, and those of the silent."""
        truth, silent = trial.truth, np.setdiff1d(trial.scene.held, trial.truth.devices)
        scores, delays = self.own or (self.margins.astype(np.float32), self.delays)
        is_right = np.abs(delays[truth.devices] - truth.delays) < truth.right_within
        return np.where(is_right, scores[truth.devices], -np.inf), scores[silent]


Judge = Callable[[Trial], Ranking]


@dataclass(frozen=True)
class Contender:
    """A row of the table."""

    judge: Callable[[Point, Tuning], Judge]
    check: Callable[[Point], None] = lambda _: None  # raises UserError where the method does not apply
    scene: Callable[[Scene], Scene] = lambda scene: scene  # whose blocks it is given
    tune: Callable[[Sequence[Trial]], Tuning] | None = None  # its settings, from blocks that are not measured
    first_block: int = 0  # that is measured


def method_of(point: Point) -> Contender:
    name = point.method if point.function else Named.parse(point.method).name
    if (name in _POOLING) != isinstance(point.scene, SiteScene) or (name in _POOLING and point.paper):
        raise UserError("--sites goes with the methods network and any-site alone, and not with --paper")
    if point.function or point.code.entry or name in _SPARSE:
        _function_of(point)  # so that a mistake in it is told before any work
        return Contender(_own)
    if name not in (table := _table()):
        names = ", ".join([*table, *_SPARSE])
        raise UserError(f"there is no method {name!r}: choose from {names}, or give your own as FILE.py:NAME")
    if name != point.method:
        raise UserError(f"the {name} method takes no parameters: leave out the brackets")
    if point.method in _OF_PREAMBLES_ONLY and (point.scene.cell.packet or point.scene.true_cell.packet):
        raise UserError(f"the {point.method} method knows no packets: leave it out, or remove the [packet] table")
    if point.method in _OF_ONE_ROW and point.scene.cell.radio.rows_per_symbol > 1:
        raise UserError(
            f"the {point.method} method knows no offsets beyond a quarter of the symbol rate: leave it out"
        )
    return table[point.method]


@lru_cache(1)
def _table() -> dict[str, Contender]:
    cde = _of_the_receiver("cde", _CDE_THRESHOLD)
    return {name: _of_the_receiver(name) for name in method_names()} | {
        "bcd": _of_the_receiver("bcd", _BCD_THRESHOLD),
        "cde": cde,
        "paper": Contender(_as_in_the_paper, _check_paper),
        "cs": Contender(_compressed_sensing, _check_linear, tune=_tune_compressed_sensing),
        "sync": Contender(cde.judge, _check_synchronous, _synchronous),
        "genie": Contender(_genie, _check_genie, genie.informed),
        "correlator": Contender(_correlating),
        "memory": Contender(_remembering, _check_memory, first_block=LEARNING_BLOCKS),
        **dict.fromkeys(_POOLING, Contender(_pooling, first_block=LEARNING_BLOCKS)),
    }


def _of_the_receiver(method: str, paper_threshold: float | None = None) -> Contender:
    """With the cell's rule, unless the paper is being reproduced. The paper's methods rank by their powers."""

    def judge_of(point: Point, _: Tuning) -> Judge:
        detect = _detecting(method, paper_threshold if point.paper else None)

        def judge(trial: Trial) -> Ranking:
            ranking, powers = detect(trial)
            if paper_threshold is None or point.paper:
                return ranking
            return ranking._replace(own=(_logarithm(powers).astype(np.float32), ranking.delays))

        return judge

    return Contender(judge_of)


def _detecting(method: str | OwnMethod, threshold: float | None) -> Callable[[Trial], tuple[Ranking, Reals]]:
    """What the receiver declares with this method, and each device's power."""

    @lru_cache(1)
    def detector(cell: Cell) -> Detector:
        return Detector(cell, method=method, threshold=threshold)

    def detect(trial: Trial) -> tuple[Ranking, Reals]:
        found = detector(trial.scene.cell).detect(trial.block)
        return Ranking(found.margins, found.best_delays, found.saturated, payloads_of(found)), found.gamma.max(
            axis=1
        )

    return detect


def _logarithm(powers: Reals) -> Reals:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(powers.clip(0)))


def _from_output(function: OwnMethod, name: str, active: float, threshold: float | None = None) -> Judge:
    """The receiver's rule declares, but the ranking is from what the function returned for the block, alone."""
    calls: list[tuple[object, tuple[int, ...], float]] = []

    def watched(problem: Problem) -> Any:
        shape, started = problem.atoms.shape[:2], time.perf_counter()
        result = function(replace(problem, active=active))
        calls.append((copy.deepcopy(result), shape, time.perf_counter() - started))
        return result

    watched.__name__ = name
    detect = _detecting(watched, threshold)

    def judge(trial: Trial) -> Ranking:
        calls.clear()
        ranking, devices = detect(trial)[0], trial.scene.cell.devices
        if not calls:  # the receiver broke down before it came to the function
            return ranking._replace(own=(np.full(devices, -np.inf), ranking.delays))
        result, shape, seconds = calls[0]  # any later call is for what is left once packets are decoded
        gamma, scores = own_output(result, name, shape)
        powers, whole = gamma.max(axis=1)[:devices], gamma.argmax(axis=1)[:devices]
        # In a continuous search, its atom lay at the receiver's fraction of a symbol.
        delays = np.where((powers > 0) & (np.abs(ranking.delays - whole) < 1), ranking.delays, whole)
        scores = _logarithm(powers) if scores is None else np.minimum(scores[:devices], np.finfo(float).max / 2)
        return ranking._replace(own=(scores, delays), seconds=seconds)

    return judge


def _remembering(point: Point, _: Tuning) -> Judge:
    """The service's receiver, which has heard every block before this one, whichever worker takes it."""

    def judge(trial: Trial) -> Ranking:
        learner = _learners.pop(point.key, None)
        if learner is None or learner.blocks > trial.truth.block:
            learner = Learner(point.scene.cell.replace(detector={"memory": True}))
        while learner.blocks < trial.truth.block:
            learner.detect(point.scene.draw(learner.blocks)[0])
        found = learner.detect(trial.block)
        _learners[point.key] = learner
        for key in list(_learners)[:-_MOST_LEARNERS]:
            _learners.pop(key, None)
        return Ranking(found.margins, found.best_delays, found.saturated, payloads_of(found))

    return judge


def _pooling(point: Point, _: Tuning) -> Judge:
    """Several sites, which have heard every block before this one. A delay is scored at the site that gives it."""

    def judge(trial: Trial) -> Ranking:
        truth = trial.truth
        assert isinstance(point.scene, SiteScene) and truth.site_delays
        number, blocks = _networks.pop(point.key, (truth.block + 1, iter(())))
        if number > truth.block:
            number, blocks = 0, _POOLING[point.method](point.scene)
        margins, delays, best, payloads = next(itertools.islice(blocks, truth.block - number, None))
        _networks[point.key] = truth.block + 1, blocks
        for key in list(_networks)[:-_MOST_LEARNERS]:
            _networks.pop(key, None)
        delays[:, truth.devices] += truth.delays - np.array(list(truth.site_delays.values()))
        return Ranking(
            margins, delays[best, np.arange(len(best))], False, payloads if point.scene.cell.packet else None
        )

    return judge


def _check_memory(point: Point) -> None:
    if point.paper:
        raise UserError("--paper draws new preambles for each block: leave out the method memory")


def _function_of(point: Point) -> OwnMethod:
    """With its parameters."""
    if point.function:
        return point.function
    name, parameters, *_ = Named.parse(point.method)
    function = point.code.load(name) if point.code.entry else _SPARSE[name]
    try:
        if parameters:
            inspect.signature(function).bind(None, **parameters)
    except TypeError as error:
        raise UserError(f"the method {point.method} does not fit its function: {error}") from None
    return partial(function, **parameters)


def _own(point: Point, _: Tuning) -> Judge:
    """A mistake names the method as the command line does, and the line of the user's file."""
    detect = _from_output(_function_of(point), point.method, point.scene.active)

    def judge(trial: Trial) -> Ranking:
        try:
            return detect(trial)
        except UserError as error:
            cause = error.__cause__ if point.function else None  # in Python, its traceback is wanted
            raise UserError(f"{error}{point.code.place_of(error.__cause__ or error)}") from cause
        except SystemExit as error:
            raise UserError(f"the method {point.method} raised {point.code.explain(error)}") from None

    return judge


def _genie(_: Point, __: Tuning) -> Judge:
    return lambda trial: Ranking(*genie.margins(*trial))


def _check_genie(point: Point) -> None:
    _check_linear(point)
    genie.check(point.scene)


def _check_linear(point: Point) -> None:
    if point.scene.cell.cycle.cyclic or point.scene.true_cell.cycle.cyclic:
        raise UserError(f"the {point.method} method knows no cyclic preambles: compare with the correlator")


def _correlating(_: Point, __: Tuning) -> Judge:
    correlator = lru_cache(1)(Correlator)
    return lambda trial: Ranking(*correlator(trial.scene.cell).margins(trial.block))


def _lasso(penalty: float, threshold: float) -> Judge:
    return _from_output(partial(lasso.group_lasso, penalty=penalty), "cs", 0, threshold)


def _compressed_sensing(point: Point, tuning: Tuning) -> Judge:
    penalty, snr = tuning or (1.0, 1.0)
    return _lasso(penalty, snr / 10 ** (point.scene.cell.edge_snr_db / 10))


def _tune_compressed_sensing(trials: Sequence[Trial]) -> Tuning:
    """The penalty, and the threshold over the noise power."""

    def margins(penalty: float) -> tuple[Reals, Reals]:
        judge = _lasso(penalty, 1.0)
        active, silent = zip(*(judge(trial)._replace(own=None).split(trial) for trial in trials), strict=True)
        return np.concatenate(active), np.concatenate(silent)

    penalty, threshold = lasso.tune(margins)
    return penalty, threshold * 10 ** (trials[0].scene.cell.edge_snr_db / 10)


def _as_in_the_paper(point: Point, _: Tuning) -> Judge:
    """Its BCD, threshold and known noise, behind the matched filter, with no decoys and nothing of `[radio]`."""
    ideal = ideal_cell(point.scene.cell).replace(noise_power=point.scene.noise_power, detector={"decoys": 0})
    detector = Detector(ideal, method="bcd", threshold=_BCD_THRESHOLD)

    def judge(trial: Trial) -> Ranking:
        found = detector.detect_covariance(trial.block @ trial.block.conj().T / ideal.antennas)
        return Ranking(found.margins, found.best_delays)

    return judge


def _check_paper(point: Point) -> None:
    _check_linear(point)
    if point.paper:
        raise UserError("with --paper, bcd is the paper's detector: leave out the method paper")


def _synchronous(scene: Scene) -> Scene:
    """No delays, and preambles that fill the block."""
    return scene.varied(max_delay=0, preambles={"length": scene.cell.block_length})


def _check_synchronous(point: Point) -> None:
    _check_linear(point)
    cells = point.scene.cell, point.scene.true_cell
    if any(cell.radio.is_continuous for cell in cells):
        raise UserError("the sync method knows only whole delays and no frequency offsets: leave it out")
    if any(cell.settings.preambles is None for cell in cells):
        raise UserError("the sync method needs longer preambles than the file holds: use a seed")
