"""The options that describe a scene, which several commands share."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Option

from receiver.errors import UserError

if TYPE_CHECKING:
    from emulator.air.scene import Scene
    from receiver.cell import Cell

_REAL_RADIOS = "sdr", "sensors"  # the presets that have these faults
_SDR: dict[str, Any] = {
    "spread_db": 20.0,
    "dc_db": 20.0,
    "gain_spread_db": 2.0,
    "noise_spread_db": 1.0,
    "clip_db": 11.0,
    "interferer": ["tone:20", "burst:20,chance=0.05"],  # a spur, and others in the band
}
_SENSORS = {"carrier_mhz": 868.0, "rate_spread": 1.0}  # a deployment, whose crystals last

_cell = functools.partial(Option, rich_help_panel="The cell and its load")
_channel = functools.partial(Option, rich_help_panel="Levels and channels")
_deployed = functools.partial(Option, rich_help_panel="A deployment")
_interference = functools.partial(Option, rich_help_panel="Interference")
_radio = functools.partial(Option, rich_help_panel="The radio's faults")

Active = Annotated[
    float | None,
    _cell(
        help="Active devices in a block. A fraction, such as 0.07, is a mean.  [default: 90 in the paper's cell]"
    ),
]


@dataclass(frozen=True)
class SceneOptions:
    """A field here is an option of each command that takes a scene, and a keyword of `emulator.Scene`."""

    cell: Annotated[Path | None, _cell(metavar="FILE", help="The cell file.  [default: the paper's cell]")] = None
    _: KW_ONLY
    air: Annotated[
        Path | None,
        _cell(metavar="FILE", help="A second cell file, of what the devices really do. The receiver is not told."),
    ] = None
    preset: Annotated[
        str | None,
        _cell(
            metavar="NAME",
            help="sdr: a real radio's cell and faults, which other options override. sensors: the same, with"
            " packets and lasting 10 ppm crystals. prach: a 5G cell.",
        ),
    ] = None
    seed: Annotated[int, _cell(min=0, help="Of activity, delays, channels, interference and noise.")] = 0
    random_load: Annotated[
        bool, _cell("--random-load", help="Each device wakes on its own, --active of them on average.")
    ] = False
    spread_db: Annotated[
        float | None, _channel(min=0, max=100, help="Spread the devices' levels from the edge's up.")
    ] = None
    path_loss: Annotated[bool, _channel("--path-loss", help="Place the devices across the cell.")] = False
    shadowing_db: Annotated[float, _channel(min=0, max=20, help="Log-normal shadowing.")] = 0.0
    correlation: Annotated[float, _channel(min=0, max=1, help="Between neighbouring antennas.")] = 0.0
    channels: Annotated[
        Path | None,
        _channel(metavar="FILE", help="Draw channels from this (positions, antennas[, taps]) .npy or .npz."),
    ] = None
    profile: Annotated[str | None, _channel(metavar="NAME", help="Multipath: EPA, ETU, TDLA30 or TDLC300.")] = None
    doppler_hz: Annotated[float | None, _channel(min=0, help="The largest shift of Jakes's spectrum.")] = None
    rician_db: Annotated[
        float | None, _channel(min=-100, max=100, help="A line of sight, over the scattered power.")
    ] = None
    phase_noise_hz: Annotated[
        float | None, _channel(min=0, max=1e9, help="The linewidth of each device's oscillator.")
    ] = None
    deployment: Annotated[
        bool,
        _deployed(
            "--deployment", help="Devices keep their place, crystal and line of sight. Those below imply it."
        ),
    ] = False
    sites: Annotated[
        int | None, _deployed(min=2, max=64, help="Sites on a plane, each with the cell's antennas.")
    ] = None
    rate_spread: Annotated[
        float | None, _deployed(min=1, max=1e6, help="The busiest device's rate over the quietest's.")
    ] = None
    drift_hz: Annotated[
        float | None, _deployed(min=0, help="Each crystal swings by this, in 1,000 to 4,000 blocks.")
    ] = None
    moving: Annotated[float | None, _deployed(min=0, max=1, help="The share of the devices that move.")] = None
    arriving: Annotated[float | None, _deployed(min=0, max=1, help="The share that are silent at first.")] = None
    dying: Annotated[float | None, _deployed(min=0, max=1, help="The share that fall silent.")] = None
    change_at: Annotated[
        int | None, _deployed(min=0, max=2**48, help="The block in which they do.  [default: 300]")
    ] = None
    change_over: Annotated[
        int | None, _deployed(min=1, max=2**48, help="Spread that over so many blocks.  [default: 1]")
    ] = None
    carrier_mhz: Annotated[
        float | None,
        _channel(min=0, max=1e6, help="Put each device's symbol clock as many ppm off as this carrier."),
    ] = None
    interferer: Annotated[
        list[str] | None,
        _interference(
            metavar="KIND:DB[,KEY=VALUE]",
            help="Add one at this level over the noise; repeat it for more. The kinds, with their keys, are tone"
            " (hz), noise, chirp (symbols), burst (symbols), impulse, neighbour, recording (file, format),"
            " coloured and cell (devices). All take chance, and all but the last two take profile."
            " For example: tone:30, or burst:20,chance=0.1. `none` leaves out a preset's.",
        ),
    ] = None
    dc_db: Annotated[float | None, _radio(min=-100, max=100, help="A DC offset, over an edge device.")] = None
    gain_spread_db: Annotated[float | None, _radio(min=0, max=100, help="Spread the antennas' gains.")] = None
    noise_spread_db: Annotated[float | None, _radio(min=0, max=100, help="Spread the antennas' noise.")] = None
    dead_antenna: Annotated[int | None, _radio(min=0, help="This antenna hears only its own noise.")] = None
    clip_db: Annotated[float | None, _radio(min=0, max=100, help="Clip this far over the samples' RMS.")] = None
    carrier_offset_hz: Annotated[float | None, _radio(min=-1e9, max=1e9, help="Common to all devices.")] = None
    clock_ppm: Annotated[
        float | None, _radio(min=-1000, max=1000, help="The radio samples this much too fast.")
    ] = None

    def check(self) -> None:
        """For a program's values, what the command line checks of its own."""
        for each in fields(SceneOptions):
            (kind, option), value = get_args(each.type), getattr(self, each.name)
            if value is None and each.default is None:
                continue
            kinds, low, high = get_args(kind) or [kind], option.min, option.max
            if str in kinds and not isinstance(value, str):
                raise UserError(f"{each.name} must be a name, not {value!r:.40}")
            if int in kinds or float in kinds:
                number, what = (numbers.Integral, "whole") if int in kinds else (numbers.Real, "finite")
                low, high = -math.inf if low is None else low, math.inf if high is None else high
                if not (isinstance(value, number) and math.isfinite(value) and low <= float(value) <= high):
                    raise UserError(
                        f"{each.name} must be a {what} number from {low:g} to {high:g}, not {value!r:.40}"
                    )

    def cell_text(self) -> str:
        """Of the cell that stands in where there is no file."""
        from receiver.cell.template import cell_text

        if self.sites and not self.preset:  # small sites, with decoys and a memory
            return cell_text(antennas=4)
        return cell_text(preset=self.preset or "paper")

    def load(self, cell: "Cell") -> int:
        """The active devices, where no option says."""
        from emulator.air.scene import usual_load

        if self.preset == "sensors":
            return math.ceil(usual_load(cell) / 9)  # they seldom send
        return round(2 * usual_load(cell) / 3) if self.preset in _REAL_RADIOS else usual_load(cell)

    def scene(self, active: float | None, antennas: int | None = None) -> "Scene":
        from emulator.air.deployment import Deployment
        from emulator.air.frontend import Frontend
        from emulator.air.interference import Interferer
        from emulator.air.plane import SiteScene
        from emulator.air.propagation import Channels, Propagation
        from emulator.air.scene import Scene
        from receiver.cell import Cell, template

        def loaded(given: Any) -> Cell:
            return given if isinstance(given, Cell) else Cell.load(given)

        text = self.cell_text()
        cell = loaded(self.cell) if self.cell else template.parse(text)
        air = loaded(self.air) if self.air else None
        if antennas is not None:
            cell, air = cell.replace(antennas=antennas), air and air.replace(antennas=antennas)
        given = {name: value for name, value in vars(self).items() if value is not None}
        if self.preset in _REAL_RADIOS:
            given = _SDR | ({"dead_antenna": 5} if cell.antennas >= 8 else {}) | given
        if self.preset == "sensors" and not cell.cycle.cyclic:
            given = _SENSORS | given
        if (channels := given.get("channels")) is not None:
            is_file = isinstance(channels, str | Path)
            given["channels"] = Channels.load(Path(channels)) if is_file else Channels.of(channels)
        if isinstance(given.get("interferer"), str):
            given["interferer"] = [given["interferer"]]
        if self.profile:
            given["profile"] = self.profile.upper()
        propagation, frontend, deployment = (
            {each.name: given[each.name] for each in fields(kind) if each.name in given}
            for kind in (Propagation, Frontend, Deployment)
        )
        scene = Scene(
            cell,
            self.load(cell) if active is None else whole_if_so(active),
            self.seed,
            self.random_load,
            Propagation(**propagation),
            Frontend(**frontend),
            interferers=tuple(
                Interferer.parse(each, cell) for each in given.get("interferer", ()) if each != "none"
            ),
            air=air,
            deployment=Deployment(**deployment) if self.deployment or deployment else None,
        )
        return SiteScene.first_of(scene, self.sites) if self.sites else scene

    def as_arguments(self) -> list[str]:
        """All but the cell, for another process's command line."""
        return [
            flag(name) if value is True else f"{flag(name)}={value}"
            for name, values in list(vars(self).items())[1:]
            for value in (values if isinstance(values, list) else [values])
            if value is not None and value is not False
        ]


def whole_if_so(number: float) -> float:
    return int(number) if number % 1 == 0 else number


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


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
