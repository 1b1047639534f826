"""The network's core, on made-up sites and a made-up clock."""

import itertools

import msgpack
import numpy as np
import pytest

from receiver.network.fusion import Fusion
from receiver.wire import evidence, report
from receiver.wire.envelope import MalformedError, pack
from tests.standins import CELL, PERIOD_S, StandIn, senders

WAIT_S = 0.5


def fused(messages, sites=3, cell=CELL, period_s=PERIOD_S):
    """Each message is (the block at which it arrives, its link, its evidence, its stamp in blocks)."""
    fusion, reports = Fusion(cell, [f"link{i}" for i in range(sites)], "n", WAIT_S), []
    for at, link, told, stamp in sorted(messages, key=lambda each: each[:2]):
        due = fusion.add(
            fusion.links[link], evidence.decode(evidence.encode(told)), stamp and stamp * period_s, at * period_s
        )
        reports += [each.report for each in due]
    reports += [each.report for each in fusion.due(at * period_s, is_last=True)]
    for before, after in itertools.pairwise(reports):
        assert before["stream"] != after["stream"] or before["block"] + before["count"] == after["block"]
    return [report.decode(pack(report.TOPIC, each)) for each in reports]


def says(link, blocks, late=0, clock=0, told=lambda _: {}, name=None, **keys):
    site = StandIn(name or "abcd"[link], link, **keys)
    return [(n + late, link, site.tell(n, **told(n)), None if clock is None else n + 1000 + clock) for n in blocks]


def runs(reports, site):
    return [status for status, _ in itertools.groupby(each["sites"].get(site) for each in reports)]


def sure(reports):
    """The scores that pass any threshold that the decoys may have set."""
    return [{each["device"]: each["score"] for each in one["detections"] if each["score"] > 10} for one in reports]


def errors(reports):
    pairs = [({each["device"] for each in one["detections"]}, set(senders(one["block"]))) for one in reports]
    misses, false_alarms = sum(len(b - a) for a, b in pairs), sum(len(a - b) for a, b in pairs)
    return misses / (90 * len(pairs)), false_alarms / (110 * len(pairs))


@pytest.mark.parametrize("period_s", [PERIOD_S, 10 * WAIT_S])
def test_sites_that_start_at_different_times_are_lined_up_by_their_stamps(period_s):
    messages = says(0, range(60)) + says(1, range(60), clock=0.3) + says(2, range(20, 60), start=20, stream="t")
    reports = fused(messages, period_s=period_s)
    assert len(reports) == 60
    assert all(each["sites"] == dict.fromkeys("abc", "ok") for each in reports[22:])
    assert errors(reports[22:])[0] < 0.1 < errors(fused(says(0, range(60)), 1))[0]
    heard = max(reports[-1]["detections"], key=lambda each: len(each["sites"]))
    assert heard["sites"] == {name: {"delay": i, "snr_db": -i} for i, name in enumerate("abc")}
    assert heard["delay"] == heard["sites"][heard["site"]]["delay"]


@pytest.mark.parametrize("clock", [None, 1, -3, 1e6])
def test_the_evidence_lines_up_a_site_whose_stamps_are_missing_or_wrong(clock):
    right, wrong = (says(0, range(60)) + says(1, range(10, 60), clock=each, start=7) for each in (0, clock))
    right, wrong = fused(right, 2)[20:], fused(wrong, 2)[20:60]
    assert runs(wrong, "b") == ["ok"]
    assert sure(wrong) == sure(right)


def test_a_site_that_shares_nothing_is_called_unaligned_and_adds_no_false_alarms():
    stranger = says(1, range(100), clock=None, told=lambda n: {"sent": senders(n + 10**6)})
    reports = fused(says(0, range(100)) + stranger, 2)
    assert runs(reports, "b") == ["unaligned"]
    assert errors(reports)[1] < 0.003


def test_a_dead_site_costs_one_wait_and_comes_back():
    again = says(2, range(70, 100), start=70, stream="t")
    reports = fused(says(0, range(100)) + says(1, range(100)) + says(2, range(30)) + again)
    assert [each["status"] for each in reports] == ["ok"] * 100
    assert [each for each in runs(reports, "c") if each != "late"] == ["ok", "down", "ok"]
    assert max(each["latency_ms"] for each in reports) <= 1000 * (WAIT_S + PERIOD_S)
    assert max(each["latency_ms"] for each in reports[45:]) == 0


@pytest.mark.parametrize(("late", "status"), [(10, "ok"), (20, "late")])
def test_a_site_is_waited_for_but_no_longer_than_the_wait(late, status):
    reports = fused(says(0, range(100)) + says(1, range(100), late=late), 2)
    assert runs(reports[30:], "b") == [status]
    assert reports[60]["latency_ms"] == pytest.approx(400 * (status == "ok"))


