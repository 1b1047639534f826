"""The `covrx` command. Each command imports what it needs, so that `--help` is quick."""

import json
import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from receiver import terminal
from receiver.errors import UserError
from receiver.stopping import stop_on_signal

if TYPE_CHECKING:
    from receiver.cell import Cell
    from receiver.log.writer import Rotation

app = terminal.new_app("Detect active devices and their delays at a base station with many antennas.")
subcommand = app.command(cls=terminal.Command)

CellFile = Annotated[Path, Option("--cell", metavar="FILE", help="The cell file. `covrx init` writes one.")]
State = Annotated[Path | None, Option(metavar="FILE", help="Keep what detector.memory learns here, across runs.")]
Log = Annotated[Path | None, Option(metavar="FILE", help="Append reports here, as JSON Lines.")]
LogMaxMb = Annotated[
    float | None, Option(min=0.001, max=1e9, help="Rotate the log at this size.  [default: never]")
]
LogKeep = Annotated[int | None, Option(min=1, max=1000, help="Rotated logs to keep.  [default: 10]")]
Http = Annotated[
    str | None, Option(metavar="ADDRESS", help="Serve /metrics and /health at this PORT or HOST:PORT.")
]
_CAPTURE = "SigMF, WAV, raw IQ, .mat and more: one file, one for each antenna, or - for stdin."
Capture = Annotated[list[str], Argument(help=_CAPTURE)]
Format = Annotated[
    str | None,
    Option("--format", metavar="DATATYPE", help="Such as ci16_le, where a file does not tell or is wrong."),
]
AntennaAxis = Annotated[int | None, Option(min=0, max=2, help="Of a .npy or .mat array whose shape does not tell.")]
Variable = Annotated[str | None, Option(metavar="NAME", help="Of a .mat file that holds several: y, rx.iq.")]
Layout = Annotated[
    str | None, Option(metavar="NAME", help="sequential, if one antenna follows another.  [default: interleaved]")
]
SampleRate = Annotated[
    float | None, Option(min=1e-3, max=1e12, metavar="HZ", help="In place of a wrong one in the file's header.")
]
SwapIq = Annotated[bool, Option("--swap-iq", help="Exchange I and Q, which mends an inverted spectrum.")]
Skew = Annotated[
    str | None, Option(metavar="0,0,500,…", help="For each antenna, the samples by which it starts late.")
]


def _skews(text: str | None) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.split(","))) if text else ()
    except ValueError:
        raise UserError(
            f"--skew takes whole numbers between commas, such as 0,0,500,500, not {text!r:.40}"
        ) from None


def _seconds(help: str) -> Any:
    return Option(min=0, max=1e9, metavar="SECONDS", help=help)


@subcommand
def init(
    file: Annotated[Path, Argument(help="The cell file to write, or - for stdout.")] = Path("cell.toml"),
    antennas: Annotated[int | None, Option(help="[default: 16; for a PRACH, 2]")] = None,
    devices: int = 200,
    length: Annotated[int, Option(help="Symbols in a preamble.")] = 100,
    max_delay: Annotated[int, Option(help="In symbols.")] = 4,
    kind: Annotated[str, Option(help="Of the preambles: gaussian or qpsk.")] = "gaussian",
    seed: Annotated[int, Option(help="Of the preambles.")] = 1,
    preset: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="sdr, for a real radio; sensors, the same with packets and 10 ppm crystals;"
            " prach, for LTE or 5G; or paper, which"
            " knows the noise power.",
        ),
    ] = None,
    cell: Annotated[
        Path | None, Option(metavar="FILE", help="Export from this cell file, and write no new one.")
    ] = None,
    preambles: Annotated[
        Path | None, Option(metavar="FILE", help="Export the preambles for a transmitter, as .npy or .mat.")
    ] = None,
    waveform: Annotated[
        Path | None, Option(metavar="NAME", help="Export one device's pulse-shaped burst, as SigMF.")
    ] = None,
    device: Annotated[int, Option(help="Of --waveform.")] = 0,
    payload: Annotated[str | None, Option(metavar="HEX", help="Of --waveform, in a cell with packets.")] = None,
    samples_per_symbol: Annotated[
        float | None, Option(min=1, max=4096, help="Of --waveform.  [default: the cell's, or 4 where that is 1]")
    ] = None,
    force: Annotated[bool, Option("--force", help="Overwrite files that exist.")] = False,
) -> None:
    """Write a commented cell file, by default the paper's cell, or export its preambles."""
    from receiver.cell import Cell, template
    from receiver.cell import preambles as arrays
    from receiver.cell import waveform as shaped

    files = []
    text = template.cell_text(antennas, devices, length, max_delay, kind, seed, preset)
    if cell is None:
        described = template.parse(text)
        files.append((file, text.encode()))
    elif not (preambles or waveform):
        raise UserError("--cell names a file to export from: add --preambles FILE or --waveform NAME")
    elif text != template.cell_text():
        raise UserError("--cell exports that file's own preambles: leave out the options that describe a cell")
    else:
        described = Cell.load(cell)
    if preambles:
        files.append((preambles, arrays.export(described.preambles, preambles.suffix)))
    if waveform:
        from receiver.packets.format import transmit
        from receiver.service.recording.metadata import paths_for

        if not 0 <= device < described.devices:
            raise UserError(f"--device must be from 0 to {described.devices - 1}, not {device}")
        symbols = transmit(described, device, shaped.payload_of(described, payload))
        exported = shaped.export(described, device, samples_per_symbol, symbols)
        files += zip(paths_for(waveform), exported, strict=True)
    elif device or samples_per_symbol or payload is not None:
        raise UserError("--device, --payload and --samples-per-symbol describe a waveform: add --waveform NAME")
    if len(dict(files)) < len(files):
        raise UserError("the cell file and each export need a name each")
    if cell is None and len(files) > 1 and file.exists() and not force:
        raise UserError(f"{file} exists: pass --force to overwrite it, or --cell {file} to export from it")
    terminal.write_files(dict(files), force)


