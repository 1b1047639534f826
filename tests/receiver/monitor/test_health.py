"""Devices' health, on made-up reports whose truth is known."""

import csv
import json
from collections import defaultdict
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from receiver import Cell
from receiver.monitor.health import Health
from receiver.wire.report import iso

START = datetime(2026, 1, 5, tzinfo=UTC)


def heard(device, **keys):
    return {"device": device, "delay": 1.0, "snr_db": 0.0, "score": 200.0} | keys


def faint(device):
    return heard(device, delay=3.0, snr_db=-14.0, score=8.0)


def made_up(block, detections, **keys):
    head = {"v": 1, "stream": "s", "block": block, "count": 1, "status": "ok", "sensitivity_db": -12.0}
    return head | {"time": iso(START + timedelta(seconds=block)), "detections": detections} | keys


def rows(reports, cell=None):
    health = Health(cell)
    for report in reports:
        health.add(report)
    return {row["device"]: row for row in health.rows()}


def troubles(reports):
    return {device: row["state"] for device, row in rows(reports).items() if row["state"] != "ok"}


def large_cell(seed, blocks, spoil=lambda detection, block: detection):
    """5,000 devices that send at random, by the clock or in bursts, with false alarms at the ceiling."""
    random, sent = np.random.default_rng(seed), defaultdict(list)
    for device in range(5000):
        gap, level, delay = random.uniform(30, 90), random.uniform(0, 15), random.uniform(0, 4)
        times = np.flatnonzero(random.random(blocks) < 1 / gap)
        if device % 3 == 1:
            times = np.arange(random.integers(gap), blocks, int(gap))
        elif device % 3 == 2:
            times = np.unique(times[::2, None] + np.arange(2))
        times = times[random.random(len(times)) > 0.05]
        snrs = level + 10 * np.log10(random.gamma(4, 1 / 4, len(times)))  # Rayleigh fading at 4 antennas
        delays = delay + 0.03 * random.standard_t(3, len(times))
        for block, snr_db, each in zip(times.tolist(), snrs.tolist(), delays.tolist(), strict=True):
            flag = {"changed": True} if random.random() < 1e-3 else {}
            sent[block].append(spoil(heard(device, snr_db=snr_db, delay=each, **flag), block))
    for block in range(blocks):
        found = {device: faint(device) for device in random.integers(5000, size=random.poisson(5)).tolist()}
        found |= {each["device"]: each for each in sent.pop(block, []) if each}
        yield made_up(block, list(found.values()))


def spoil_300(detection, block):
    """From block 4,000, a hundred each die, move by a symbol and fade to 3 dB over the sensitivity."""
    group = detection["device"] // 100 if block >= 4000 else None
    changes = {1: {"delay": detection["delay"] + 1}, 2: {"snr_db": -9 + detection["delay"] % 0.01}}
    return None if group == 0 else detection | changes.get(group, {})


@pytest.mark.long
def test_among_5000_devices_the_troubled_are_found_and_next_to_no_others():
    found = troubles(large_cell(1, 6000, spoil_300))
    for group, state in enumerate(["quiet", "moved", "fading"]):
        assert sum(found.get(100 * group + i) == state for i in range(100)) >= 90, state
    assert sum(device >= 300 for device in found) <= 5


def test_silence_is_judged_by_each_devices_own_habit():
    def senders(block):
        is_sending = {0: block % 5 == 0, 1: block % 100 == 0, 2: block % 150 < 20}
        return [heard(device) for device in is_sending if is_sending[device] and block < 1000]

    reports = [made_up(block, senders(block)) for block in range(9000)]
    assert [troubles(reports[:stop]) for stop in (1000, 1150)] == [{}, {0: "quiet"}]
    assert troubles(reports) == dict.fromkeys(range(3), "quiet")


def test_one_message_with_its_repeats_is_no_habit():
    assert troubles(made_up(block, [heard(0)] * (block < 10)) for block in range(1000)) == {}


@pytest.mark.parametrize("deafness", [{"status": "overload"}, {"saturated": True}, {"sites": {"a": "late"}}])
def test_a_block_in_which_it_could_not_be_heard_is_not_silence(deafness):
    before = [made_up(block, [heard(0, site="a")]) for block in range(50)]
    assert troubles(before + [made_up(block, [], **deafness) for block in range(50, 500)]) == {}
    assert troubles(before + [made_up(block, [], sites={"a": "ok", "b": "down"}) for block in range(50, 500)])


