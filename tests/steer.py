"""`make steer`: the service's false alarms on air that it was not told of, with the threshold fixed and steered."""

import argparse
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Channels, Propagation
from emulator.air.scene import Scene
from emulator.scoring import count_errors, rates
from receiver.cell import template
from receiver.detection.tracked import StreamState
from receiver.detector import StreamDetector
from receiver.rate import Rate
from receiver.service.learning.tracking import Tracker


def airs(seed, channels):
    """For each kind, the scenes that a stream goes through in turn."""
    paper, sdr = (template.parse(template.cell_text(preset=name)) for name in ("paper", "sdr"))
    paper, city = paper.replace(detector={"decoys": 20}), sdr.replace(radio={"sample_rate": 720e3})
    other_cell = Scene(paper, 30, seed, interferers=(Interferer("cell", -6),))
    yield "another cell", [other_cell]
    yield "one antenna, continuous search", [Scene(sdr.replace(antennas=1), 8, seed, False, Propagation(20))]
    yield "multipath", [Scene(city.replace(antennas=4), 15, seed, False, Propagation(20, profile="ETU"))]
    yield "clipping", [Scene(paper.replace(antennas=4), 30, seed, False, Propagation(20), Frontend(clip_db=4))]
    yield "noise power told 3 dB low", [Scene(paper.replace(antennas=4), 30, seed).told(noise_power=2.0)]
    if channels:
        measured = Propagation(channels=Channels.load(channels))
        yield "measured channels", [Scene(paper.replace(antennas=6), 70, seed, False, measured)]
    yield "clean, then another cell", [Scene(paper, 30, seed), other_cell]


def run(scenes, false_alarm, blocks, settling):
    """The errors of the last scene's blocks after settling: steered, of the decoys, and with a fixed threshold."""
    cell = scenes[0].cell.replace(detector={"false_alarm": false_alarm})
    detector, tracker, steered, fixed, decoys = StreamDetector(cell), Tracker(false_alarm), [], [], []
    stream = [scene for scene in scenes[:-1] for _ in range(settling)] + [scenes[-1]] * (settling + blocks)
    for turn, scene in enumerate(stream):
        block, truth = scene.draw(turn)
        found, state, *_ = detector.track(block, tracker.expected(turn, "air") or StreamState(), "never")
        tracker.add(turn, "air", state)
        if turn >= len(stream) - blocks:
            unmoved = np.flatnonzero(found.margins + state.shift >= 0)
            steered.append(count_errors(truth, found.devices, found.delays, cell.devices))
            fixed.append(count_errors(truth, unmoved, found.best_delays[unmoved], cell.devices))
            decoys.append((found.decoys["declared"], found.decoys["tried"]))
    return *rates(steered), Rate.of_pairs(decoys), *rates(fixed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=1200, help="that are scored")
    parser.add_argument("--settling", type=int, default=400, help="blocks before those")
    parser.add_argument("--false-alarm", type=float, nargs="+", default=[1e-2, 1e-3])
    parser.add_argument("--channels", type=Path, help="a file of measured channels, for one more kind of air")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    threadpool_limits(1)
    print("False alarms are over the setting, with their 95% intervals.")
    for name, scenes in airs(options.seed, options.channels):
        for setting in options.false_alarm:
            miss, true, decoys, fixed_miss, fixed = run(scenes, setting, options.blocks, options.settling)
            true, decoys = (
                f"{rate.value / setting:.2f} ({rate.low / setting:.2f} to {rate.high / setting:.2f})"
                for rate in (true, decoys)
            )
            print(
                f"{name}, {setting:g}: false alarms {true}, decoys {decoys}, misses {miss.value:.3f};"
                f" fixed {fixed.value / setting:.2f}, misses {fixed_miss.value:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
