"""`make priors`: what a true prior gains, what a wrong one costs, and how good the channels are."""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.air.waveform import draw_delays, gaussian
from emulator.scoring import count_errors, hits, rates
from receiver import Detector, Prior
from receiver.cell import template


def told_the_truth(scene, blocks, fields=("delay", "snr_db", "frequency_offset_hz"), wrong=0.0):
    """The misses and false alarms. Silent devices, and a share `wrong` of the others, are told random values."""
    cell, detector, rng, errors = scene.cell, Detector(scene.cell), np.random.default_rng(scene.seed), []
    for block, truth in map(scene.draw, range(blocks)):
        levels_db, most_hz = rng.permutation(scene.levels_db), cell.radio.max_frequency_offset_hz
        amplitudes = 10 ** (levels_db[:, None] / 20) * scene.noise_power**0.5
        prior = {
            "delay": draw_delays(rng, cell, cell.devices),
            "snr_db": levels_db,
            "frequency_offset_hz": rng.uniform(-most_hz, most_hz, cell.devices),
            "channel": gaussian(rng, cell.devices, cell.antennas) * amplitudes,
        }
        true = truth.delays, truth.snr_db, truth.frequency_offsets_hz, truth.channels * scene.noise_power**0.5
        is_right = rng.random(len(truth.devices)) >= wrong
        for told, values in zip(prior.values(), true, strict=True):
            if values is not None:
                told[truth.devices[is_right]] = values[is_right]
        found = detector.detect(block, prior=Prior(**{name: prior[name] for name in fields}))
        errors.append(count_errors(truth, found.devices, found.delays, cell.devices))
    return rates(errors)


def channel_error_db(scene, blocks):
    """Of the devices that were found, over their power."""
    detector, error, power = Detector(scene.cell), 0, 0
    for block, truth in map(scene.draw, range(blocks)):
        found = detector.detect(block)
        true, declared = hits(truth, found.devices, found.delays)
        channels = truth.channels[true] * scene.noise_power**0.5
        error += np.linalg.norm(found.channels[declared] - channels) ** 2
        power += np.linalg.norm(channels) ** 2
    return 10 * np.log10(error / power)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    threadpool_limits(1)
    paper, sdr = (template.parse(template.cell_text(preset=name)) for name in ("paper", "sdr"))
    for name, cell, active, wrong in [
        ("whole delays, M = 4", paper.replace(antennas=4), 90, 0),
        ("whole delays, M = 16, a tenth wrong", paper, 90, 0.1),
        ("continuous search, M = 4", sdr.replace(antennas=4), 60, 0),
    ]:
        scene = Scene(cell, active, options.seed, propagation=Propagation(10))
        told, blind = told_the_truth(scene, options.blocks, wrong=wrong), told_the_truth(scene, options.blocks, ())
        print(f"{name}: misses {told[0]}, false alarms {told[1]}; with no prior {blind[0]}, {blind[1]}", flush=True)
    error_db = channel_error_db(Scene(paper, 90, options.seed), options.blocks)
    print(f"channel error in the paper's cell: {error_db:.1f} dB")


if __name__ == "__main__":
    main()
