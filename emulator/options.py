"""The options that describe a scene, which several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from emulator.scene import Scene

_SDR = {"spread_db": 20.0, "dc_db": 20.0, "gain_spread_db": 2.0, "noise_spread_db": 1.0, "clip_db": 11.0}


def _decibels(help: str) -> Any:
    return Option(min=0, max=100, help=help)


@dataclass(frozen=True)
class SceneOptions:
    cell: Annotated[Path | None, Option(metavar="FILE", help="The cell file.  [default: the paper's cell]")] = None
    preset: Annotated[
        str | None,
        Option(metavar="NAME", help="sdr: a real radio's cell and faults, which other options override."),
    ] = None
    seed: Annotated[int, Option(min=0, help="Of activity, delays, channels and noise.")] = 0
    random_load: Annotated[
        bool, Option("--random-load", help="Each device wakes on its own, --active of them on average.")
    ] = False
    spread_db: Annotated[float | None, _decibels("Spread the devices' levels from the edge's up.")] = None
    path_loss: Annotated[bool, Option("--path-loss", help="Place the devices across the cell.")] = False
    shadowing_db: Annotated[float, Option(min=0, max=20, help="Log-normal shadowing.")] = 0.0
    correlation: Annotated[float, Option(min=0, max=1, help="Between neighbouring antennas.")] = 0.0
    channels: Annotated[
        Path | None, Option(metavar="FILE", help="Draw channels from this (positions, antennas) .npy or .npz.")
    ] = None
    dc_db: Annotated[float | None, Option(min=-100, max=100, help="A DC offset, over an edge device.")] = None
    gain_spread_db: Annotated[float | None, _decibels("Spread the antennas' gains.")] = None
    noise_spread_db: Annotated[float | None, _decibels("Spread the antennas' noise.")] = None
    dead_antenna: Annotated[int | None, Option(min=0, help="This antenna hears only its own noise.")] = None
    clip_db: Annotated[float | None, _decibels("Clip this far over the samples' RMS.")] = None
    carrier_offset_hz: Annotated[float | None, Option(min=-1e9, max=1e9, help="Common to all devices.")] = None
    clock_ppm: Annotated[
        float | None, Option(min=-1000, max=1000, help="The radio samples this much too fast.")
    ] = None

    def cell_text(self) -> str:
        """Of the cell that stands in where there is no file."""
        from receiver.cell.template import cell_text

        return cell_text(preset=self.preset or "paper")

    def scene(self, active: int | None) -> "Scene":
        from emulator.frontend import Frontend
        from emulator.propagation import Channels, Propagation
        from emulator.scene import Scene, usual_load
        from receiver.cell import Cell, template

        text = self.cell_text()
        cell = Cell.load(self.cell) if self.cell else template.parse(text)
        given, load = {name: value for name, value in vars(self).items() if value is not None}, usual_load(cell)
        if self.preset == "sdr":
            faults = _SDR | ({"dead_antenna": 5} if cell.antennas >= 8 else {})
            given, load = faults | given, round(2 * load / 3)
        if self.channels:
            given["channels"] = Channels.load(self.channels)
        propagation, frontend = (
            {each.name: given[each.name] for each in fields(kind) if each.name in given}
            for kind in (Propagation, Frontend)
        )
        active = load if active is None else active
        return Scene(cell, active, self.seed, self.random_load, Propagation(**propagation), Frontend(**frontend))

    def as_arguments(self) -> list[str]:
        """All but the cell, for another process's command line."""
        given = {f"--{each.name.replace('_', '-')}": getattr(self, each.name) for each in fields(self)[1:]}
        set_ = {flag: value for flag, value in given.items() if value is not None and value is not False}
        return [flag if value is True else f"{flag}={value}" for flag, value in set_.items()]


def with_scene_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these options, which it receives together as its first argument."""
    shared = inspect.signature(SceneOptions).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        command(SceneOptions(**{name: given.pop(name) for name in shared}), **given)

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in [*own, *shared.values()]]
    wrapper.__dict__["__signature__"] = inspect.Signature(parameters)
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper
