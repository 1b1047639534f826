import numpy as np
import pytest

from emulator.air.scene import Truth
from emulator.live.summary import Scoreboard
from emulator.scoring import Errors, count_errors
from receiver.rate import Rate

TRUTH = Truth(np.array([1, 4, 6]), np.array([0, 2, 1]), np.zeros(3))


def test_a_wrong_delay_is_a_miss_and_not_a_false_alarm():
    assert count_errors(TRUTH, [1, 4, 7], [0, 3, 0], 10) == Errors(misses=2, active=3, false_alarms=1, silent=7)


def test_no_errors_still_leave_an_upper_bound():
    rate = Rate.over_blocks([0] * 10, [100] * 10)
    assert (rate.value, rate.low, rate.high) == (0, 0, pytest.approx(1 - 0.025 ** (1 / 1000)))
    assert Rate.over_blocks([0], [0]).value is None


def test_counted_pairs_give_the_same_interval_as_their_blocks():
    errors = [0] * 50 + [1, 1, 1, 6, 6]
    whole, counted = Rate.over_blocks(errors, [20] * 55), Rate.of_pairs((each, 20) for each in errors)
    assert vars(counted) == pytest.approx(vars(whole))


def test_intervals_cover_errors_that_cluster():
    """1,000 runs of 100 blocks: true coverage of 95% falls below 925 one time in 4,000."""
    rng = np.random.default_rng(0)
    runs = [Rate.over_blocks(rng.binomial(90, rng.beta(1, 19, 100)), [90] * 100) for _ in range(1000)]
    assert 925 <= sum(rate.low <= 0.05 <= rate.high for rate in runs) <= 985


def test_blocks_without_detections_are_lost_and_not_quiet():
    board = Scoreboard(10)
    board.add_report({"block": 1, "count": 2, "status": "overload"})
    board.add_report({"block": 3, "status": "ok", "latency_ms": 2.0, "detections": [{"device": 1, "delay": 0}]})
    for block in range(4):
        board.add_truth(block, TRUTH)
    summary = board.as_object()
    assert [summary[key] for key in ("blocks", "lost_blocks", "misses", "active_trials")] == [4, 3, 2, 3]
