"""`make remembering`: what the memory gains from a cold start, and what it costs where nothing lasts."""

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.air.deployment import Deployment
from emulator.air.propagation import Channels, Propagation
from emulator.air.scene import Scene
from emulator.scoring import count_errors, hits, rates
from emulator.sweep.methods import LEARNING_BLOCKS
from receiver.cell import template
from receiver.service.learning.learner import Learner

_SETTLING_BLOCKS = 50  # in which a receiver with no memory learns the noise and its threshold


def scenes(seed, channels):
    """In the cells that `covrx init` writes, which have decoys and do not know the noise."""
    whole, sdr = (template.parse(template.cell_text(preset=name)) for name in (None, "sdr"))

    def scene(antennas, active, cell=whole, deployment=Deployment(), **air):  # noqa: B008 (it is frozen)
        propagation = Propagation(10, **air)
        return Scene(cell.replace(antennas=antennas), active, seed, False, propagation, deployment=deployment)

    return {
        "Rayleigh": scene(4, 90),
        "Rice": scene(4, 90, rician_db=10),
        "Rice, two antennas": scene(2, 60, rician_db=10),
        "Redrawn": scene(6, 90, deployment=None),
        "Moving": scene(8, 90, deployment=Deployment(moving=0.1, change_at=LEARNING_BLOCKS), rician_db=10),
        "Off the grid": scene(4, 60, sdr, Deployment(drift_hz=10)),
        "Sixteen antennas": scene(16, 90),
        "Light load": scene(16, 5),
    } | ({"Measured": scene(4, 90, channels=Channels.load(channels))} if channels else {})


def measure(scene, blocks, memory):
    """The errors in each block after the learning, the CPU time of a block, and the `changed` flags."""
    learner, errors, seconds, flags = Learner(scene.cell.replace(detector={"memory": memory})), [], 0, 0
    for number in range(0 if memory else LEARNING_BLOCKS - _SETTLING_BLOCKS, LEARNING_BLOCKS + blocks):
        (block, truth), began = scene.draw(number), time.process_time()
        found = learner.detect(block)
        if number >= LEARNING_BLOCKS:
            seconds, flags = seconds + time.process_time() - began, flags + len(learner.changed)
            if scene.population and scene.deployment.moving:  # only the misses of those that moved are counted
                silent = count_errors(truth, found.devices, found.delays, scene.cell.devices)[2:]
                moved = scene.population.moves[truth.devices]
                heard = moved[hits(truth, found.devices, found.delays)[0]]
                errors.append((moved.sum() - heard.sum(), moved.sum(), *silent))
            else:
                errors.append(count_errors(truth, found.devices, found.delays, scene.cell.devices))
    return np.array(errors), seconds / blocks, flags


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--channels", type=Path, help="measured ones, as for covsim")
    parser.add_argument("--only", nargs="+", help="these scenes")
    parser.add_argument("--alone", action="store_true", help="leave out the receiver that has no memory")
    options = parser.parse_args()
    threadpool_limits(1)
    for name, scene in scenes(options.seed, options.channels).items():
        if name in (options.only or [name]):
            for memory in (True, False)[: 2 - options.alone]:
                errors, seconds, flags = measure(scene, 50 if name == "Moving" else options.blocks, memory)
                misses, false_alarms = rates(errors)
                print(
                    f"{name}, memory {'on' if memory else 'off'}: misses {misses}, false alarms {false_alarms},"
                    f" {flags} changed, {1000 * seconds:.2f} ms a block",
                    flush=True,
                )


if __name__ == "__main__":
    main()
