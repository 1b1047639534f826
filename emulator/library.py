"""What `import emulator` gives: a scene's blocks with their truth, the score of detections in them, and sweeps."""

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emulator import scoring
from emulator.air import scene as air
from emulator.air.waveform import Samples
from emulator.options import SceneOptions, flag
from emulator.sweep import command, study
from emulator.sweep.results import Table
from emulator.sweep.workers import executor, threads
from receiver import progress
from receiver.arrays import Integers, Reals
from receiver.cell import Cell
from receiver.detection import Detections, OwnMethod
from receiver.errors import UserError

_LEAST_BLOCKS = 300  # at a point of a sweep, unless the user says how many


@dataclass(frozen=True, eq=False)
class EmulatedBlock:
    """One block, and its truth. All but `samples` run over the active devices, in ascending order."""

    samples: Samples = field(repr=False)  # (cell.block_rows, antennas), as `Detector.detect` takes them
    devices: Integers
    delays: NDArray[Any]  # symbols
    snr_db: Reals
    frequency_offsets_hz: Reals | None  # where the cell allows them
    channels: Samples | None = field(
        repr=False
    )  # (active, antennas), as `Detections` has them; where flat and still
    payloads: list[bytes] | None  # in a cell with packets
    _truth: air.Truth = field(repr=False)
    _held: int = field(repr=False)  # devices that could have sent


@dataclass(frozen=True)
class Scene(SceneOptions):
    """A cell in use. The keywords are the options of `covsim`, with underscores. A mistake raises `ValueError`.

    `cell` and `air` are each a `Cell` or a file, and `channels` is an array or a file. `active` is the load: the
    active devices in a block. One that is not whole is a mean, about which each device wakes on its own.
    """

    cell: Cell | str | Path | None = None  # type: ignore[assignment]
    air: Cell | str | Path | None = field(default=None, kw_only=True)  # type: ignore[assignment]
    channels: ArrayLike | Path | None = field(default=None, kw_only=True)  # type: ignore[assignment]
    active: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.check()
        if not (self.active is None or isinstance(self.active, numbers.Real)):
            raise UserError(f"active must be one number, not {self.active!r:.40}: give a list to sweep instead")

    def blocks(self, count: int, *, start: int = 0) -> Iterator[EmulatedBlock]:
        """So many blocks, from number `start` on. Each depends only on the scene and its own number."""
        if not all(isinstance(each, int | np.integer) and each >= 0 for each in (count, start)):
            raise UserError(f"count and start must be whole numbers from 0 up, not {count!r} and {start!r}")
        scene = self.scene(self.active)
        return (_block(scene, number) for number in range(start, start + count))


def _block(scene: air.Scene, number: int) -> EmulatedBlock:
    samples, truth = scene.draw(number)
    channels = None
    if scene.has_one_channel and truth.channels is not None:
        gains = scene.frontend.signal_gains(scene.seed, scene.cell.antennas)
        channels = truth.channels * gains * math.sqrt(scene.noise_power)
    known = truth.devices, truth.delays, truth.snr_db, truth.frequency_offsets_hz, channels, truth.payloads
    return EmulatedBlock(samples, *known, truth, len(scene.held))


@dataclass(frozen=True)
class Score:
    """Each rate has its 95% interval, and is None where it had no trials."""

    miss_rate: float | None  # of the active devices: not declared, or declared with a wrong delay
    miss_interval: tuple[float, float]
    false_alarm_rate: float | None  # of the silent devices
    false_alarm_interval: tuple[float, float]
    packet_loss_rate: float | None
    packet_loss_interval: tuple[float, float]
    active_trials: int
    silent_trials: int


