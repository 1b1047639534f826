"""All impairments at once, through parts that we did not write. `--blocks 300 -s` prints the docs' figures."""

import json
import math
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from emulator.air.frontend import Frontend
from emulator.air.propagation import Channels, Propagation, gaussian
from emulator.air.scene import Scene, Truth
from emulator.scoring import count_errors, delay_squares, rates
from emulator.stream.emit import chunks
from receiver import Detector
from receiver.cell import template
from receiver.framing import Chunk, Framer
from receiver.rate import Rate
from tests.outside import SYSTEM_PYTHON, shared, system_module
from tests.scores import holds


def check(name, truths, found):
    """`found` has each block's devices and delays. The bounds must hold for the rates, or their 95% intervals."""
    miss, false_alarm = rates([count_errors(t, *f, 200) for t, f in zip(truths, found, strict=True)])
    squares = sum(delay_squares(t, *f) for t, f in zip(truths, found, strict=True))
    rms = math.sqrt(squares / (miss.trials - miss.errors))
    print(
        f"\n{name}: {miss.errors}/{miss.trials} missed, {false_alarm.errors}/{false_alarm.trials} false, {rms:.3f}"
    )
    assert miss.value <= 0.01
    assert false_alarm.low <= 1e-3
    assert rms < 0.05


def detect_all(cell, samples):
    detector, blocks = Detector(cell), Framer(cell).push(Chunk("s", 0, samples, end=True))
    return [(found.devices, found.delays) for found in (detector.detect(block.samples) for block in blocks)]


@pytest.mark.long
def test_a_cell_made_by_gnu_radio_is_aligned_and_detected(sdr_cell, blocks, start, tmp_path):
    system_module("gnuradio", "gnuradio")
    rng = np.random.default_rng(1)
    fine_delays, snr_db = rng.integers(4 * 32 + 1, size=200), rng.uniform(-6.1, 13.9, 200)
    active = [np.sort(rng.choice(200, 60, replace=False)) for _ in range(blocks)]
    symbols = np.zeros((200, blocks + 1, 104), np.complex64)
    for number, devices in enumerate(active):
        symbols[devices, number, :100] = sdr_cell.preambles[devices]
    np.savez(
        tmp_path / "scene.npz",
        symbols=symbols.reshape(200, -1),
        fine_delays=fine_delays,
        cycles_a_sample=rng.uniform(-0.25, 0.25, 200) / 400,
        channels=gaussian(rng, 200, 16) * 10 ** (snr_db[:, None] / 20),
        dc=np.exp(2j * np.pi * rng.random(16)) * 10 ** (13.9 / 20) / 2,
    )
    flowgraph = Path(__file__).with_name("transmitters.py")
    subprocess.run([SYSTEM_PYTHON, flowgraph, "scene.npz", "air.cf32"], cwd=tmp_path, check=True)

    cell_file, text = tmp_path / "cell.toml", template.cell_text(preset="sdr")
    cell_file.write_text(text)
    advice = start("covrx", "align", "air.cf32", "--cell", cell_file, "--blocks", 20).succeeds().stdout
    cell_file.write_text(text.replace("offset = 0", re.search(r"^offset = \d+", advice, re.MULTILINE)[0]))
    run = start("covrx", "detect", "air.cf32", "--cell", cell_file).succeeds()
    reports = [json.loads(line)["detections"] for line in run.stdout.splitlines()[:blocks]]
    found = [([d["device"] for d in each], [d["delay"] for d in each]) for each in reports]
    check("GNU Radio", [Truth(devices, fine_delays[devices] / 32, snr_db[devices]) for devices in active], found)


def test_measured_channels(sdr_cell, blocks):
    channels = Channels.load(shared("radio/measured/techtile_920MHz_42ant.npz"))
    scene = Scene(sdr_cell, 60, 1, False, Propagation(20, channels=channels), Frontend(dc_db=20))
    samples = np.concatenate([chunk.samples for chunk in chunks(scene, "s", blocks)])
    check("Measured channels", [scene.truth(n) for n in range(blocks)], detect_all(sdr_cell, samples))


def test_a_real_receivers_noise(sdr_cell, blocks):
    """Each antenna has its own stretch of the quiet parts, which are gone through again where they run out."""
    raw = np.fromfile(shared("radio/sigmf/V16-beacon-NB-IoT-uplink.sigmf-data"), "<i2").astype(float).view(complex)
    pieces = raw.reshape(-1, 500)
    is_loud = np.mean(np.abs(pieces) ** 2, axis=1) > 20
    quiet = pieces[np.convolve(is_loud, [1, 1, 1], "same") == 0].ravel()
    times = np.arange(416 * blocks)[:, None] + np.arange(16) * (len(quiet) // 16)
    noise = quiet.take(times, mode="wrap")
    level = np.mean([np.var(block.samples) for block in Framer(sdr_cell).push(Chunk("s", 0, noise, end=True))])

    loud = sdr_cell.replace(edge_snr_db=93.9, noise_power=level * 1e-10)  # the same signal, without its own noise
    scene = Scene(sdr_cell, 60, 1, False, Propagation(20))
    silent = Scene(loud, 60, 1, False, Propagation(20), Frontend(dc_db=20))
    signal = np.concatenate([chunk.samples for chunk in chunks(silent, "s", blocks)])
    check("NB-IoT noise", [scene.truth(n) for n in range(blocks)], detect_all(sdr_cell, signal + noise))


@pytest.mark.parametrize("radio", [{}, {"fractional_delay": True, "remove_dc": True}])
@pytest.mark.parametrize("noise_share", [None, 0.01])
def test_a_foreign_signal_is_told_of_in_every_block(paper_cell, radio, noise_share):
    samples = loadmat(shared("radio/measured/renew_mimo_60_145_try_5.mat"))["rx_vec_iris"].T
    cell = paper_cell.replace(antennas=8, noise_power=noise_share and noise_share * np.var(samples), radio=radio)
    found = [Detector(cell).detect(samples[start : start + 104]) for start in range(0, 3900, 104)]
    assert all(each.foreign or each.interference for each in found)
    assert holds(Rate.of_pairs([(len(each.devices), cell.devices) for each in found]), 1e-3)
