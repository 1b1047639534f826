"""`covsim bench`, from its measurements to its page of results."""

import statistics
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from emulator.air.scene import Scene
from emulator.bench import grants, methods, pipeline, table
from emulator.live.children import EndedEarlyError
from emulator.live.run import Plan
from receiver import progress
from receiver.detection import COMPILING, on_compile

_UNTIMED_MS = 25.0  # a guess for a registered method, which only sets how many blocks are run


def _step(stop: threading.Event, what: str) -> None:
    if stop.is_set():
        raise EndedEarlyError("interrupted", 130)
    progress.say(what)


def measure_table(seed: int, blocks: int, stop: threading.Event) -> dict[str, Any]:
    with threadpool_limits(1), on_compile(lambda: _step(stop, COMPILING)):
        return table.measure(seed, blocks, partial(_step, stop))


def measure(
    scene: Scene, plan: Plan, others: Sequence[Scene], workers: int, scaling: bool, stop: threading.Event
) -> dict[str, Any]:
    step = partial(_step, stop)
    results: dict[str, Any] = {"method": scene.cell.detector.method, "workers": workers, "methods": {}}
    with (
        threadpool_limits(1),
        on_compile(lambda: step(COMPILING)),
    ):
        for each in sorted([*others, scene], key=lambda each: each.cell.antennas):
            step(f"Timing each method at {each.cell.antennas} antennas")
            results["methods"][each.cell.antennas] = methods.time_methods(each, plan.blocks)
        results["gemm_gflops"] = methods.gemm_gflops()
        results["grants"] = grants.time_grants(scene)
        if scaling:
            step("Timing larger and quieter cells")
            results["scaling"] = methods.scaling(scene)
        step("Timing the pipeline from memory")
        block_ms = results["methods"][scene.cell.antennas]["ms"].get(results["method"], _UNTIMED_MS)
        results |= pipeline.from_memory(scene, block_ms, workers, port=plan.ports.reports)
    served, needed = results["served_per_s"], scene.cell.block_rate
    results |= {"real_time_factor": needed and served / needed, "samples_per_s": served * scene.cell.spacing}
    step("Finding the highest rate of the real processes")
    return results | pipeline.with_processes(scene, plan, workers * results["one_worker_per_s"], stop, step)


def _verdict(results: dict[str, Any]) -> str:
    factor, served = results["real_time_factor"], f"{results['samples_per_s']:,.0f} samples a second"
    served = f"{results['method']} with --workers {results['workers']} serves {served}"
    if factor is None:
        return f"Real-time factor unknown, since the cell has no radio.sample_rate: {served}"
    return f"Real-time factor {factor:.2f}, which is {'enough' if factor >= 1 else 'too slow'}: {served}"


def as_text(results: dict[str, Any]) -> str:
    timed = results["methods"]
    has_ratios = all(each["ratio"] for each in timed.values())
    has_means = has_ratios and len(timed) > 1
    title = "Milliseconds a block on one thread" + ", and the ratio to BCD in plain NumPy" * has_ratios
    lines = [_verdict(results), "", title]
    lines.append(" " * 10 + "".join(f"{f'M = {count}':>17}" for count in timed) + "   geometric mean" * has_means)
    for method in next(iter(timed.values()))["ms"]:
        ratios = [each["ratio"].get(method, 1.0) for each in timed.values()]
        columns = [
            f"{each['ms'][method]:10.2f}" + (f"{ratio:6.0f}x" if has_ratios else " " * 7)
            for each, ratio in zip(timed.values(), ratios, strict=True)
        ]
        mean = f"{statistics.geometric_mean(ratios):16.0f}x" * has_means
        lines.append(f"{method:10}{''.join(columns)}{mean}".rstrip())
    lines.append(f"{'(blocks)':10}" + "".join(f"{each['blocks']:10}{'':7}" for each in timed.values()).rstrip())
    lines += ["", f"Complex64 GEMM   {results['gemm_gflops']:.0f} GFLOPS"]
    for row in results.get("scaling", ()):
        size = f"N = {row['devices']}, M = {row['antennas']}, K = {row['active']}"
        lines.append(f"{'Scaling':17}{size:28}{row['ms']:7.2f} ms{row['megabytes']:7.1f} MB")
    for row in results["grants"]:
        size = f"{row['code']}, {row['pilots']} pilots: {row['bits']:.0f} bits, at most {row['most_bits']}"
        lines.append(f"{'Grant':17}{size}; {row['ms']:.2f} ms, at most {row['most_ms']:.2f}")
    one, two, latency = results["one_worker_per_s"], results["two_workers_per_s"], results["latency_ms"]
    lines += [
        f"From memory      {one:.0f} blocks a second with one worker, {two:.0f} with two ({two / one:.2f}x)",
        f"Around detection {results['overhead_ms']:.2f} ms a block for framing, wire and log",
        f"Latency          p50 {latency['p50']:.1f} ms, p99 {latency['p99']:.1f} ms"
        f" at {results['light_rate_per_s']:.0f} blocks a second"
        if latency
        else "Latency          not measured: blocks were lost even at a light load",
        f"Highest rate     {results['highest_rate_per_s']:.0f} blocks a second with none shed"
        f" ({results['method']}, --workers {results['workers']})",
    ]
    return "\n".join(lines)
