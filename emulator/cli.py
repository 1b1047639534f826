"""The `covsim` command. Each command imports what it needs, so that `--help` is quick."""

import json
import signal
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from emulator.options import Active, SceneOptions, flag, with_scene_options
from receiver import terminal
from receiver.errors import UserError
from receiver.stopping import stop_on_signal

if TYPE_CHECKING:
    from emulator.air.scene import Scene

app = terminal.new_app("Emulate a cell, and score the receiver against the truth.")
subcommand = app.command(cls=terminal.Command)

BlockRate = Annotated[
    float | None,
    Option(
        "--rate",
        min=0.001,
        metavar="BLOCKS_PER_S",
        help="Blocks a second.  [default: 25; in a continuous search, 15; less with --sites]",
    ),
]
_port = partial(Option, min=0, max=65535, metavar="PORT", show_default="any free one")
SamplesPort = Annotated[int, _port(help="On loopback, for the emulator's samples.")]
ReportsPort = Annotated[int, _port(help="On loopback, for the receiver's reports.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]


def _usual_rate(scene: "Scene") -> float:
    from emulator.air.plane import sites_of

    return (15.0 if scene.cell.radio.is_continuous else 25.0) / (len(sites_of(scene)) + 1) * 2


@subcommand
def plan(
    devices: Annotated[int, Option(min=1, max=100_000, help="In the cell.")] = 500,
    interval_s: Annotated[float, Option(min=1e-3, max=1e9, help="Between a device's packets, on average.")] = 60,
    payload_bytes: Annotated[int, Option("--bytes", min=1, max=64, help="Of payload.")] = 4,
    ppm: Annotated[float, Option(min=0, max=200, help="The most that a device's crystal is off.")] = 2,
    carrier_mhz: Annotated[float, Option(min=0, max=1e5, help="Which makes that a frequency offset.")] = 868,
    snr_db: Annotated[float, Option(min=-40, max=60, help="The edge device's, per symbol and antenna.")] = 0,
    loss: Annotated[float, Option(min=1e-4, max=0.5, help="The share of its packets that may be lost.")] = 0.01,
    antennas: Annotated[str, Option(metavar="A,B,…", help="The numbers to try.")] = "4,8,16",
    symbol_rate: Annotated[float, Option(min=1, max=1e8, help="Symbols a second.")] = 15000,
    max_delay: Annotated[int, Option(min=0, max=256, help="How late a device can start, in symbols.")] = 4,
    period_ms: Annotated[
        float, Option(min=0, max=1e7, help="Start a block no more often than this.", show_default="with no gap")
    ] = 0,
    out: Annotated[Path, Option(metavar="FILE", help="The cell file to write.")] = Path("cell.toml"),
    force: Annotated[bool, Option("--force", help="Overwrite it if it exists.")] = False,
    seed: Annotated[int, Option(min=0)] = 0,
    workers: Annotated[int | None, Option(min=1, help="Local processes.  [default: one a core]")] = None,
    as_json: Json = False,
) -> None:
    """Find the shortest block that serves your devices, for each number of antennas, and write its cell file."""
    from emulator.plan import command
    from emulator.plan.needs import Design, Needs
    from receiver import progress

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the workers are stopped in order
    terminal.check_writable([out], force)
    needs = Needs(
        devices,
        interval_s,
        payload_bytes,
        ppm * carrier_mhz,
        snr_db,
        loss,
        symbol_rate,
        max_delay,
        period_ms / 1000,
    )
    rows = command.measure(needs, sorted(_values(antennas, int, "--antennas")), seed, workers)
    best = command.chosen(rows)
    print(json.dumps({"designs": rows, "chosen": best}) if as_json else command.as_text(rows), flush=True)
    if not best:
        terminal.fail("covsim", "nothing meets these needs: try more --antennas, or allow more --loss", 1)
    terminal.write_files({out: needs.cell_text(Design(*map(best.__getitem__, Design._fields))).encode()}, force)
    progress.say(command.advice(best, loss, out))


@subcommand
@with_scene_options
def live(
    options: SceneOptions,
    blocks: Annotated[int, Option(min=1)] = 300,
    active: Active = None,
    rate: BlockRate = None,
    workers: Annotated[int, Option(min=1, help="Blocks that the receiver detects at once.")] = 1,
    log: Annotated[Path | None, Option(metavar="FILE", help="Append the reports here.")] = None,
    monitor: Annotated[bool, Option("--monitor", help="Also serve the monitor's page.")] = False,
    samples_port: SamplesPort = 0,
    reports_port: ReportsPort = 0,
    monitor_port: Annotated[int, _port(help="On loopback, for the monitor's page. It implies --monitor.")] = 0,
    as_json: Json = False,
) -> None:
    """Run the emulator, the receiver and the feedback stage as three processes, and score the whole protocol."""
    stop = stop_on_signal()
    from emulator.live.children import EndedEarlyError
    from emulator.live.run import Plan, Ports, run
    from emulator.live.summary import Scoreboard
    from receiver import progress

    scene = options.scene(active)
    rate = rate or _usual_rate(scene)
    emitter_options = ["--active", scene.active, "--rate", rate, *options.as_arguments()]
    receiver_options = ["--workers", workers, "--block-rate", rate]
    plan = Plan(
        options.cell or options.cell_text(),
        blocks,
        emitter_options,
        receiver_options,
        not (scene.true_cell.packet or options.sites),
        monitor or bool(monitor_port),
        Ports(samples_port, reports_port, monitor_port),
        options.sites or 0,
        [f"--log={log}"] if log else [],
    )
    progress.say(
        f"{scene.active} of {scene.cell.devices} devices active, {scene.cell.antennas} antennas,"
        f" method {scene.cell.detector.method}: {blocks} blocks at {rate:g} a second"
    )
    board, early = Scoreboard(len(scene.held)), None
    try:
        with progress.bar("Detecting") as update:
            run(plan, board, stop, progress.say, update)
    except EndedEarlyError as error:
        early = error
    if board.blocks:
        print(json.dumps(board.as_object()) if as_json else board.as_text(), flush=True)
    if early:
        terminal.fail("covsim", f"{early}; all processes have ended, at block {board.blocks}", early.status)


@subcommand
@with_scene_options
def emit(
    options: SceneOptions,
    samples: Annotated[
        list[str], Option(metavar="ENDPOINT", help="Publish samples, and the truth, here. Give one for each site.")
    ],
    blocks: Annotated[int | None, Option(min=1, help="[default: until stopped]")] = None,
    active: Active = None,
    rate: BlockRate = None,
    grants: Annotated[
        str | None,
        Option(metavar="ENDPOINT", help="Where the feedback stage publishes. Devices then send packets."),
    ] = None,
    scored: Annotated[bool, Option("--scored", help="Also wait for a subscriber to the truth.")] = False,
) -> None:
    """Publish an emulated cell's antenna samples, starting when a receiver subscribes."""
    stop = stop_on_signal()
    terminal.show_events()
    from emulator.stream.emit import emit

    scene = options.scene(active)
    if grants and scene.true_cell.packet:
        raise UserError("in a cell with [packet], devices wait for no grant: leave out --grants")
    if len(samples) != (options.sites or 1) or (grants and options.sites):
        raise UserError(
            f"give --samples once for each of the {options.sites or 1} sites, and --grants only to one alone"
        )
    emit(scene, samples, grants, stop, blocks, rate or _usual_rate(scene), scored)


@subcommand
@with_scene_options
def record(
    options: SceneOptions,
    out: Annotated[
        Path, Argument(help="The recording's name: OUT.sigmf-meta and OUT.sigmf-data. A site's is OUT-site1.")
    ],
    blocks: Annotated[int, Option(min=1)] = 100,
    active: Active = None,
) -> None:
    """Write an emulated cell's samples as SigMF, with the truth as annotations."""
    from emulator.air.plane import SiteScene, sites_of
    from emulator.stream.record import record
    from receiver import progress
    from receiver.framing import Arrival

    date = Arrival()
    for scene in sites_of(options.scene(active)):
        name = Path(f"{out}-{scene.name}") if isinstance(scene, SiteScene) else out
        with progress.bar("Recording") as update:
            written = record(scene, blocks, name, update, date)
        progress.say(f"Wrote {written} and its data")


def _values(text: str, kind: Callable[[str], Any], name: str) -> list[Any]:
    try:
        return list(dict.fromkeys(kind(value.strip()) for value in text.split(",")))
    except ValueError:
        raise UserError(f"{name} takes numbers between commas, such as 4,8,16, not {text!r}") from None


_axis = partial(Option, metavar="A,B,…", rich_help_panel="What to sweep")
_effort = partial(Option, rich_help_panel="How long, and where")


@subcommand
@with_scene_options
def sweep(
    options: SceneOptions,
    out: Annotated[Path, Option(metavar="DIR", help="For tables and figures. A sweep resumes from what is there.")],
    paper: Annotated[bool, Option("--paper", help="Reproduce the paper's Section IV.")] = False,
    antennas: Annotated[str | None, _axis(help="Antennas.")] = None,
    active: Annotated[str | None, _axis(help="Active devices in a block.")] = None,
    devices: Annotated[str | None, _axis(help="Devices in the cell.")] = None,
    length: Annotated[str | None, _axis(help="Symbols in a preamble.")] = None,
    max_delay: Annotated[str | None, _axis("--max-delay", help="Largest delay, in symbols.")] = None,
    packet_symbols: Annotated[str | None, _axis("--packet-symbols", help="Symbols in a packet.")] = None,
    snr_db: Annotated[str | None, _axis("--snr-db", help="The edge device's SNR.")] = None,
    false_alarm: Annotated[str | None, _axis("--false-alarm", help="The ceiling that is set.")] = None,
    interferer_db: Annotated[str | None, _axis("--interferer-db", help="The level of every --interferer.")] = None,
    methods: Annotated[
        str | None,
        _axis(
            "--methods",
            "--method",
            help="The receiver's; memory, amp, omp, cs, paper, sync, genie, correlator; or FILE.py:NAME."
            " With --sites: network, any-site. Add parameters and a label like 'mine.py:amp(rounds=10)=AMP'.",
        ),
    ] = None,
    estimate_noise: Annotated[
        bool, Option("--estimate-noise", help="Hide the noise power, so that each block estimates its own.")
    ] = False,
    blocks: Annotated[int | None, _effort(min=1, help="Run exactly this many blocks at each point.")] = None,
    errors: Annotated[int, _effort(min=1, help="Or stop a point at this many errors of each kind,")] = 300,
    max_blocks: Annotated[int, _effort(min=1, help="or at this many blocks.")] = 2000,
    workers: Annotated[int | None, _effort(min=1, help="Local processes.  [default: one a core]")] = None,
    scheduler: Annotated[str | None, _effort(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
) -> None:
    """Measure miss and false-alarm rates over every combination of the values given."""
    from concurrent.futures import BrokenExecutor

    from emulator import library
    from emulator.sweep import naming
    from receiver.service.workers.job import cores

    counts = {"antennas": antennas, "devices": devices, "length": length, "max_delay": max_delay}
    levels = {"active": active, "snr_db": snr_db, "false_alarm": false_alarm, "interferer_db": interferer_db}
    axes: dict[str, Any] = {
        name: _values(text, kind, flag(name))
        for kind, texts in [(int, counts | {"packet_symbols": packet_symbols}), (float, levels)]
        for name, text in texts.items()
        if text is not None
    }
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as a cluster's scheduler stops a job
    try:
        table = library.sweep(
            library.Scene(**vars(options)),
            naming.split(methods) if methods else None,
            paper=paper,
            estimate_noise=estimate_noise,
            blocks=blocks,
            errors=errors,
            max_blocks=max_blocks,
            out=out,
            workers=workers or cores(),
            scheduler=scheduler,
            **axes,
        )
    except KeyboardInterrupt:
        terminal.fail("covsim", "interrupted: run the same command again to resume", 130)
    except BrokenExecutor:
        terminal.fail("covsim", "a worker died: run the same command again to resume", 1)
    print(table)


@subcommand
def impairments(
    blocks: Annotated[int, Option(min=1, help="For each row.")] = 200,
    seed: Annotated[int, Option(min=0)] = 0,
    channels: Annotated[Path | None, Option(metavar="FILE", help="Add a row on these measured channels.")] = None,
) -> None:
    """Print a table of what a real radio adds, with the paper's detector beside ours."""
    from emulator.air.propagation import Channels
    from emulator.sweep.impairments import table
    from emulator.sweep.workers import executor
    from receiver import progress

    with executor(None, None, progress.say) as pool:
        for line in table(seed, Channels.load(channels) if channels else None, blocks, pool):
            print(line, flush=True)


@subcommand
@with_scene_options
def pilots(
    options: SceneOptions,
    out: Annotated[Path, Option(metavar="FILE", help="The figure.")] = Path("pilots.png"),
    blocks: Annotated[int, Option(min=1, help="For each point.")] = 200,
    active: Active = None,
) -> None:
    """Compare channel estimates from orthogonal pilots and from the preambles, at equal symbols."""
    from emulator.access import figure
    from receiver import progress

    scene = options.scene(active)
    if scene.cell.packet or scene.true_cell.packet or options.sites:
        raise UserError("pilots belong to the three phases: use one site, and a cell without [packet]")
    with progress.bar("Estimating") as update:
        curves = figure.measure(scene, blocks, update)
    for name, points in curves.items():
        print(f"{name}: " + ", ".join(f"{error:.1f} dB at {symbols:.0f} symbols" for symbols, error in points))
    figure.draw(curves, scene, blocks, out)
    progress.say(f"Wrote {out}")


@subcommand
@with_scene_options
def bench(
    options: SceneOptions,
    active: Active = None,
    antennas: Annotated[
        str | None, Option(metavar="A,B,…", help="Also time the methods at these antenna counts.")
    ] = None,
    blocks: Annotated[int, Option(min=1, help="The most blocks on which to time the methods.")] = 30,
    workers: Annotated[int, Option(min=1, help="Of the real receiver.")] = 1,
    scaling: Annotated[bool, Option("--scaling", help="Also time far larger and quieter cells.")] = False,
    table: Annotated[bool, Option("--table", help="Measure only the table of speeds in docs/results.md.")] = False,
    samples_port: SamplesPort = 0,
    reports_port: ReportsPort = 0,
    as_json: Json = False,
) -> None:
    """Measure whether this machine can serve a cell. Run it on an idle machine; it takes about a minute."""
    stop = stop_on_signal()
    from emulator.bench import command
    from emulator.bench import table as ratios
    from emulator.live.children import EndedEarlyError
    from emulator.live.run import Plan, Ports

    if options.sites:
        raise UserError("bench times one receiver: leave out --sites")
    if table and (options != SceneOptions(seed=options.seed) or antennas or scaling or active or workers > 1):
        raise UserError("--table has cells of its own: give it only --blocks, --seed and --json")
    if scaling and (options.cell or options.preset):
        raise UserError("--scaling varies the paper's cell: leave out --cell and --preset, or --scaling")
    scene, counts = options.scene(active), _values(antennas, int, "--antennas") if antennas else []
    scenes = [options.scene(active, count) for count in counts if count != scene.cell.antennas]
    plan = Plan(
        options.cell or options.cell_text(),
        blocks,
        ["--active", scene.active, *options.as_arguments()],
        ["--workers", workers],
        ports=Ports(samples_port, reports_port),
    )
    try:
        if table:
            results = command.measure_table(options.seed, blocks, stop)
        else:
            results = command.measure(scene, plan, scenes, workers, scaling, stop)
    except EndedEarlyError as error:
        terminal.fail("covsim", str(error), error.status)
    print(json.dumps(results) if as_json else (ratios.as_text if table else command.as_text)(results))


@subcommand
def packets(
    blocks: Annotated[int, Option(min=1, help="For each row.")] = 200,
    seed: Annotated[int, Option(min=0)] = 0,
    workers: Annotated[int | None, Option(min=1, help="Local processes.  [default: one a core]")] = None,
) -> None:
    """Print the packets that are lost in several scenes, and beside the paper's three phases at equal symbols."""
    from emulator.packets import tables
    from emulator.sweep.workers import executor
    from receiver import progress

    with executor(workers, None, progress.say) as pool:
        for line in tables(seed, blocks, pool):
            print(line, flush=True)


@subcommand
def prach(
    occasions: Annotated[int, Option(min=1, help="For each row, and as many of noise alone.")] = 2000,
    formats: Annotated[str | None, Option(metavar="A,B,…", help="Only the rows of these formats.")] = None,
    seed: Annotated[int, Option(min=0)] = 0,
    workers: Annotated[int | None, Option(min=1, help="Local processes.  [default: one a core]")] = None,
    timed: Annotated[bool, Option("--speed", help="Instead, time format 0 against a correlator.")] = False,
) -> None:
    """Print the margin on each PRACH requirement of 3GPP TS 38.104. It is emulated, and no certification."""
    from emulator.prach import margin, speed, table
    from emulator.sweep.workers import executor
    from receiver import progress

    rows = table.chosen(formats)
    with executor(workers, None, progress.say) as pool:
        measure = partial(margin.measure, occasions=occasions, seed=seed)
        for line in speed.lines(seed) if timed else table.lines(rows, pool.map(measure, rows), occasions):
            print(line, flush=True)


@subcommand
def calibrate(blocks: Annotated[int, Option(min=1, help="For each scene.")] = 200) -> None:
    """Fit the three numbers of the detector's threshold anew, and print them with the rates that they give."""
    from emulator.calibrate.command import lines
    from emulator.sweep.workers import executor
    from receiver import progress

    with executor(None, None, progress.say) as pool:
        print(*lines(blocks, pool, progress.say), sep="\n")


def main() -> None:
    terminal.run_app(app, "covsim")