def _begin(cell_file: Path, deadline_s: float | None = None) -> tuple[threading.Event, "Cell"]:
    """What comes before the slow imports: signals are caught, and a mistake in the cell file is told."""
    stop = stop_on_signal(deadline_s)
    terminal.show_events()
    from receiver.cell import Cell

    return stop, Cell.load(cell_file)


def _rotation(log: Path | None, max_mb: float | None, keep: int | None, inputs: list[Path]) -> "Rotation | None":
    """It also checks that the log is none of the inputs."""
    from receiver.log.writer import Rotation

    if max_mb and not log:
        raise UserError("--log-max-mb needs a log: add --log FILE")
    if keep and not max_mb:
        raise UserError("--log-keep needs rotation: add --log-max-mb")
    if log and log.exists() and (".sigmf" in log.name or any(map(log.samefile, filter(os.path.exists, inputs)))):
        raise UserError(f"--log would append to {log}, which is no log: choose another name")
    return Rotation(round(1e6 * max_mb), keep or 10) if max_mb else None


@subcommand
def run(
    cell: CellFile,
    source: Annotated[
        list[str],
        Option(
            metavar="SOURCE",
            help="tcp://HOST:PORT or ipc://PATH; gnuradio+tcp://HOST:PORT; soapy:ARGS; uhd:ARGS;"
            " or a recording. Repeat it for a file of each antenna.",
        ),
    ],
    reports: Annotated[str | None, Option(metavar="ENDPOINT", help="Publish reports here.")] = None,
    log: Log = None,
    log_max_mb: LogMaxMb = None,
    log_keep: LogKeep = None,
    http: Http = None,
    max_silence: Annotated[float, _seconds("Fail /health after this long without samples.")] = 3.0,
    record: Annotated[Path | None, Option(metavar="NAME", help="Save the samples as SigMF.")] = None,
    state: State = None,
    site: Annotated[str | None, Option(metavar="NAME", help="Also publish evidence, for `covrx fuse`.")] = None,
    network: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Where `covrx fuse` publishes. The site learns from it.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Blocks to detect at once.  [default: 1 live; for a file or a cluster, all]")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Detect on this Dask cluster.")] = None,
    block_rate: Annotated[
        float | None,
        Option(min=0, metavar="PER_S", help="Warn if this many blocks are too many.  [default: the cell's rate]"),
    ] = None,
    follow: Annotated[
        bool, Option("--follow", help="When a stream ends, wait for the next. (This is not frame.follow.)")
    ] = False,
    max_wait: Annotated[float, _seconds("Shed blocks once one has waited this long.")] = 1.0,
    drain: Annotated[float, _seconds("Exit this long after SIGTERM or Ctrl-C, at the latest.")] = 5.0,
    datatype: Format = None,
    antenna_axis: AntennaAxis = None,
    variable: Variable = None,
    layout: Layout = None,
    sample_rate: SampleRate = None,
    swap_iq: SwapIq = False,
    skew: Skew = None,
) -> None:
    """Detect in every block of a stream. With neither --reports nor --log, reports go to stdout."""
    stop, described = _begin(cell, drain)
    from receiver.service.run import Options, run
    from receiver.sources import Hints

    if (network or site is not None) and (site is None or not reports):
        raise UserError(
            "a site needs a name, and a place for its evidence: give --site NAME and --reports ENDPOINT"
        )
    hints = Hints(datatype, antenna_axis, variable, layout, sample_rate, swap_iq, _skews(skew))
    options = Options(
        hints,
        workers,
        scheduler,
        reports=reports,
        log=log,
        rotation=_rotation(log, log_max_mb, log_keep, [cell, *map(Path, source)]),
        record=record,
        state=state,
        follow=follow,
        max_wait_s=max_wait,
        http=http,
        max_silence_s=max_silence,
        drain_s=drain,
        block_rate=block_rate,
        site=site,
        network=network,
    )
    run(described, source, options, stop)


