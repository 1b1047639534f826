"""`covsim packets`: what is lost of packets that follow their preambles, and of those that wait for a grant."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.access.exchange import exchange
from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.options import SceneOptions
from emulator.scoring import PacketErrors, packet_loss
from emulator.sweep.study import Point
from emulator.sweep.trials import run_batch
from receiver import Detector
from receiver.cell import template
from receiver.feedback.grant import Scheduler
from receiver.framing import Arrival, Block
from receiver.wire.report import of_detections

_EQUAL_SYMBOLS = 272, 320, 482, 722  # in all. The last is what the three phases take when left to themselves
_CYCLES = 0.3  # of Doppler in a block


def scenes(seed: int) -> dict[str, Scene]:
    """With 4 bytes and 200 devices, of which the weakest are at the paper's edge."""

    def flat(antennas: int, active: int, symbols: int, spread_db: float = 0) -> Scene:
        cell = template.paper_cell().replace(antennas=antennas, packet={"bytes": 4, "symbols": symbols})
        return Scene(cell, active, seed, propagation=Propagation(spread_db))

    loose = {"sample_rate": 15000.0, "fractional_delay": True, "max_frequency_offset_hz": 37.5, "remove_dc": True}
    real = replace(flat(16, 60, 252, 20), frontend=Frontend(dc_db=20)).varied(radio=loose).told(noise_power=None)
    interferers = tuple(Interferer.parse(each, real.cell) for each in ("tone:20", "noise:20"))
    city = {"sample_rate": 180e3, "max_frequency_offset_hz": 450.0, "delay_spread_us": 1.0}
    hz = _CYCLES * 180e3 / real.cell.block_length
    moving = real.varied(radio=city | {"max_doppler_hz": hz})
    return {
        "The paper's cell": flat(16, 90, 216),
        "With 8 antennas": flat(8, 90, 336),
        "Powers over 20 dB": flat(16, 90, 168, 20),
        "4 antennas, 40 devices": flat(4, 40, 420),
        "60 devices over 20 dB, off the grid, DC, estimated noise": real,
        "The same beside a tone and wideband noise, 20 dB each": replace(real, interferers=interferers),
        "30 such devices, ETU at 180,000 symbols a second, and 0.3 cycle of Doppler a block": replace(
            moving, active=30, propagation=Propagation(20, profile="ETU", doppler_hz=hz)
        ),
        "`--preset sensors`, with 10 devices": SceneOptions(preset="sensors", seed=seed).scene(None),
    }


def one_shot(scene: Scene, blocks: int) -> list[PacketErrors]:
    return run_batch(Point(scene, scene.cell.detector.method, False), range(blocks)).packets


def three_phases(scene: Scene, blocks: int, symbols: int) -> list[PacketErrors]:
    """First attempts in this many uplink symbols, with a downlink that is free and perfect."""
    cell, counts = scene.cell, []
    detector, scheduler = Detector(cell), Scheduler(cell)
    with threadpool_limits(1):
        for number in range(blocks):
            samples, truth = scene.draw(number)
            grant = scheduler.grant(
                of_detections(cell, Block("", number, samples, Arrival()), detector.detect(samples))
            )
            rng, sent = np.random.default_rng([scene.seed, number, 5]), len(truth.devices)
            delivered = exchange(cell, truth, grant, rng, symbols - cell.block_length).delivered
            counts.append(PacketErrors(sent - len(delivered), sent, 0))
    return counts


def tables(seed: int, blocks: int, pool: Executor) -> Iterator[str]:
    """Lines of Markdown, as they are measured."""
    rows = [(name, scene, pool.submit(one_shot, scene, blocks)) for name, scene in scenes(seed).items()]
    paper, pairs = Scene(template.paper_cell(), 90, seed), {}
    for symbols in _EQUAL_SYMBOLS:
        at_once = paper.varied(packet={"bytes": 4, "symbols": symbols - paper.cell.block_length})
        pairs[symbols] = pool.submit(one_shot, at_once, blocks), pool.submit(three_phases, paper, blocks, symbols)
    yield "| Scene | Packet symbols | Lost | Wrong payloads |\n|---|---|---|---|"
    for name, scene, counts in rows:
        symbols, wrong = scene.cell.burst_length - scene.cell.length, packet_loss(counts.result())[1]
        yield f"| {name} | {symbols} | {_lost(counts.result())} | {wrong} |"
    yield "\n| Uplink symbols | Lost in one shot | Lost in three phases |\n|---|---|---|"
    for symbols, pair in pairs.items():
        yield f"| {symbols} | {' | '.join(_lost(each.result()) for each in pair)} |"


def _lost(counts: list[PacketErrors]) -> str:
    loss = packet_loss(counts)[0]
    return f"{loss.errors:,} of {loss.trials:,}"