@pytest.mark.parametrize(
    ("status", "told"), [("deaf", {"sent": []}), ("saturated", {"sent": range(200), "saturated": True})]
)
def test_a_deaf_or_saturated_site_costs_only_its_share(status, told):
    sound = says(0, range(100)) + says(1, range(100))
    reports = fused(sound + says(2, range(130), told=lambda n: told if 20 <= n < 100 else {}))
    assert runs(reports[:100], "c") == ["ok", status]
    assert sure(reports[50:100]) == sure(fused(sound, 2)[50:])
    assert reports[-1]["sites"]["c"] == "ok"


def test_other_preambles_and_a_taken_name_are_refused():
    other = says(1, range(20), cell=CELL.replace(preambles={"seed": 2}))
    assert fused(says(0, range(20)) + other + says(2, range(20), name="a"))[-1]["sites"] == {
        "a": "ok",
        "b": "refused",
        "link2": "refused",
    }


def test_blocks_that_every_site_lost_are_reported_as_lost_however_many():
    def lossy(link):
        lost = says(link, [10], told=lambda _: {"status": "overload", "count": 5000})
        return says(link, range(10)) + lost + says(link, range(5010, 5020))

    reports = fused(lossy(0) + lossy(1), 2)
    assert [(each["block"], each["count"], each["status"]) for each in reports if "detections" not in each] == [
        (10, 5000, "overload")
    ]
    assert runs(reports, "b") == ["ok", "overload", "ok"]


def test_a_wild_jump_of_one_site_does_not_take_the_network_along():
    jump = says(1, [20], told=lambda _: {"status": "incomplete", "count": 2**40})
    reports = fused(says(0, range(60)) + says(1, range(20)) + jump + says(1, range(21, 60), start=-(2**40)), 2)
    assert [each["status"] for each in reports] == ["ok"] * 60
    assert reports[-1]["sites"]["b"] == "ok"


def test_a_site_that_comes_back_alone_begins_a_new_stream_and_loses_nothing():
    reports = fused(says(0, range(20)) + says(1, range(20)) + says(1, range(100, 140), start=100, stream="t"), 2)
    assert [(each["stream"], each["block"]) for each in reports] == [
        *(("n", n) for n in range(20)),
        *(("n-1", n) for n in range(40)),
    ]


def test_a_stalled_site_of_the_same_stream_does_not_report_its_blocks_again():
    reports = fused(says(0, range(20)) + says(1, range(40), late=50, clock=500), 2)
    assert [(each["stream"], each["block"]) for each in reports] == [("n", n) for n in range(40)]


def test_a_packet_is_delivered_once_if_any_site_decodes_it():
    cell = CELL.replace(packet={"bytes": 2}, frame={"period": None})
    decoded = {"sent": [], "detections": [{"device": 7, "payload": "0a0b"}]}
    told = [{"sent": []}, decoded, decoded | {"saturated": True}]
    reports = fused(
        [each for i in range(3) for each in says(i, range(5), cell=cell, told=lambda _, i=i: told[i])], cell=cell
    )
    assert [[(d["device"], d["payload"]) for d in each["detections"] if d["payload"]] for each in reports] == [
        [(7, "0a0b")]
    ] * 5


@pytest.mark.long
@pytest.mark.parametrize("shared", [0.0, 0.7])
def test_the_decoys_hold_the_ceiling_whatever_noise_the_sites_share(shared):
    """In 44,000 trials at 1e-2."""
    cell = CELL.replace(detector={"false_alarm": 0.01})
    messages = [each for i in range(3) for each in says(i, range(500), shared=shared, reach=(1, 2))]
    assert 0.005 < errors(fused(messages, cell=cell)[100:])[1] < 0.015


def test_the_first_threshold_is_under_the_ceiling_before_any_decoy_has_counted():
    assert errors(fused([each for i in range(3) for each in says(i, range(15))]))[1] <= 0.001  # of 1,650 trials


@pytest.mark.parametrize(
    "keys",
    [
        {"ratios": b"\0"},
        {"ratios": np.full(220, np.nan, "<f2").tobytes()},
        {"hearings": np.array([(220, 0, 0, 0, 0)], evidence.HEARING).tobytes()},
        {"hearings": np.array([(2, np.nan, 0, 0, 0)], evidence.HEARING).tobytes()},
        {"payloads": [[1, "text"]]},
        {"site": "a/b"},
        {"time": None},
        {"block": -1},
    ],
)
def test_unsound_evidence_is_malformed(keys):
    sound = msgpack.unpackb(evidence.encode(StandIn("a", 0).tell(0))[1])
    with pytest.raises(MalformedError):
        evidence.decode(pack(evidence.TOPIC, sound | keys))