def test_false_alarms_neither_are_sightings_nor_keep_a_dead_device_alive():
    random = np.random.default_rng(1)

    def found(block):
        alarms = [faint(device) for device in (0, 1) if block > 100 and random.random() < 1e-3]
        return alarms + [heard(1)] * (block < 100) + [faint(2)] * (block % 20 == 0)

    result = rows(made_up(block, found(block)) for block in range(20_000))
    assert [result[device]["state"] for device in range(3)] == ["unheard", "quiet", "weak"]
    assert result[1]["last_heard"] == "2026-01-05T00:01:39.000000Z"


def test_decoys_raise_what_false_alarms_explain_and_one_packet_is_a_sighting():
    decoys = {"tried": 20, "declared": 1}
    reports = [made_up(block, [faint(0)] * (block % 20 == 0), decoys=decoys) for block in range(2000)]
    assert troubles([*reports, made_up(2000, [faint(1) | {"payload": "00"}])]) == {0: "unheard"}


def test_a_move_is_a_lasting_step_of_ones_own_and_is_told_for_a_day():
    def delays(block):
        own = {0: 2.0 * (block >= 30), 1: 2.0 * (block in (30, 31)), 2: block * 7 % 5}
        return [heard(device, delay=own.get(device, 0.0)) for device in range(9)]

    reports = [made_up(block, delays(block)) for block in range(60)]
    assert troubles(reports) == {0: "moved"}
    assert rows(reports)[0]["moved_symbols"] == 2
    assert troubles([*reports, made_up(90_000, delays(60))]) == {}
    jump = [made_up(block, [heard(i, delay=float(block >= 30)) for i in range(9)]) for block in range(60)]
    assert troubles(jump) == {}


def test_changed_is_a_move_if_it_is_confirmed_or_rare():
    def reports(flags):
        for block in range(40):
            yield made_up(block, [heard(i, changed=block in flags.get(i, ())) for i in range(20)])

    assert troubles(reports({3: [20]})) == {3: "moved"}
    assert troubles(reports({i: [10 + i] for i in range(20)} | {3: [20, 21]})) == {3: "moved"}


def test_a_change_of_site_is_neither_a_move_nor_a_fade():
    near, far = {"delay": 0.0, "snr_db": 10.0}, {"delay": 3.0, "snr_db": -8.0}
    both = [heard(0, **near, site="a", sites={"a": near, "b": far})]
    one = [heard(0, **far, site="b", sites={"b": far})]
    before = [made_up(block, both, sites={"a": "ok", "b": "ok"}) for block in range(50)]
    for status, expected in ("down", {}), ("ok", {0: "fading"}):
        after = [made_up(block, one, sites={"a": status, "b": "ok"}) for block in range(50, 80)]
        assert troubles(before + after) == expected


def test_a_fall_matters_only_towards_the_sensitivity_and_failing_packets_are_told():
    def found(block):
        falling = [heard(device, snr_db=start - block / 10) for device, start in enumerate([0, 40])]
        return [*falling, heard(2, payload=None), heard(3, payload="01" if block % 10 else None)]

    assert troubles(made_up(block, found(block)) for block in range(100)) == {0: "fading", 2: "failing"}


def test_summary_lists_the_cell_worst_first_from_logs_in_any_order(start, tmp_path, cell_file):
    def found(block):
        steady = [heard(1, snr_db=9.0), heard(2, frequency_offset_hz=-40.0)]
        return steady + [heard(7)] * (block < 50) + [faint(9)] * (block == 70)

    lines = [json.dumps(made_up(block, found(block), sites={"=a": "ok"})) + "\n" for block in range(200)]
    (tmp_path / "log.1").write_text("".join(lines[:100]))
    (tmp_path / "log").write_text("".join(lines[100:]))
    text = start("covrx", "summary", "log", "log.1", "--cell", cell_file, "--csv", "out.csv").succeeds().stdout
    assert "Sites        =a: 200 ok\nQuiet        device 7\n" in text
    table = [line.split() for line in text.partition("\n\n")[2].splitlines()[1:]]
    assert table[0] == ["7", "quiet", "2026-01-05T00:00:49", "50", "50", "12.0"]
    assert ["9", "unheard", "never", "1", "0"] in table
    assert [row[-2:] for row in table[-2:]] == [["12.0", "-40.0"], ["200", "21.0"]]
    written = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row["device"] for row in written] == [row[0] for row in table]
    assert len(table) == 30


def test_a_listed_decoy_is_not_expected(cell_file):
    assert 5 not in rows([], Cell.load(cell_file).replace(detector={"decoys": [5]}))