def score(detections: Iterable[Detections], blocks: Iterable[EmulatedBlock]) -> Score:
    """Each block's detections against its truth. Anything with `devices` and `delays` serves as detections."""
    errors, packets = [], []
    for found, block in itertools.zip_longest(detections, blocks):
        if found is None or block is None:
            raise UserError("score needs one Detections for each block: keep the blocks in a list, and pass both")
        if not isinstance(block, EmulatedBlock):
            raise UserError(
                f"score takes the detections, then the blocks of Scene.blocks, not {type(block).__name__}"
            )
        errors.append(scoring.count_errors(block._truth, found.devices, found.delays, block._held))
        if getattr(found, "payloads", None) is not None:
            packets.append(scoring.count_packets(block._truth, scoring.payloads_of(found) or {}))
    (miss, false_alarm), loss = scoring.rates(errors), scoring.packet_loss(packets)[0]
    return Score(
        miss.value,
        (miss.low, miss.high),
        false_alarm.value,
        (false_alarm.low, false_alarm.high),
        loss.value,
        (loss.low, loss.high),
        miss.trials,
        false_alarm.trials,
    )


def sweep(
    scene: Scene,
    methods: Sequence[str | OwnMethod] | Mapping[str, str | OwnMethod] | None = None,
    *,
    antennas: ArrayLike | None = None,
    active: ArrayLike | None = None,
    devices: ArrayLike | None = None,
    length: ArrayLike | None = None,
    max_delay: ArrayLike | None = None,
    packet_symbols: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    false_alarm: ArrayLike | None = None,
    interferer_db: ArrayLike | None = None,
    paper: bool = False,
    estimate_noise: bool = False,
    blocks: int | None = None,
    errors: int = 300,
    max_blocks: int = 2000,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Table:
    """`covsim sweep`: each method at every combination of the values given. Returns the rows of results.csv.

    A method is a name as on the command line, or a function of a `receiver.Problem`. A dict gives them labels.
    With `out`, the tables and figures are written there. Without `workers` or `scheduler`, it runs in this process.
    """
    if not isinstance(scene, Scene):
        raise UserError(f"sweep takes an emulator.Scene, not {type(scene).__name__}")
    if paper and (scene.cell or scene.air or scene.preset):
        raise UserError("--paper uses the paper's cell: leave out --cell, --air and --preset, or --paper")
    if scene.clock_ppm:
        raise UserError("a sweep draws each block on its own, so nothing can drift: leave out --clock-ppm")
    if not all(
        each is None or (isinstance(each, int) and each > 0) for each in (blocks, errors, max_blocks, workers)
    ):
        raise UserError("blocks, errors, max_blocks and workers must be whole numbers from 1 up")
    given = {
        "antennas": study.PAPER_ANTENNAS if paper and antennas is None else antennas,
        "active": scene.active if active is None else active,
        "devices": devices,
        "length": length,
        "max_delay": max_delay,
        "packet_symbols": packet_symbols,
        "edge_snr_db": snr_db,
        "false_alarm": false_alarm,
        "interferer_db": interferer_db,
    }
    axes, points = {name: _values(name, each) for name, each in given.items() if each is not None}, []
    methods = [methods] if isinstance(methods, str) or callable(methods) else methods
    for count in axes.pop("antennas", [None]):
        base = scene.scene(0, count)
        base = base.told(noise_power=None) if estimate_noise else base
        usual = (
            study.PAPER_METHODS
            if paper
            else ["network", "any-site"]
            if scene.sites
            else [base.cell.detector.method]
        )
        points += study.points_of(base, axes, methods or usual, paper=paper, load=scene.load)
    if paper and not methods:
        points = command.applicable(points)
    stopping = study.Stopping(blocks or min(_LEAST_BLOCKS, max_blocks), blocks or max_blocks, errors)
    # A function cannot be sent to another process, as a file can.
    is_here = any(point.function for point in points) or not (workers or scheduler)
    if is_here and scheduler:
        raise UserError("a function cannot be sent to a cluster: name it as 'FILE.py:NAME'")
    pool = threads(workers or 1) if is_here else executor(workers, scheduler, progress.say)
    return Table(command.measure(points, stopping, None if out is None else Path(out), pool, not scheduler))


def _values(axis: str, given: ArrayLike) -> list[Any]:
    values = np.ravel(given)
    if not values.size or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise UserError(f"{flag(axis.removeprefix('edge_'))} takes finite numbers, not {given!r:.40}")
    return list(dict.fromkeys(values.tolist()))
