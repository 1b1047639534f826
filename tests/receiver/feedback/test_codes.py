import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from receiver import Cell
from receiver.feedback import decode, encode
from receiver.feedback.grant import Scheduler


def make_cell(devices, code="set", pilots=None, fractional=False):
    keys = {"grant": {"code": code, "pilots": pilots}, "radio": {"fractional_delay": fractional}}
    return Cell(np.ones((devices, 1)), antennas=1, max_delay=4, edge_snr_db=0, **keys)


def some(devices, count, seed):
    return dict.fromkeys(np.random.default_rng(seed).choice(devices, count, replace=False).tolist(), 0)


@settings(max_examples=150)
@given(st.sampled_from([1, 2, 9, 200, 10_000]), st.sampled_from(["set", "hash"]), st.booleans(), st.data())
def test_each_granted_device_decodes_a_distinct_pilot_and_its_advance(devices, code, fractional, data):
    count = data.draw(st.integers(0, min(devices, 150)))
    delay = st.floats(0, 4) if fractional else st.integers(0, 4)
    delays = {device: data.draw(delay) for device in some(devices, count, data.draw(st.integers(0, 99)))}
    pilots = data.draw(st.none() | st.integers(max(count, 1), 400))
    grant = encode(make_cell(devices, code, pilots, fractional), delays)
    assert len(grant.bits) == math.ceil((grant.pilot_bits + grant.timing_bits) / 8)

    own_copy = make_cell(devices, code, pilots, fractional)
    decoded = {device: decode(own_copy, grant.bits, device) for device in delays}
    assert decoded == grant.assignments
    assert len({own.pilot for own in decoded.values()} & set(range(pilots or count))) == count
    assert all(abs(own.timing_advance - delays[device]) <= 1 / 32 for device, own in decoded.items())
    for missed in list(set(range(min(devices, 200))) - delays.keys())[:5]:
        assert (decode(own_copy, grant.bits, missed) is None) == (code == "set" or not count)


@pytest.mark.parametrize(("devices", "count"), [(200, 0), (200, 90), (200, 200), (10_000, 90), (10**6, 2047)])
def test_a_set_is_within_12_bits_of_its_bound(devices, count):
    bits = encode(make_cell(devices), some(devices, count, 0)).pilot_bits
    assert 0 <= bits - math.log2(math.comb(devices, count)) < 12


def test_a_hash_is_small_whatever_the_cell_and_smaller_with_spare_pilots():
    def sizes(devices, pilots):
        cell = make_cell(devices, "hash", pilots)
        return [encode(cell, some(devices, 90, seed)).pilot_bits for seed in range(100)]

    small, large = sizes(200, None), sizes(10**6, None)
    assert max(small + large) <= 2.2 * 90
    assert abs(np.mean(small) - np.mean(large)) < 3  # 3.5σ
    assert np.mean(small) > np.mean(sizes(200, 100)) + 20 > np.mean(sizes(200, 180)) + 60


@pytest.mark.parametrize(("code", "bits"), [("set", "0c5c1978f5b615f0e40a7014e020"), ("hash", "01884090b0402a26")])
def test_the_format_is_pinned(code, bits):
    """Devices in the field hold the decoder."""
    assert encode(make_cell(200, code), {17 * i + 3: i % 5 for i in range(12)}).bits.hex() == bits


def test_mistakes_are_refused():
    cell = make_cell(200, pilots=2)
    bits = encode(cell, {1: 0, 5: 2}).bits
    for wrong, cause in [(bits[:-1], "cut short"), (bits + b"\0", "too long")]:
        with pytest.raises(ValueError, match=cause):
            decode(cell, wrong, 1)
    for delays, cause in [({1: 0, 2: 0, 3: 0}, "2 pilots"), ({200: 0}, "0 to 199"), ({1: math.nan}, "finite")]:
        with pytest.raises(ValueError, match=cause):
            encode(cell, delays)


def test_too_few_pilots_go_round():
    scheduler, served = Scheduler(make_cell(200, pilots=7)), Counter()
    report = {"status": "ok", "detections": [{"device": n, "delay": 0, "snr_db": float(n)} for n in range(30)]}
    for _ in range(100):
        served.update(each["device"] for each in scheduler.grant(report)["assignments"])
        assert max(served.values()) - min(served[n] for n in range(30)) <= 1
    assert served.total() == 700
