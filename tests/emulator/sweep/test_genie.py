from dataclasses import replace

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.propagation import Channels, Propagation
from emulator.air.scene import Scene
from emulator.scoring import rates
from emulator.sweep import command, genie
from emulator.sweep.study import PAPER_METHODS, Point, points_of
from emulator.sweep.trials import run_batch

UNLIKE = {"propagation": Propagation(6, correlation=0.8), "frontend": Frontend(noise_spread_db=10, dead_antenna=1)}


@pytest.fixture
def scene(cell):
    return Scene(cell.replace(antennas=4, edge_snr_db=-6.0, detector={"false_alarm": 0.05}), 8, 0)


def errors(scene, blocks):
    return run_batch(Point(scene, "genie", paper=False), range(blocks)).errors


def test_what_the_genie_is_told_costs_it_nothing(scene):
    faults = Frontend(dc_db=20, gain_spread_db=12, clip_db=3)
    impaired = replace(scene, frontend=faults, interferers=(Interferer("tone", 30), Interferer("burst", 30)))
    assert errors(impaired, 20) == errors(scene.told(preambles={"seed": 9}), 20) == errors(scene, 20)
    miss, false_alarm = rates(errors(impaired, 20))
    assert 0 < miss.value < 0.3
    assert 0 < false_alarm.value < 0.1


def test_its_statistic_is_the_ratio_of_the_two_gaussian_densities(scene):
    """Against the covariance of the whole block, with antennas that correlate, differ in noise, or are dead."""
    scene = replace(scene, **UNLIKE)
    (block, truth), cell = scene.draw(0), scene.cell
    heard, noise = scene.frontend.amplitudes(scene.seed, 4)
    across = 0.8 ** np.abs(np.subtract.outer(range(4), range(4))) * np.outer(heard, heard)
    y = block.ravel() / scene.noise_power**0.5

    def log_density(delays):
        covariance = np.kron(np.eye(cell.block_length), np.diag(noise**2)).astype(complex)
        for device, delay in delays.items():
            sent = np.pad(cell.preambles[device], (delay, cell.max_delay - delay))
            covariance += 10 ** (scene.levels_db[device] / 10) * np.kron(np.outer(sent, sent.conj()), across)
        return -np.linalg.slogdet(covariance)[1] - np.vdot(y, np.linalg.solve(covariance, y)).real

    margins, delays = genie.margins(scene, block, truth)
    thresholds = []
    for device in [*truth.devices[:2], *np.setdiff1d(range(30), truth.devices)[:2]]:
        others = {n: delay for n, delay in zip(truth.devices, truth.delays, strict=True) if n != device}
        ratios = np.array([log_density(others | {device: delay}) for delay in range(3)]) - log_density(others)
        assert delays[device] == ratios.argmax()
        thresholds.append(ratios.max() - margins[device])
    assert np.ptp(thresholds) < 1e-8


@pytest.mark.parametrize("keys", [{}, UNLIKE])
def test_it_spends_its_false_alarms(scene, keys):
    """200 blocks with 22 silent devices: 220 false alarms expected, and 3.5σ is 51."""
    assert abs(rates(errors(replace(scene, **keys), 200))[1].errors - 220) < 51


@pytest.mark.parametrize(
    "keys",
    [
        {"profile": "ETU"},
        {"doppler_hz": 10},
        {"rician_db": 3},
        {"phase_noise_hz": 1},
        {"channels": Channels(np.ones((9, 4), complex), "")},
    ],
)
def test_it_refuses_air_on_which_it_is_no_bound(scene, keys, capsys):
    scene = replace(scene.varied(radio={"sample_rate": 15000.0}), propagation=Propagation(**keys))
    with pytest.raises(ValueError, match="bound only in flat Rayleigh fading"):
        genie.check(scene)
    points = command.applicable(points_of(scene, {"antennas": [2, 4]}, PAPER_METHODS, paper=True))
    assert {point.method for point in points} == set(PAPER_METHODS) - {"genie"}
    assert capsys.readouterr().err.count("Leaving out genie") == 1


def test_it_refuses_delays_between_symbols_of_which_the_receiver_is_not_told(scene):
    with pytest.raises(ValueError, match="only whole delays"):
        genie.check(replace(scene, air=scene.cell.replace(radio={"fractional_delay": True})))
