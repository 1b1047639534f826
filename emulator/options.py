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


@dataclass(frozen=True)
class SceneOptions:
    cell: Annotated[Path | None, Option(metavar="FILE", help="The cell file.  [default: the paper's cell]")] = None
    seed: Annotated[int, Option(min=0, help="Of activity, delays, channels and noise.")] = 0
    random_load: Annotated[
        bool, Option("--random-load", help="Each device wakes on its own, --active of them on average.")
    ] = False
    spread_db: Annotated[float, Option(min=0, max=100, help="Spread the devices' levels from the edge's up.")] = 0.0
    path_loss: Annotated[bool, Option("--path-loss", help="Place the devices across the cell.")] = False
    shadowing_db: Annotated[float, Option(min=0, max=20, help="Log-normal shadowing.")] = 0.0
    correlation: Annotated[float, Option(min=0, max=1, help="Between neighbouring antennas.")] = 0.0
    channels: Annotated[
        Path | None, Option(metavar="FILE", help="Draw channels from this (positions, antennas) .npy or .npz.")
    ] = None

    def scene(self, active: int | None) -> "Scene":
        from emulator.propagation import Channels, Propagation
        from emulator.scene import Scene, usual_load
        from receiver.cell import Cell
        from receiver.cell.template import paper_cell

        cell = Cell.load(self.cell) if self.cell else paper_cell()
        channels = Channels.load(self.channels) if self.channels else None
        propagation = Propagation(self.spread_db, self.path_loss, self.shadowing_db, self.correlation, channels)
        return Scene(cell, usual_load(cell) if active is None else active, self.seed, self.random_load, propagation)

    def as_arguments(self) -> list[str]:
        """All but the cell, for another process's command line."""
        given = {f"--{each.name.replace('_', '-')}": getattr(self, each.name) for each in fields(self)[1:]}
        return [flag if value is True else f"{flag}={value}" for flag, value in given.items() if value]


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
