import numpy as np
import pytest

from emulator.air.deployment import Deployment
from emulator.air.propagation import Channels, Propagation
from emulator.air.scene import Scene
from emulator.options import SceneOptions
from emulator.sweep.study import Point
from emulator.sweep.trials import run_batch
from receiver import Cell

RADIO = {"fractional_delay": True, "sample_rate": 1000.0, "max_frequency_offset_hz": 10.0}
CELL = Cell({"devices": 40, "length": 32}, antennas=4, max_delay=3, edge_snr_db=0, radio=RADIO)


def sightings(scene, blocks, name):
    """Each device's values of a field of the truth."""
    seen = {}
    for truth in map(scene.truth, blocks):
        for device, value in zip(truth.devices.tolist(), getattr(truth, name), strict=True):
            seen.setdefault(device, []).append(value)
    return seen


def test_devices_stay_but_for_those_that_move_arrive_or_die():
    plan = Deployment(moving=0.1, arriving=0.2, dying=0.3, change_at=100)
    scene = Scene(CELL, 10, 1, propagation=Propagation(10), deployment=plan)
    for name in "delays", "snr_db":
        before, after = (sightings(scene, blocks, name) for blocks in (range(100), range(100, 200)))
        assert {len(set(values)) for values in [*before.values(), *after.values()]} == {1}
        assert (len(after.keys() - before), len(before.keys() - after)) == (8, 12)
        assert sum(before[n][0] != after[n][0] for n in before.keys() & after) == 4


def test_devices_have_their_own_rates_and_crystals_that_drift():
    scene = Scene(CELL, 4, 1, deployment=Deployment(rate_spread=30, drift_hz=2))
    offsets = sightings(scene, range(3000), "frequency_offsets_hz").values()
    assert 15 < max(map(len, offsets)) / min(map(len, offsets)) < 45
    assert all(1 < np.ptp(each) <= 4 and np.abs(each).max() <= 10 for each in offsets)


@pytest.mark.parametrize(
    ("air", "steady"),
    [
        ({}, 0),
        ({"rician_db": 10}, 10 / 11),
        ({"rician_db": 10, "doppler_hz": 0.01}, 10 / 11),
        ({"channels": Channels(np.array([[1, 2j, 3, -1]]), "")}, 1),
    ],
)
def test_a_line_of_sight_lasts(air, steady):
    cell = CELL.replace(preambles={"devices": 1})
    scene = Scene(cell, 1, 1, propagation=Propagation(**air), deployment=Deployment())
    heard = np.concatenate([scene.signal(scene.truth(number), 0)[1] for number in range(300)])
    values = np.linalg.eigvalsh(heard.conj().T @ heard)
    assert values[-1] / values.sum() == pytest.approx(steady + (1 - steady) / 4, abs=0.07)


def test_any_of_its_options_makes_a_deployment():
    assert SceneOptions().scene(5).deployment is None
    assert SceneOptions(deployment=True).scene(5).deployment == Deployment()
    assert SceneOptions(dying=0.5).scene(5).deployment == Deployment(dying=0.5)
    with pytest.raises(ValueError, match="together at most 1"):
        SceneOptions(moving=0.6, dying=0.6).scene(5)


@pytest.mark.long
def test_a_sweep_of_the_memory_does_not_depend_on_the_order_of_its_batches():
    scene = Scene(CELL, 22, 1, propagation=Propagation(10, rician_db=10), deployment=Deployment())
    point, batches = Point(scene, "memory", False), [range(25), range(25, 50)]
    in_order = [run_batch(point, numbers).errors for numbers in batches]
    assert run_batch(point, batches[1]).errors == in_order[1]
    blind = run_batch(Point(scene, "fast-bcd", False), batches[0]).errors
    assert 5 * sum(each.misses for each in in_order[0]) < sum(each.misses for each in blind)