@subcommand
def fuse(
    cell: CellFile,
    reports: Annotated[list[str], Option(metavar="ENDPOINT", help="Where a site publishes. Give one for each.")],
    publish: Annotated[str | None, Option(metavar="ENDPOINT", help="Publish the network's reports here.")] = None,
    wait: Annotated[float, Option(min=0.001, max=60, metavar="SECONDS", help="For a late site, at most.")] = 0.5,
    log: Log = None,
    log_max_mb: LogMaxMb = None,
    log_keep: LogKeep = None,
    http: Http = None,
) -> None:
    """Add up several sites' evidence into one report a block. With neither --publish nor --log, to stdout."""
    stop, described = _begin(cell, deadline_s=5.0)
    from receiver.service.network.fuse import fuse
    from receiver.service.run import Options
    from receiver.sources import Hints

    if len(set(reports)) < len(reports):
        raise UserError("--reports names one site twice: give each endpoint once")
    rotation = _rotation(log, log_max_mb, log_keep, [cell])
    fuse(
        described, reports, wait, Options(Hints(), 1, reports=publish, log=log, rotation=rotation, http=http), stop
    )


@subcommand
def detect(
    cell: CellFile,
    capture: Annotated[list[str] | None, Argument(help=_CAPTURE)] = None,
    site: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="Instead, one of a network's recordings, or that site's own .toml cell."),
    ] = None,
    annotate: Annotated[
        Path | None, Option(metavar="OUT", help="Also write the detections as SigMF annotations.")
    ] = None,
    annotate_antenna: Annotated[
        int | None, Option(min=0, help="Annotate a copy of this antenna alone, as inspectrum needs.")
    ] = None,
    workers: Annotated[int | None, Option(min=1, help="Blocks to detect at once.  [default: one a core]")] = None,
    state: State = None,
    datatype: Format = None,
    antenna_axis: AntennaAxis = None,
    variable: Variable = None,
    layout: Layout = None,
    sample_rate: SampleRate = None,
    swap_iq: SwapIq = False,
    skew: Skew = None,
) -> None:
    """Detect in every block of a recording. Reports go to stdout, as JSON Lines."""
    stop, described = _begin(cell, deadline_s=10.0)  # for a worker or an output that is stuck
    from receiver.service.run import Options, run
    from receiver.sources import Hints

    if annotate_antenna is not None and not annotate:
        raise UserError("--annotate-antenna needs a name to write to: add --annotate OUT")
    hints = Hints(datatype, antenna_axis, variable, layout, sample_rate, swap_iq, _skews(skew))
    options = Options(
        hints, workers, state=state, annotate=annotate, annotate_antenna=annotate_antenna, stopped_status=130
    )
    if site and not (capture or annotate or state):
        from receiver.service.network.recordings import detect_sites

        detect_sites(described, site, hints, stop)
    elif site:
        raise UserError("--site names every recording of a network: leave out other files, --annotate and --state")
    elif capture:
        run(described, capture, options, stop)
    else:
        raise UserError("there is nothing to detect in: name a recording, or give --site NAME=FILE for each site")
    if stop.is_set():
        terminal.fail("covrx", "interrupted before the recording's end", 130)


@subcommand
def align(
    capture: Capture,
    cell: CellFile,
    blocks: Annotated[int, Option(min=1, help="Read at most this many blocks.")] = 200,
    search_hz: Annotated[
        float | None,
        Option(min=0, help="The largest common frequency offset.  [default: a tenth of the symbol rate]"),
    ] = None,
    datatype: Format = None,
    antenna_axis: AntennaAxis = None,
    variable: Variable = None,
    layout: Layout = None,
    sample_rate: SampleRate = None,
    swap_iq: SwapIq = False,
    skew: Skew = None,
) -> None:
    """Find frame.offset, the common frequency offset and the clock drift in a recording that starts anywhere.

    Devices must take their timing from the base station.
    """
    terminal.show_events()
    from receiver.align.command import align
    from receiver.cell import Cell
    from receiver.sources import Hints

    hints = Hints(datatype, antenna_axis, variable, layout, sample_rate, swap_iq, _skews(skew))
    terminal.write_data(align(Cell.load(cell), capture, hints, blocks, search_hz).encode())


