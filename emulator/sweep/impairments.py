"""`covsim impairments`: each thing that a real radio adds, with the paper's detector beside ours."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

from emulator.air.frontend import Frontend
from emulator.air.propagation import Channels, Propagation
from emulator.air.scene import Scene
from emulator.options import SceneOptions
from emulator.scoring import rates
from emulator.sweep.study import Point
from emulator.sweep.trials import Batch, run_batch
from receiver.cell import template

_ACTIVE = 60


def scenes(seed: int, channels: Channels | None) -> dict[str, Scene]:
    paper, sdr = template.paper_cell(), template.parse(template.cell_text(preset="sdr"))

    def scene(frontend: Frontend | None = None, spread_db: float = 0, **radio: object) -> Scene:
        cell = paper.replace(radio={"sample_rate": 15000.0, **radio})
        return Scene(cell, _ACTIVE, seed, False, Propagation(spread_db), frontend or Frontend())

    together = Scene(sdr, _ACTIVE, seed, False, Propagation(20), Frontend(dc_db=20))
    found = {
        "None": scene(),
        "DC, 20 dB over a device": scene(Frontend(dc_db=20), remove_dc=True),
        "Delays between symbols": scene(fractional_delay=True),
        "The same, powers over 20 dB": scene(spread_db=20, fractional_delay=True),
        "Offsets of ±0.5 cycle a preamble": scene(max_frequency_offset_hz=75.0),
        "Offsets of ±3 cycles": scene(max_frequency_offset_hz=450.0),
        "Antenna gains over 12 dB": scene(Frontend(gain_spread_db=12)),
        "Antenna noise over 12 dB": scene(Frontend(noise_spread_db=12)),
        "A dead antenna": scene(Frontend(dead_antenna=5)),
        "Clipping 3 dB over the RMS": scene(Frontend(clip_db=3)),
        "Together: delays, ±0.25 cycle, 20 dB of powers, DC": together,
        "Together, at 2.4 samples a symbol": replace(
            together, cell=sdr.replace(radio={"samples_per_symbol": 2.4, "sample_rate": 36000.0})
        ),
        "Together, with antenna faults, clipping and interference: `--preset sdr`": SceneOptions(
            preset="sdr", seed=seed
        ).scene(None),
    }
    if channels:
        found["Together, on measured channels"] = replace(together, propagation=Propagation(20, channels=channels))
    return found


def table(seed: int, channels: Channels | None, blocks: int, pool: Executor) -> Iterator[str]:
    """Lines of Markdown, as they are measured."""
    rows = {
        name: [
            pool.submit(run_batch, Point(scene, method, False), range(blocks)) for method in ("paper", "fast-bcd")
        ]
        for name, scene in scenes(seed, channels).items()
    }
    yield "| Impairment | Paper's BCD: misses | False alarms | covrx: misses | False alarms | Delay error, RMS |"
    yield "|---|---|---|---|---|---|"
    for name, (theirs, ours) in rows.items():
        yield f"| {name} | {_rates(theirs.result())} | {_rates(ours.result())} | {_delay_error(ours.result())} |"
    miss, false_alarm = rates(ours.result().errors)
    yield f"\nEach row is {blocks:,} blocks: {miss.trials:,} active and {false_alarm.trials:,} silent devices."


def _rates(batch: Batch) -> str:
    return " | ".join(f"{rate.value:.2g}" if rate.errors else "none" for rate in rates(batch.errors))


def _delay_error(batch: Batch) -> str:
    hits = sum(errors.active - errors.misses for errors in batch.errors)
    return f"{math.sqrt(batch.delay_squares / hits):.3f}" if batch.delay_squares else ""
