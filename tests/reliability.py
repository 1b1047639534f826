"""`make reliability`: whether `sensitivity_db` and the probabilities of `bayes` mean what they say."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from threadpoolctl import threadpool_limits

from emulator.air.interference import Interferer
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from receiver import Detector
from receiver.cell import template

PAPER, SDR = (template.parse(template.cell_text(preset=name)) for name in ("paper", "sdr"))
EDGES = [0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.001]


def found_near_sensitivity(scene, blocks, offsets_db):
    """The share of blocks in which one more device is found, at each offset from the block's own sensitivity."""
    detector, hits = Detector(scene.cell), []
    loud = scene.cell.replace(edge_snr_db=100, noise_power=1e-10)  # one device of unit power, and no noise
    for number in range(blocks):
        (block, truth), (sent, added) = scene.draw(number), Scene(loud, 1, scene.seed + 1).draw(number)
        if added.devices[0] not in truth.devices:
            found = detector.detect(block)
            powers = found.noise_power * 10 ** ((found.sensitivity_db + np.array(offsets_db)) / 10)
            hits.append(
                [added.devices[0] in detector.detect(block + sent * power**0.5).devices for power in powers]
            )
    return np.mean(hits, axis=0), len(hits)


def probabilities(scene, blocks):
    """Of each detection under a loose ceiling: its probability, and whether the device was active."""
    detector, said, real = Detector(scene.cell, method="bayes", false_alarm=0.1), [], []
    for block, truth in map(scene.draw, range(blocks)):
        found = detector.detect(block)
        said += found.probabilities.tolist()
        real += np.isin(found.devices, truth.devices).tolist()
    return np.array(said), np.array(real)


def plot(series, path):
    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="0.7", linestyle="--")
    for name, (said, real) in series.items():
        bins = [each for each in (np.digitize(said, EDGES) == i for i in range(1, len(EDGES))) if each.any()]
        means, shares = (np.array([values[each].mean() for each in bins]) for values in (said, real))
        intervals = np.transpose([stats.binomtest(real[each].sum(), each.sum()).proportion_ci() for each in bins])
        axes.errorbar(means, shares, np.abs(intervals - shares), marker="o", capsize=3, label=name)
        print(name, *(f"{m:.2f}: {s:.2f} of {each.sum()};" for m, s, each in zip(means, shares, bins, strict=True)))
    axes.set(
        xlabel="Probability that bayes gave", ylabel="Share that were active", title="bayes in a continuous search"
    )
    axes.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", type=Path, default=Path("reliability.png"))
    options = parser.parse_args()
    threadpool_limits(1)
    paper, sdr = Scene(PAPER, 60, options.seed), Scene(SDR, 60, options.seed, False, Propagation(20))
    for name, scene in {
        "the paper's cell": paper,
        "beside another cell": replace(paper, active=30, interferers=(Interferer("cell", -6),)),
        "beside a jammer": replace(paper, interferers=(Interferer("noise", 30),)),
        "continuous search": sdr,
        "one antenna, continuous search": replace(sdr, active=8).varied(antennas=1),
    }.items():
        shares, trials = found_near_sensitivity(scene, options.blocks, [-2, 0, 2])
        print(
            f"{name}: found 2 dB under the sensitivity, at it and 2 dB over: {shares.round(2)} of {trials}",
            flush=True,
        )
    equal = Scene(SDR, 60, options.seed)
    loads = {
        f"{m} antennas, {k} devices": replace(equal, active=k).varied(antennas=m) for m, k in [(4, 35), (6, 60)]
    }
    plot({name: probabilities(scene, options.blocks) for name, scene in loads.items()}, options.plot)


if __name__ == "__main__":
    main()