@subcommand
def feedback(
    cell: CellFile,
    reports: Annotated[str, Option(metavar="ENDPOINT", help="Where the receiver publishes reports.")],
    grants: Annotated[str, Option(metavar="ENDPOINT", help="Publish grants here.")],
) -> None:
    """Answer each report with a grant, from which each detected device gets a pilot and a timing advance."""
    stop, described = _begin(cell)
    from receiver.feedback.run import run

    run(described, reports, grants, stop)


@subcommand
def monitor(
    reports: Annotated[str | None, Option(metavar="ENDPOINT", help="Where the receiver publishes reports.")] = None,
    log: Annotated[Path | None, Option(metavar="FILE", help="Or a log, which is followed as it grows.")] = None,
    http: Annotated[str, Option(metavar="ADDRESS", help="Serve the page at this PORT or HOST:PORT.")] = "8550",
    cell: Annotated[
        Path | None, Option(metavar="FILE", help="The cell file, to show its edge, ceiling and all its devices.")
    ] = None,
    history: Annotated[int, Option(min=1, max=100_000, help="The latest reports to hold.")] = 2000,
) -> None:
    """Serve one page that shows live reports, or a log."""
    stop = stop_on_signal()
    terminal.show_events()
    if not (source := reports or log) or (reports and log):
        raise UserError("give the monitor either --reports ENDPOINT or --log FILE")
    from receiver.cell import Cell
    from receiver.monitor.run import run

    run(source, Cell.load(cell) if cell else None, http, history, stop)


@subcommand
def summary(
    logs: Annotated[list[Path], Argument(metavar="LOG…", help="In any order, plain or gzipped; - for stdin.")],
    cell: Annotated[
        Path | None, Option(metavar="FILE", help="The cell file: list all its devices by health, the worst first.")
    ] = None,
    device: Annotated[list[str] | None, Option(metavar="3,10-19", help="Only these devices.")] = None,
    since: Annotated[
        str | None, Option(metavar="TIME", help="Such as 2026-01-05T10:00, in UTC unless it says.")
    ] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Not included.")] = None,
    table: Annotated[
        Path | None, Option("--csv", metavar="FILE", help="Write a row a device; - for stdout.")
    ] = None,
    detections: Annotated[
        Path | None, Option("--detections-csv", metavar="FILE", help="Write a row a detection; - for stdout.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Give the totals of some logs, and a table of their devices."""
    terminal.show_events()
    from receiver.cell import Cell
    from receiver.monitor.printing import as_text
    from receiver.monitor.summary import Filter, summarise

    if as_json + [table, detections].count(Path("-")) > 1:
        raise UserError("only one of --json, --csv and --detections-csv can go to stdout: name a file")
    logs = [Path("/dev/stdin") if log == Path("-") else log for log in logs]
    result = summarise(
        logs, Filter.parse(device or [], since, until), table, detections, Cell.load(cell) if cell else None
    )
    if Path("-") not in (table, detections):
        terminal.write_data(f"{json.dumps(result) if as_json else as_text(result, bool(device))}\n".encode())


@subcommand
def forward(
    log: Annotated[Path, Option(metavar="FILE", help="The receiver's log, which is followed as it grows.")],
    mqtt: Annotated[str, Option(metavar="URL", help="mqtt://[USER@]HOST[:PORT]/PREFIX, or mqtts:// for TLS.")],
    password_file: Annotated[
        Path | None, Option(metavar="FILE", help="Holds the user's password.  [default: $COVRX_MQTT_PASSWORD]")
    ] = None,
    state: Annotated[
        Path | None, Option(metavar="FILE", help="Keeps the place in the log.  [default: LOG.forwarded]")
    ] = None,
    once: Annotated[bool, Option("--once", help="Exit at the log's end, and wait for no absent broker.")] = False,
) -> None:
    """Publish each payload in a log to an MQTT broker, at PREFIX/device/NUMBER/up."""
    stop = stop_on_signal()
    terminal.show_events()
    from receiver.forward.broker import Broker
    from receiver.forward.run import run

    run(log, Broker.parse(mqtt, password_file), state or Path(f"{log}.forwarded"), once, stop)
    if once and stop.is_set():
        terminal.fail("covrx", "interrupted before the log's end", 130)


@subcommand
def keys(names: Annotated[list[Path], Argument(metavar="NAME…", help="Such as keys/receiver.")]) -> None:
    """Make a CURVE key pair for each name: NAME.key to hand out, and NAME.key_secret to keep."""
    from receiver import progress
    from receiver.wire.keys import make

    for name in names:
        progress.say("Wrote {} and {}".format(*make(name)))


def main() -> None:
    terminal.run_app(app, "covrx")
