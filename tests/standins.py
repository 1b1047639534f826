"""Made-up sites, with no detector. `python -m tests.standins` times `covrx fuse` on 64 of them."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from receiver.cell import template
from receiver.detector import Weighed
from receiver.network.site import Site
from receiver.wire import evidence, report
from receiver.wire.sockets import ANY_LOCAL_PORT, Publisher, Subscriber

CELL_TEXT = template.cell_text(antennas=4)
CELL = template.parse(CELL_TEXT)
PERIOD_S = 0.04


def senders(block):
    return np.sort(np.random.default_rng([1, block]).choice(CELL.devices, 90, replace=False))


class StandIn:
    """It sees x = d·sent + noise of each device, whose log-likelihood ratio is d·x - d²/2.

    Its own block 0 is the air's `start`. `shared` is the part of its noise's variance that all sites have.
    """

    def __init__(self, name, seed, cell=CELL, start=0, stream="s", reach=(1, 5), shared=0.0):
        self._site, self._seed, self._start, self.stream, self._shared = (
            Site(name, cell, None),
            seed,
            start,
            stream,
            shared,
        )
        self.reach = np.random.default_rng([2, seed]).uniform(*reach, CELL.devices + len(CELL.decoys))

    def tell(self, block, sent=None, **keys):
        own, common = (
            np.random.default_rng([3, each, block]).normal(size=len(self.reach)) for each in (self._seed + 1, 0)
        )
        seen = own * (1 - self._shared) ** 0.5 + common * self._shared**0.5
        sent = senders(block) if sent is None else sent
        seen[sent] += self.reach[sent]
        ratios, flat = self.reach * seen - self.reach**2 / 2, np.full(CELL.devices, self._seed % 5.0)
        header = {
            "v": 1,
            "stream": self.stream,
            "block": block - self._start,
            "index": 0,
            "count": 1,
            "status": "ok",
        }
        header |= {"time": report.iso_time(round(1e9 * (1e9 + block * PERIOD_S))), "detections": []} | keys
        return self._site.tell(
            header, Weighed(ratios, flat, -flat, flat) if header["status"] == "ok" else None, None
        )


def main(sites=64, blocks=500, rate=25):
    """Each stand-in gives a hearing of about half the devices, as a site among four does."""
    stand_ins = [StandIn(f"site{i}", i, reach=(0, 4)) for i in range(sites)]
    messages = [[evidence.encode(each.tell(block)) for each in stand_ins] for block in range(blocks)]
    with ExitStack() as stack:
        cell = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "cell.toml"
        cell.write_text(CELL_TEXT)
        publishers = [stack.enter_context(Publisher(ANY_LOCAL_PORT)) for _ in stand_ins]
        published = f"ipc://{cell.parent}/network"
        command = ["fuse", f"--cell={cell}", f"--publish={published}", f"--log={cell.parent}/log", "--wait=5"]
        fuse = subprocess.Popen(
            [sys.executable, "-m", "receiver", *command, *(f"--reports={each.endpoint}" for each in publishers)]
        )
        stack.callback(fuse.wait)
        stack.callback(fuse.terminate)
        reports = stack.enter_context(Subscriber(published, report.TOPIC, lambda frames: frames[1]))
        while not (all(each.has_subscriber(evidence.TOPIC) for each in publishers) and reports.connections(1)):
            pass

        def cpu_s():
            return sum(map(int, Path(f"/proc/{fuse.pid}/stat").read_text().split()[13:15])) / os.sysconf(
                "SC_CLK_TCK"
            )

        before, began = cpu_s(), time.monotonic()
        for number, block in enumerate(messages):
            time.sleep(max(began + number / rate - time.monotonic(), 0))
            for publisher, message in zip(publishers, block, strict=True):
                publisher.send(message)
        received = [reports.receive(30) for _ in messages]
        each_ms = 1000 * (cpu_s() - before) / blocks
    whole = sum(set(report.decode([b"", each])["sites"].values()) == {"ok"} for each in received)
    print(f"{whole} of {blocks} reports had all {sites} sites, at {rate} blocks a second.")
    print(f"A block took {each_ms:.1f} ms of one core, and its report has {len(received[-1])} bytes.")


if __name__ == "__main__":
    main()
