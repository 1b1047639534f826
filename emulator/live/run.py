"""One live run, from starting the processes to the last grant."""

import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from emulator.access import loop
from emulator.live.children import Child, Children
from emulator.live.summary import Scoreboard
from emulator.stream import truth
from receiver.feedback import grant
from receiver.wire import report
from receiver.wire.envelope import unpack
from receiver.wire.sockets import ANY_LOCAL_PORT, Subscriber

_LAST_MESSAGES_S = 2.0  # how long messages may still be on their way after their sender has finished
_SHOWN_EVERY = 15  # blocks, of which one has its readings shown


class Ports(NamedTuple):
    """On loopback. 0 takes any that is free."""

    samples: int = 0
    reports: int = 0
    monitor: int = 0


def endpoint(port: int) -> str:
    return f"tcp://127.0.0.1:{port}" if port else ANY_LOCAL_PORT


@dataclass(frozen=True)
class Plan:
    """What to run. The cell is a file, or the text of one."""

    cell: Path | str
    blocks: int
    emitter_options: Sequence[object]
    receiver_options: Sequence[object]
    has_phase_3: bool = True
    has_monitor: bool = False
    ports: Ports = field(default_factory=Ports)
    sites: int = 0  # of a network; 0 for one receiver alone
    report_options: Sequence[object] = ()  # of whichever process makes the reports that are scored


def _was_sent(message: Mapping[str, Any], plan: Plan) -> bool:
    """A block grid that is followed can lie a sample early, so that the stream ends just inside a further block."""
    return bool(message["block"] < plan.blocks)


def _show_readings(received: report.Report, say: Callable[[str], None]) -> None:
    readings = [each for each in received.get("detections", []) if each.get("payload")]
    if readings and received["block"] % _SHOWN_EVERY == 0:
        first = ", ".join(f"device {each['device']} says {each['payload']:.16}" for each in readings[:3])
        say(f"Block {received['block']}: {len(readings)} readings: {first}{', …' * (len(readings) > 3)}")


def _start_receivers(
    plan: Plan, children: Children, cell: str, sources: Sequence[str], folder: Path
) -> tuple[list[Child], str]:
    """The receivers, and where the reports to be scored are published."""
    published = endpoint(plan.ports.reports)
    if not plan.sites:
        receive = ("run", cell, "--source", sources[0], "--reports", published, *plan.receiver_options)
        receiver = children.start("receiver", "receiver", *receive, *plan.report_options)
        return [receiver], receiver.events["ready"]["reports"]
    links = [f"--reports=ipc://{folder}/site{i + 1}" for i in range(plan.sites)]
    fuse = children.start("network", "receiver", "fuse", cell, *links, "--publish", published, *plan.report_options)
    published, sites = fuse.events["ready"]["reports"], []
    for i, (source, link) in enumerate(zip(sources, links, strict=True)):
        receive = ("run", cell, "--source", source, link, *plan.receiver_options)
        sites.append(
            children.start(f"site{i + 1}", "receiver", *receive, f"--site=site{i + 1}", "--network", published)
        )
    children.wait_until(lambda: fuse.events.get("connected", {}).get("sites") == plan.sites)
    return sites, published


def run(
    plan: Plan,
    board: Scoreboard,
    stop: threading.Event,
    say: Callable[[str], None],
    on_progress: Callable[[int, int], None],
) -> Child:
    """Fill `board`. Returns the emulator, whose last event says how long it took."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="covsim-")))
        cell_file, grants_at = plan.cell, f"ipc://{folder / 'grants'}"
        if isinstance(plan.cell, str):
            cell_file = folder / "cell.toml"
            cell_file.write_text(plan.cell)
        children, cell = stack.enter_context(Children(stop, say)), f"--cell={cell_file}"

        # Each process binds its port and says which, but the loop needs one endpoint that is known beforehand.
        # Nothing is sent until we subscribe to the truth.
        emit: tuple[object, ...] = (
            "emit",
            cell,
            "--samples",
            endpoint(plan.ports.samples),
            "--blocks",
            plan.blocks,
            "--scored",
        )
        emit += ("--samples", ANY_LOCAL_PORT) * (plan.sites - 1)
        closing = ("--grants", grants_at) if plan.has_phase_3 else ()
        emitter = children.start("emulator", "emulator", *emit, *plan.emitter_options, *closing)
        samples_at, *_ = sources = emitter.events["ready"]["samples"].split(",")
        receivers, reports_at = _start_receivers(plan, children, cell, sources, folder)
        finishing = emitter, *receivers
        reports = stack.enter_context(Subscriber(reports_at, report.TOPIC, report.decode))
        answer = ("feedback", cell, "--reports", reports_at, "--grants", grants_at)
        children.start("feedback stage", "receiver", *answer)
        if plan.has_monitor:
            watch = ("monitor", cell, "--reports", reports_at, "--http", plan.ports.monitor)
            monitor = children.start("monitor", "receiver", *watch)
            say(f"The monitor is at {monitor.events['ready']['url']} for as long as this runs")
        grants = stack.enter_context(Subscriber(grants_at, grant.TOPIC, unpack))
        children.wait_until(lambda: reports.connections() > 0 and grants.connections() > 0)
        deliveries = stack.enter_context(Subscriber(samples_at, loop.TOPIC, unpack))
        truths = stack.enter_context(Subscriber(samples_at, truth.TOPIC, truth.decode))

        ended: dict[Child, float] = {}
        while not board.is_complete(plan.blocks, plan.has_phase_3):
            stop.wait(0.02)  # in batches, to leave the cores to the processes that are being timed
            children.check(may_finish=finishing)
            while drawn := truths.receive(0):
                board.add_truth(*drawn)
            while received := reports.receive(0):
                if _was_sent(received, plan):
                    board.add_report(received)
                    _show_readings(received, say)
            while granted := grants.receive(0):
                board.grants += _was_sent(granted, plan)
            while delivery := deliveries.receive(0):
                board.deliveries.add(delivery)
            on_progress(board.blocks, plan.blocks)

            for child in finishing:
                if child.has_ended():
                    ended.setdefault(child, time.monotonic())
            settled = [child for child, at in ended.items() if time.monotonic() - at > _LAST_MESSAGES_S]
            if settled and board.drawn < plan.blocks:
                raise settled[0].failure()
            if len(settled) == len(finishing):
                board.lose_until(plan.blocks)
                break
        children.wait_until(lambda: "finished" in emitter.events, may_finish=finishing)
        return emitter
