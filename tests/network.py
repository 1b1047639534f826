"""`make network`: the whole product, from a plan to readings at an MQTT subscriber, while its parts are killed."""

import argparse
import json
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import psutil

from emulator.stream import truth
from receiver import Cell
from receiver.wire.sockets import Subscriber
from tests.broker import Mosquitto
from tests.processes import Command

SITES = ["north", "east", "south", "west"]
PLAN = ["--devices=500", "--interval-s=20", "--ppm=10", "--antennas=4", "--period-ms=250"]
AIR = ["--profile=ETU", "--interferer=tone:20", "--interferer=burst:20,chance=0.05", "--random-load"]
FAULTS = {0.3: "east", 0.5: "fuse", 0.7: "broker"}  # at these shares of the run
DOWN_S = 5.0
SETTLING_S = 15.0  # after the last block, for the readings that are on their way


class Network:
    """Its processes by name, each of which can be killed and started again."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self.running, self.broker = folder, stack, {}, Mosquitto(folder)
        links = [f"--reports={self.at(site)}-reports" for site in SITES]
        self._lines = {
            "fuse": ["fuse", "--cell=cell.toml", *links, f"--publish={self.at('network')}", "--log=network.jsonl"],
            "forward": ["forward", "--log=network.jsonl", f"--mqtt={self.broker.url}"],
        }
        for site, link in zip(SITES, links, strict=True):
            own = [f"--site={site}", f"--source={self.at(site)}", link, f"--state={site}.state"]
            self._lines[site] = ["run", "--cell=cell.toml", *own, f"--network={self.at('network')}"]
        stack.callback(self.broker.stop, "kill")

    def at(self, name):
        return f"ipc://{self.folder}/{name}"

    def command(self, *line):
        return self._stack.enter_context(closing(Command(line, self.folder)))

    def start(self, name):
        if name == "broker":
            return self.broker.start()
        self.running[name] = self.command("covrx", *self._lines[name])
        return self.running[name]

    def kill(self, name):
        """A broker keeps its sessions only through an orderly stop."""
        if name == "broker":
            self.broker.stop()
        else:
            self.running[name].close()
            (self.folder / f"{name}.killed.txt").write_text(self.running.pop(name).stderr)


def run(network, minutes, seed, follow):
    """Returns when each reading was sent, and each process's megabytes and processor seconds through the run."""
    if not (file := network.folder / "cell.toml").exists():
        print(network.command("covsim", "plan", *PLAN).succeeds().stdout)
    if follow:
        file.write_text(file.read_text().replace("# follow = false", "follow = true"))
    cell = Cell.load(file)
    assert cell.detector.memory and cell.packet
    network.start("broker")
    for name in "fuse", *SITES:
        network.start(name).says("ready")
    network.start("forward")
    blocks, active = round(60 * minutes * cell.block_rate), cell.devices / 20 / cell.block_rate
    air = [f"--sites={len(SITES)}", f"--active={active}", f"--seed={seed}", *AIR]
    air += ["--clock-ppm=5"] * cell.settings.frame.follow
    pace = [f"--blocks={blocks}", f"--rate={cell.block_rate}", "--scored"]
    samples = [f"--samples={network.at(site)}" for site in SITES]
    emulator = network.command("covsim", "emit", "--cell=cell.toml", *samples, *pace, *air)
    sent, usage, due, ended = {}, {}, {}, None
    with Subscriber(network.at(SITES[0]), truth.TOPIC, truth.decode) as truths:
        while not ended or time.monotonic() < ended + SETTLING_S:
            if drawn := truths.receive(0.5):
                block, truly = drawn
                for device, payload in zip(truly.devices.tolist(), truly.payloads, strict=True):
                    sent[device, payload.hex()] = block, time.monotonic()
                if name := {round(share * blocks): name for share, name in FAULTS.items()}.get(block):
                    network.kill(name)
                    due[name] = time.monotonic() + DOWN_S
                for name, command in network.running.items():
                    process = psutil.Process(command.process.pid)
                    usage.setdefault(name, []).append(
                        (process.memory_info().rss / 1e6, sum(process.cpu_times()[:2]))
                    )
            for name in [name for name, at in due.items() if time.monotonic() > at]:
                network.start(name)
                del due[name]
            ended = ended or (emulator.process.poll() is not None and time.monotonic())
    print(blocks, "blocks took", emulator.succeeds().says(r"seconds=(\S+)"), "s")
    return sent, usage, cell


def tell(network, sent, usage, cell):
    received = [(json.loads(each.payload), each.timestamp) for each in network.broker.received]
    counts = Counter((reading["device"], reading["payload"]) for reading, _ in received)
    first = {(reading["device"], reading["payload"]): at for reading, at in reversed(received)}
    latency = [at - sent[key][1] for key, at in first.items() if key in sent]
    print(f"Delivered {len(latency):,} of {len(sent):,}; wrong {len(counts) - len(latency)};", end=" ")
    print(f"duplicated {counts.total() - len(counts)}")
    print("Seconds from a block's start, at the median, the 99th percentile and most:", end=" ")
    print(np.percentile(latency, [50, 99, 100]).round(2))
    lost = [block for key, (block, _) in sent.items() if key not in first]
    print("Lost in each twentieth of the run:", np.histogram(lost, 20, (0, max(sent.values())[0] + 1))[0])
    for name, samples in usage.items():
        megabytes, seconds = np.transpose(samples[len(samples) // 10 :])
        share = np.diff(seconds).clip(0).sum() / (len(seconds) / cell.block_rate)
        print(f"{name:8} {megabytes[0]:.0f} MB once warm, {megabytes[-1]:.0f} at the end; {share:.1%} of a core")
        (network.folder / f"{name}.txt").write_text(network.running[name].stderr)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10.0, help="of air")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--follow", action="store_true", help="clocks drift, and each site follows its own")
    parser.add_argument("--folder", type=Path, help="keeps the logs. A cell.toml there stands in for the plan")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = options.folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="covrx-")))
        network = Network(folder.absolute(), stack)
        tell(network, *run(network, options.minutes, options.seed, options.follow))


if __name__ == "__main__":
    main()
