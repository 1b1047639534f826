"""`make drift`: the sdr preset, cut at a random sample and on a drifting clock, through `frame.follow`."""

import argparse
import json
import signal
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from emulator.options import SceneOptions
from emulator.scoring import count_errors, rates
from emulator.stream.emit import chunks
from receiver.rate import Rate
from tests.outside import SYSTEM_PYTHON
from tests.processes import Command, eventually, metrics

RESAMPLER_LEAD = 3  # GNU Radio's interpolator starts at this sample of its input
CARRIER_OFFSET_HZ = 200.0


class Result(NamedTuple):
    locked_at: int  # blocks reported before the first that is `ok`
    lost: int  # after it
    misses: Rate
    false_alarms: Rate
    worst_index: float  # samples between a report's index and its block's true start


def score(reports, scene, true_start):
    """A lost block's devices are missed. `true_start` gives the index at which one of the scene's blocks starts."""
    assert [r["block"] for r in reports[1:]] == [r["block"] + r["count"] for r in reports[:-1]]
    first = next(i for i, report in enumerate(reports) if report["status"] == "ok")
    if reports[-1]["status"] == "incomplete" and reports[-1]["count"] == 1:  # the stream ended inside it
        reports = reports[:-1]
    number = round((reports[first]["index"] - true_start(0)) / (true_start(1) - true_start(0)))
    errors, strays = [], []
    for report in reports[first:]:
        if report["status"] == "ok":
            strays.append(abs(report["index"] - true_start(number)))
        found = [[each[key] for each in report.get("detections", [])] for key in ("device", "delay")]
        errors += [
            count_errors(scene.truth(number + i), *found, scene.cell.devices) for i in range(report["count"])
        ]
        number += report["count"]
    return Result(sum(r["count"] for r in reports[:first]), len(errors) - len(strays), *rates(errors), max(strays))


def write(folder, options, blocks, cut=0):
    scene = options.scene(None)
    (folder / "cell.toml").write_text(options.cell_text().replace("# follow = false", "follow = true"))
    with (folder / "air.cf32").open("wb") as file:
        for chunk in chunks(scene, "s", blocks):
            chunk.samples[max(cut - chunk.index, 0) :].astype("<c8").tofile(file)
    return scene


def recorded(folder, blocks, ppm, cut, seed):
    """The emulator drifts, and `covrx detect` reads its file."""
    options = SceneOptions(preset="sdr", seed=seed, clock_ppm=ppm, carrier_offset_hz=CARRIER_OFFSET_HZ)
    scene = write(folder, options, blocks, cut)
    line = ["covrx", "detect", "air.cf32", "--cell", "cell.toml", "--workers", 1]
    with closing(Command(line, folder)) as receiver:
        receiver.process.wait()
        reports = list(map(json.loads, receiver.succeeds().stdout.splitlines()))
    return score(reports, scene, lambda n: n * scene.cell.period * (1 + 1e-6 * ppm) - cut)


def through_gnu_radio(folder, blocks, ppm, cut, seed, blocks_a_second=20):
    """GNU Radio drifts, and `covrx run` hears it over a socket. Also returns the receiver's last metrics."""
    scene = write(folder, SceneOptions(preset="sdr", seed=seed), blocks + 2)
    cell, log = scene.cell, folder / "reports.jsonl"
    settings = cell.antennas, cut, ppm, CARRIER_OFFSET_HZ / cell.sample_rate, blocks_a_second * cell.period
    line = [SYSTEM_PYTHON, Path(__file__).parent / "receiver/align/resampler.py", "air.cf32", *map(str, settings)]
    with subprocess.Popen(line, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as graph:
        source = f"gnuradio+{graph.stdout.readline().strip()}?socket=pull&tags=on"
        options = "--log", log, "--http", 0, "--max-wait", 600  # a slow machine is not on trial
        with closing(Command(["covrx", "run", "--cell", "cell.toml", "--source", source, *options], folder)) as run:
            url = run.says(r"http=(\S+)")
            print(file=graph.stdin, flush=True)

            def reported():
                return sum(value for name, value in metrics(url).items() if name.startswith("covrx_blocks_total"))

            while (so_far := reported()) < blocks:
                time.sleep(0.5)
                eventually(lambda so_far=so_far: reported() > so_far or so_far >= blocks)
            shown = metrics(url)
            run.process.send_signal(signal.SIGTERM)
            run.succeeds()
    reports = list(map(json.loads, log.read_text().splitlines()))
    return score(reports, scene, lambda n: (n * cell.period - cut - RESAMPLER_LEAD) * (1 + 1e-6 * ppm)), shown


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=3000)
    parser.add_argument("--ppm", type=float, default=100)
    parser.add_argument("--seed", type=int, default=1, help="Of the scene, and of the cut.")
    parser.add_argument("--gnuradio", action="store_true", help="Let a GNU Radio flowgraph make the drift.")
    given = parser.parse_args()
    cut = int(np.random.default_rng(given.seed).integers(416))
    with tempfile.TemporaryDirectory(prefix="covrx-drift-") as folder:
        run = Path(folder), given.blocks, given.ppm, cut, given.seed
        result, shown = through_gnu_radio(*run) if given.gnuradio else (recorded(*run), None)
    print(f"Cut at sample {cut}; locked after {result.locked_at} blocks, and {result.lost} were lost after that")
    for name, rate in ("Misses", result.misses), ("False alarms", result.false_alarms):
        print(f"{name}: {rate.errors:,} of {rate.trials:,}, {rate}")
    print(f"A report's index was at most {result.worst_index:.1f} samples off")
    if shown:
        print(f"Metrics: {shown['covrx_clock_drift_ppm']:.2f} ppm, {shown['covrx_frequency_offset_hz']:.1f} Hz")
    assert result.locked_at <= 50
    assert result.misses.value < 0.01


if __name__ == "__main__":
    main()
