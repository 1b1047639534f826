"""The `covsim` command. Each command imports what it needs, so that `--help` is quick."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from receiver import terminal
from receiver.errors import UserError

if TYPE_CHECKING:
    from emulator.scene import Scene

app = terminal.new_app("Emulate a cell, and score the receiver against the truth.")

CellFile = Annotated[
    Path | None, Option("--cell", metavar="FILE", help="The cell file.  [default: the paper's cell]")
]
Active = Annotated[int | None, Option(help="Active devices in a block.  [default: 90 in the paper's cell]")]
Seed = Annotated[int, Option(min=0, help="Of activity, delays, channels and noise.")]
BlockRate = Annotated[float, Option("--rate", metavar="BLOCKS_PER_S", help="Blocks a second.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]


def _scene(cell_file: Path | None, active: int | None, seed: int, rate: float) -> "Scene":
    from emulator.scene import Scene, usual_load
    from receiver.cell import Cell
    from receiver.cell.template import paper_cell

    if not rate > 0:
        raise UserError(f"--rate must be above 0 blocks a second, not {rate}")
    cell = Cell.load(cell_file) if cell_file else paper_cell()
    return Scene(cell, usual_load(cell) if active is None else active, seed)


@app.command()
def live(
    cell: CellFile = None,
    blocks: Annotated[int, Option(min=1)] = 300,
    active: Active = None,
    seed: Seed = 0,
    rate: BlockRate = 25.0,
    workers: Annotated[int, Option(min=1, help="Blocks that the receiver detects at once.")] = 1,
    log: Annotated[Path | None, Option(metavar="FILE", help="Append the reports here.")] = None,
    as_json: Json = False,
) -> None:
    """Run the emulator, the receiver and the feedback stage as three processes, and score the reports."""
    stop = terminal.stop_on_signal()
    from emulator import progress
    from emulator.live.children import EndedEarlyError
    from emulator.live.run import Plan, run
    from emulator.live.summary import Scoreboard

    scene = _scene(cell, active, seed, rate)
    emitter_options = ["--active", scene.active, "--seed", seed, "--rate", rate]
    plan = Plan(cell, blocks, emitter_options, ["--workers", workers, *([f"--log={log}"] if log else [])])
    progress.say(
        f"{scene.active} of {scene.cell.devices} devices active, {scene.cell.antennas} antennas,"
        f" method {scene.cell.detector.method}: {blocks} blocks at {rate:g} a second"
    )
    board, early = Scoreboard(scene.cell.devices), None
    try:
        with progress.bar("Detecting", blocks) as update:
            run(plan, board, stop, progress.say, update)
    except EndedEarlyError as error:
        early = error
    if board.blocks:
        print(json.dumps(board.as_object()) if as_json else board.as_text(), flush=True)
    if early:
        terminal.fail("covsim", f"{early}; all processes have ended, at block {board.blocks}", early.status)


@app.command()
def emit(
    samples: Annotated[str, Option(metavar="ENDPOINT", help="Publish samples, and the truth, here.")],
    cell: CellFile = None,
    blocks: Annotated[int | None, Option(min=1, help="[default: until stopped]")] = None,
    active: Active = None,
    seed: Seed = 0,
    rate: BlockRate = 25.0,
    scored: Annotated[bool, Option("--scored", help="Also wait for a subscriber to the truth.")] = False,
) -> None:
    """Publish an emulated cell's antenna samples, starting when a receiver subscribes."""
    stop = terminal.stop_on_signal()
    terminal.show_events()
    from emulator.emit import emit

    emit(_scene(cell, active, seed, rate), samples, stop, blocks=blocks, rate=rate, scored=scored)


def main() -> None:
    terminal.run_app(app, "covsim")
