"""`make soak`: the emulator, the receiver, the feedback stage and the monitor, for minutes. ARGS="MINUTES RATE"."""

import json
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import psutil

from receiver.feedback import grant
from receiver.wire.sockets import Subscriber
from tests.processes import Command, eventually, get, metrics

MOST_GROWTH_MB = 5


def soak(folder, stack, minutes=10.0, rate=40.0):
    def start(*line):
        return stack.enter_context(closing(Command(line, folder)))

    blocks, cell = round(60 * minutes * rate), "--cell=cell.toml"
    samples, reports, grants = (f"ipc://{folder}/{name}" for name in ("samples", "reports", "grants"))
    start("covrx", "init").succeeds()
    log = "--log", "log.jsonl", "--log-max-mb", 20, "--log-keep", 1000
    running = {
        "receiver": start(
            "covrx", "run", cell, "--source", samples, "--reports", reports, "--http", 0, "--follow", *log
        ),
        "feedback": start("covrx", "feedback", cell, "--reports", reports, "--grants", grants),
        "monitor": start("covrx", "monitor", cell, "--reports", reports, "--http", 0),
    }
    url, page = running["receiver"].says(r"http=(\S+)"), running["monitor"].says(r"url=(\S+)")
    running["feedback"].says("ready")
    heard = stack.enter_context(Subscriber(grants, grant.TOPIC, grant.read))
    emit = "--samples", samples, "--grants", grants, "--blocks", blocks, "--rate", rate
    running["emulator"] = emulator = start("covsim", "emit", cell, *emit)
    emulator.says("sending")

    sizes, granted, seen, began = {name: [] for name in running}, 0, 0, time.monotonic()
    for second in range(round(60 * minutes) - 1):
        while time.monotonic() < began + second:
            granted += (heard.receive() or {"count": 0})["count"]
        metrics(url)
        seen = json.loads(get(f"{page}/reports?seen={seen}")[1])["seen"]
        for name, command in running.items():
            sizes[name].append(psutil.Process(command.process.pid).memory_info().rss / 1e6)
    while emulator.process.poll() is None or granted < blocks:
        if not (received := heard.receive(5)):
            break
        granted += received["count"]
    delivered = float(emulator.succeeds().says(r"delivered_rate=(\S+)"))
    eventually(lambda: metrics(url)["covrx_queue_depth"] == 0)
    logs = list(Path(folder).glob("log.jsonl*"))
    summary = json.loads(start("covrx", "summary", *logs, "--json").succeeds().stdout)

    print(f"Sent {blocks:,} blocks; logged {summary['by_status']} in {len(logs)} files; granted {granted:,}")
    print(f"Delivered {delivered:.2%} of first attempts; latency in ms {summary['latency_ms']}")
    growth = {}
    for name, megabytes in sizes.items():
        warm = megabytes[len(megabytes) // 10]
        growth[name] = max(megabytes[len(megabytes) // 10 :]) - warm
        print(
            f"{name:9} {warm:.1f} MB once warm, {megabytes[-1]:.1f} at the end, {warm + growth[name]:.1f} at most"
        )
    assert summary["blocks"] == granted == blocks
    assert summary["unlogged_blocks"] == summary["repeated_blocks"] == summary["unreadable_lines"] == 0
    assert max(growth.values()) < MOST_GROWTH_MB


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="covrx-soak-") as folder, ExitStack() as stack:
        soak(folder, stack, *map(float, sys.argv[1:]))
