"""What a sweep measures: its points, and when each has seen enough blocks."""

import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from uuid import uuid4

from emulator.air.scene import Scene, usual_load
from emulator.options import whole_if_so
from emulator.sweep.code import Code
from emulator.sweep.naming import Named
from receiver.cell import Cell
from receiver.detection import OwnMethod
from receiver.errors import UserError

# What can be swept: the column in results.csv, and its label in a plot.
AXES = {
    "antennas": "Antennas, M",
    "active": "Active devices, K",
    "devices": "Devices, N",
    "length": "Preamble length, L",
    "max_delay": "Largest delay, symbols",
    "packet_symbols": "Symbols in a packet",
    "edge_snr_db": "Edge SNR, dB",
    "false_alarm": "False-alarm ceiling",
    "interferer_db": "Interferer's level over the noise, dB",
}
PAPER_ANTENNAS = [4, 6, 8, 10, 12, 16]
PAPER_METHODS = ["bcd", "cde", "cs", "sync", "genie", "fast-bcd"]


@dataclass(frozen=True)
class Point:
    """One method in one scene. With `paper`, each block has fresh preambles and the paper's thresholds hold."""

    scene: Scene
    method: str
    paper: bool
    code: Code = field(default_factory=Code)
    label: str | None = field(default=None, repr=False)  # in tables and figures
    function: OwnMethod | None = field(default=None, repr=False)  # where the method was given as one

    @property
    def coordinates(self) -> dict[str, float]:
        scene, cell = self.scene, self.scene.cell
        return {
            "antennas": cell.antennas,
            "active": scene.active,
            "devices": cell.devices,
            "length": cell.length,
            "max_delay": cell.max_delay,
            **({"packet_symbols": cell.packet.symbols} if cell.packet else {}),
            "edge_snr_db": cell.edge_snr_db,
            "false_alarm": cell.detector.ceiling,
            **({"interferer_db": max(each.level_db for each in scene.interferers)} if scene.interferers else {}),
        }

    @cached_property
    def key(self) -> str:
        """Names everything that the point's counts depend on."""
        cell = self.scene.cell
        text = repr(
            (
                self,
                _keys(cell),
                cell.fingerprint,
                self.scene.air and (_keys(self.scene.air), self.scene.air.fingerprint),
                self.scene.levels_db.tolist(),
                None if cell.levels_db is None else cell.levels_db.tolist(),
                *([self.scene.deployment] if self.scene.deployment else []),
                *([mhz] if (mhz := self.scene.propagation.carrier_mhz) else []),
                *([] if cell.offsets_hz is None else cell.offsets_hz.tolist()),
            )
        )
        return hashlib.sha256(text.encode()).hexdigest()[:16]


def _keys(cell: Cell) -> dict[str, Any]:
    """Less those that have no effect, so that journals from before they existed still resume."""
    return cell.settings.model_dump(exclude={"detector": {"memory"}} | ({} if cell.packet else {"packet": True}))


@dataclass(frozen=True)
class Stopping:
    """A point runs from `least` to `most` blocks, and stops between them once it has `errors` of each kind."""

    least: int
    most: int
    errors: int


def points_of(
    base: Scene,
    axes: Mapping[str, Sequence[Any]],
    methods: Sequence[str | OwnMethod] | Mapping[str, str | OwnMethod],
    *,
    paper: bool = False,
    load: Callable[[Cell], float] = usual_load,
) -> list[Point]:
    """Every combination. Unless `active` is an axis, each cell has its `load`."""
    points, entrants = [], _entrants(base, methods, paper)
    for values in itertools.product(*axes.values()):
        keys = dict(zip(axes, values, strict=True))
        active, scene = keys.pop("active", None), replace(base, active=0)
        if (level_db := keys.pop("interferer_db", None)) is not None:
            if not base.interferers:
                raise UserError("--interferer-db sets the level of the interferers: name one with --interferer")
            scene = replace(scene, interferers=tuple(replace(each, level_db=level_db) for each in base.interferers))
        if recipe := {key: keys.pop(key) for key in ("devices", "length") if key in keys}:
            if not (base.cell.settings.preambles and base.true_cell.settings.preambles):
                raise UserError("only seeded preambles can change in size: leave out --devices and --length")
            keys["preambles"] = recipe
        if "false_alarm" in keys:
            keys["detector"] = {"false_alarm": keys.pop("false_alarm")}
        if "packet_symbols" in keys:
            if not (base.cell.packet and base.true_cell.packet):
                raise UserError("--packet-symbols needs a cell with a [packet] table, such as --preset sensors")
            keys["packet"] = {"symbols": keys.pop("packet_symbols")}
        if "max_delay" in keys or "packet" in keys or recipe:
            keys["frame"] = {"period": None}
        scene = scene.varied(**keys)
        scene = replace(scene, active=load(scene.cell) if active is None else whole_if_so(active))
        points += [replace(each, scene=scene) for each in entrants]
    return points


def _entrants(
    scene: Scene, methods: Sequence[str | OwnMethod] | Mapping[str, str | OwnMethod], paper: bool
) -> list[Point]:
    """A point for each method. A mapping's keys are labels."""
    labelled = (
        methods.items() if isinstance(methods, Mapping) else [(None, each) for each in dict.fromkeys(methods)]
    )
    points: dict[str, Point] = {}
    for label, method in labelled:
        if isinstance(method, str):
            named = Named.parse(method)
            point = Point(scene, named.call, paper, Code.of(named.name), label or named.label)
        elif callable(method):
            # No digest tells all that a function depends on, so its work is never taken up again.
            name, code = getattr(getattr(method, "func", method), "__name__", "own"), Code(sent_digest=uuid4().hex)
            point = Point(scene, label or name, paper, code, label or name, method)
        else:
            raise UserError(f"a method must be a name or a function of a Problem, not {type(method).__name__}")
        if points.setdefault(point.label or point.method, point) is not point:
            raise UserError(f"two methods are called {point.label or point.method!r}: give each a label of its own")
    return list(points.values())
