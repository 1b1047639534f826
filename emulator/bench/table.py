"""`covsim bench --table`: the ratios by which the detector's speed is judged, on cells of its own."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emulator.air.frontend import Frontend
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.bench import pipeline
from emulator.bench.methods import plain_call, seconds
from emulator.live.children import EndedEarlyError
from emulator.options import SceneOptions
from emulator.stream.record import record
from receiver.cell import template
from receiver.detector import Detector

_RECORDED = 10  # times as many blocks as are timed singly
_ROWS = {
    "paper_over_plain": "The paper's cell: times as fast as plain BCD",
    "packets_over_plain": "The same with 90 packets of 216 symbols decoded: times as fast as plain BCD",
    "long_over_short": "L = 1,000 over L = 100, with 30 devices: times as long",
    "wide_over_narrow": "max_delay 100 over 4, with 30 devices: times as long",
    "continuous_over_plain": "Continuous search, 60 devices, 20 dB, ±0.25 cycle, DC: times as fast as plain BCD",
    "decoys_over_none": "That continuous search with 20 decoys, over none: times as long",
    "multipath_over_flat": "With ETU multipath at 180,000 symbols a second, over flat channels: times as long",
    "moving_over_still": "With 0.3 cycle of Doppler a block, over none: times as long",
    "cold_start_s": "From a cold cache to the first report, in seconds",
    "two_workers_over_one": "Two workers over one, in that continuous search",
    "sdr_real_time_factor": "The sdr preset from a recording, with two workers: times its own sample rate",
}


def measure(seed: int, blocks: int, step: Callable[[str], None]) -> dict[str, Any]:
    """`step` is told of each step before it begins."""
    paper, sdr = Scene(template.paper_cell(), 90, seed), SceneOptions(preset="sdr", seed=seed)
    loose = {"sample_rate": 15000.0, "fractional_delay": True, "max_frequency_offset_hz": 37.5, "remove_dc": True}
    continuous = Scene(paper.cell.replace(radio=loose), 60, seed, False, Propagation(20), Frontend(dc_db=20))
    light, cell = replace(paper, active=30), continuous.cell
    city = cell.replace(radio={"sample_rate": 180e3, "max_frequency_offset_hz": 450.0, "delay_spread_us": 1.0})
    cars = cell.replace(radio={"max_doppler_hz": 45.0})
    scenes = {
        "plain": paper,
        "paper": paper,
        "packets": paper.varied(packet={"bytes": 4, "symbols": 216}),
        "continuous": continuous.told(noise_power=None),
        "decoys": continuous.told(noise_power=None, detector={"decoys": 20}),
        "city": replace(continuous, cell=city, propagation=Propagation(20, profile="ETU")).told(noise_power=None),
        "cars": replace(continuous, cell=cars, propagation=Propagation(20, doppler_hz=45)).told(noise_power=None),
        "light": light,
        "long": light.varied(preambles={"length": 1000}, frame={"period": None}),
        "wide": light.varied(max_delay=100, frame={"period": None}),
    }
    step("Timing the detector on each cell")
    ms = _in_turn(scenes, blocks)
    step("Timing one worker and two")
    rates = pipeline.from_memory(scenes["continuous"], ms["continuous"], 1, run_s=blocks / 10)
    step("Timing a start from a cold cache")
    cold_s = _report_times(paper, template.cell_text(preset="paper"), 1, has_cache=False)[0]
    step("Timing the sdr preset from a recording")
    scene = sdr.scene(None)
    times = _report_times(scene, sdr.cell_text(), _RECORDED * blocks)
    assert scene.cell.block_rate
    return {
        "continuous_over_plain": ms["plain"] / ms["continuous"],
        "paper_over_plain": ms["plain"] / ms["paper"],
        "packets_over_plain": ms["plain"] / ms["packets"],
        "long_over_short": ms["long"] / ms["light"],
        "wide_over_narrow": ms["wide"] / ms["light"],
        "decoys_over_none": ms["decoys"] / ms["continuous"],
        "multipath_over_flat": ms["city"] / ms["continuous"],
        "moving_over_still": ms["cars"] / ms["continuous"],
        "cold_start_s": cold_s,
        "two_workers_over_one": rates["two_workers_per_s"] / rates["one_worker_per_s"],
        "sdr_real_time_factor": (len(times) - 1) / (times[-1] - times[0]) / scene.cell.block_rate,
        "blocks": blocks,
        "ms": ms,
    }


def as_text(results: dict[str, Any]) -> str:
    lines = [f"{results[key]:7.2f}  {text}" for key, text in _ROWS.items()]
    times = ", ".join(f"{name} {ms:.3g}" for name, ms in results["ms"].items())
    return "\n".join([*lines, "", f"Milliseconds a block, over {results['blocks']} blocks: {times}"])


def _in_turn(scenes: dict[str, Scene], blocks: int) -> dict[str, float]:
    """Mean milliseconds a block. The first round loads the kernels, and does not count."""
    calls = {
        name: plain_call(each) if name == "plain" else Detector(each.cell).detect for name, each in scenes.items()
    }
    rounds = [
        [seconds(partial(calls[name], scene.draw(number)[0])) for name, scene in scenes.items()]
        for number in range(blocks + 1)
    ]
    return dict(zip(scenes, (1000 * np.mean(rounds[1:], axis=0)).tolist(), strict=True))


def _report_times(scene: Scene, cell_text: str, blocks: int, has_cache: bool = True) -> list[float]:
    """The seconds from starting `covrx detect` on a recording to each of its reports."""
    with tempfile.TemporaryDirectory(prefix="covsim-") as folder:
        (cell := Path(folder, "cell.toml")).write_text(cell_text)
        recording = record(scene, blocks, Path(folder, "scene"), lambda *_: None)
        command = [
            sys.executable,
            "-P",
            "-m",
            "receiver",
            "detect",
            f"--cell={cell}",
            "--workers=2",
            str(recording),
        ]
        environment = os.environ | ({} if has_cache else {"NUMBA_CACHE_DIR": folder})
        with (log := Path(folder, "events")).open("w") as events:
            started = time.perf_counter()
            with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=events, env=environment) as process:
                times = [time.perf_counter() - started for _ in process.stdout or ()]
        if process.returncode:
            raise EndedEarlyError(f"`covrx detect` failed: {log.read_text().strip().rpartition(os.linesep)[2]}")
        return times
