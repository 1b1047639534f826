"""A method's curve comes from its own output alone."""

import numpy as np
import pytest
from scipy import stats

from emulator.air.scene import Scene
from emulator.sweep import naming
from emulator.sweep.results import over_the_ceiling
from emulator.sweep.study import Stopping, points_of
from emulator.sweep.tradeoff import Tradeoff, packed, unpacked
from tests.emulator.sweep.test_sweep import sweep


def measured(scene, methods, blocks=50):
    return sweep(points_of(scene, {"active": [scene.active]}, methods), Stopping(blocks, blocks, 1), None, 1)


def zeros(problem):
    return np.zeros(problem.atoms.shape[:2])


def matched(problem):
    return np.mean(np.abs(problem.atoms.conj() @ problem.samples) ** 2, axis=2)


@pytest.mark.parametrize("keys", [{}, {"radio": {"fractional_delay": True}}, {"packet": {"bytes": 1}}])
def test_a_method_that_returns_zeros_misses_everything(cell, keys):
    (result,) = measured(Scene(cell.replace(**keys), 3, 1), [zeros], 40)
    assert result.miss.value == result.miss_at[1e-2].value == 1
    assert result.curve.tolist() == [[0, 1]]
    assert result.packet_loss.errors == result.packet_loss.trials


def test_devices_are_ranked_by_the_scores_on_any_scale_or_else_by_the_powers(cell):
    def scored(scale):
        return lambda problem: (matched(problem), scale * matched(problem).max(axis=1))

    methods = {"powers": matched, "tiny": scored(1e-200), "huge": scored(1e200), "backwards": scored(-1)}
    powers, tiny, huge, backwards = (each.miss_at[1e-2] for each in measured(Scene(cell, 5, 1), methods))
    assert 0 < powers.errors < 0.6 * powers.trials
    assert powers.errors == tiny.errors == huge.errors
    assert backwards.value == 1


@pytest.mark.parametrize("method", ["bcd", "cde", "sync", "paper", "cs", "omp"])
def test_a_baseline_never_ranks_a_device_that_it_gave_no_power(cell, method):
    (result,) = measured(Scene(cell, 3, 1), [method], 10)
    assert result.curve[-1, 0] < 0.98
    assert result.curve[-1, 1] == 0


def test_amp_and_omp_find_devices_and_a_method_over_the_ceiling_is_named(cell):
    """Under 2 antennas, OMP's wrong picks look strong."""
    scene = Scene(cell.replace(antennas=2, edge_snr_db=3), 10, 1)
    amp, omp, brief, genie = results = measured(scene, ["amp", "omp=Greedy", "omp(picks=2)", "genie"], 100)
    assert genie.miss_at[1e-2].value < amp.miss_at[1e-2].value < omp.miss_at[1e-2].value
    assert amp.miss_at[1e-2].value < 0.3
    assert brief.miss.value >= 0.8
    warned = [line.split()[1] for line in over_the_ceiling(results)]
    assert "Greedy" in warned
    assert "genie" not in warned


def test_a_method_is_told_the_nominal_load(cell):
    loads = set()
    measured(Scene(cell, 7, 1, random_load=True), [lambda problem: loads.add(problem.active) or zeros(problem)], 5)
    assert loads == {7}


def test_the_interval_at_equal_false_alarms_covers_the_truth():
    """200 studies of Gaussian scores. Of those, 190 are expected to be covered, give or take 3."""
    rng, truth, covered = np.random.default_rng(1), stats.norm.cdf(stats.norm.isf(0.01) - 3), 0
    for _ in range(200):
        blocks = unpacked(packed([(rng.normal(3, size=20), rng.normal(size=60)) for _ in range(30)]))
        (miss,) = Tradeoff(blocks, np.full(30, 20), np.full(30, 60), [0.01]).misses
        covered += miss.low <= truth <= miss.high
    assert covered >= 180


def test_parameters_and_labels_are_read():
    first, second = map(naming.Named.parse, naming.split("a=b/m.py:amp(k=(1, 2), w=soft)=AMP (1, 2), lab.m:f"))
    assert first == ("a=b/m.py:amp", {"k": (1, 2), "w": "soft"}, "a=b/m.py:amp(k=(1, 2), w=soft)", "AMP (1, 2)")
    assert second == ("lab.m:f", {}, "lab.m:f", None)


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        (["amp(10)"], "cannot read"),
        (["amp(rounds=1"], "cannot read"),
        (["amp(turns=1)"], "unexpected keyword argument 'turns'"),
        (["bcd(rounds=1)"], "takes no parameters"),
        (["amp=A", "omp=A"], "two methods are called 'A'"),
        ([lambda problem: (zeros(problem), [1, 2])], "must return scores as"),
    ],
)
def test_a_mistake_in_a_method_is_named(cell, methods, cause):
    with pytest.raises(ValueError, match=cause):
        measured(Scene(cell, 3, 1), methods, 1)
