import csv
import io
import json
import re

import pytest

from receiver.errors import UserError
from receiver.monitor.printing import as_text
from receiver.monitor.summary import Filter, summarise

ALL = Filter.parse([], None, None)


def line(block, status="ok", count=1, **delays):
    made = {"v": 1, "stream": "=cmd", "block": block, "count": count, "status": status, "latency_ms": block + 1.0}
    found = [{"device": int(name[1:]), "delay": delay, "snr_db": 2.0 * delay} for name, delay in delays.items()]
    return json.dumps(made | {"time": f"2026-01-05T10:{block:02}:00Z"} | {"detections": found}) + "\n"


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "log.1").write_text(line(0, d3=1, d7=4) + line(1) + line(2, "overload", 3))
    (tmp_path / "log").write_text(line(7, d3=2) + '{"v": 1, "str\n' + line(8, d3=3))
    return [tmp_path / "log", tmp_path / "log.1"]


def test_the_totals_account_for_every_block(logs):
    summary = summarise(logs, ALL, None, None)
    assert (summary["blocks"], summary["by_status"]) == (7, {"ok": 4, "overload": 3})
    assert (summary["unlogged_blocks"], summary["unreadable_lines"], summary["detections"]) == (2, 1, 4)
    assert summary["latency_ms"] == {"p50": 2, "p99": 9, "max": 9}
    times = ["2026-01-05T10:00:00.000000Z", "2026-01-05T10:08:00.000000Z"]
    assert list(summary["devices"][0].values()) == [3, 3, 0.75, 2, 1, 3, 4, 2, 6, *times]


def test_decoys_sensitivity_and_interference_are_told_where_a_log_has_them(logs):
    assert not re.search("False alarms|Sensitivity|Interference", as_text(summarise(logs, ALL, None, None)))
    tones = [{"kind": "tone", "inr_db": 10.0}, {"kind": "tone", "inr_db": 4.0}]
    with logs[0].open("a") as log:
        for block in range(10, 60):
            air = {"decoys": {"tried": 20, "declared": int(block < 12)}, "sensitivity_db": -block / 5}
            print(json.dumps(json.loads(line(block)) | air | {"interference": tones * (block < 13)}), file=log)
    summary = summarise(logs, ALL, None, None)
    assert summary["interference"] == {"tone": {"blocks": 3, "inr_db_mean": 10, "inr_db_max": 10}}
    assert summary["sensitivity_db"] == {"p50": -7, "p99": -2, "max": -2}
    assert re.search(r"False alarms 2.0e-03 \(95%: 2..e-04 to 7..e-03\), 2 of 1,000 decoys", as_text(summary))


def test_filters_by_device_and_time(logs):
    summary = summarise(logs, Filter.parse(["3,8-9"], "2026-01-05T11:01+01:00", "2026-01-05 10:08"), None, None)
    assert summary["by_status"] == {"ok": 2, "overload": 3}
    assert [(row["device"], row["detections"]) for row in summary["devices"]] == [(3, 1), (8, 0), (9, 0)]


def test_the_command_prints_a_table_and_exports_csv(start, logs, tmp_path):
    text = start("covrx", "summary", *logs, "--csv", "devices.csv", "--detections-csv", "all.csv").succeeds().stdout
    assert "7 (4 ok, 3 overload)" in text
    assert text.splitlines()[-1].split()[:4] == ["7", "1", "25.0%", "4.00"]
    devices, found = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines())) for name in ("devices.csv", "all.csv")
    )
    assert [(row["device"], row["detections"]) for row in devices] == [("3", "3"), ("7", "1")]
    assert [(row["block"], row["delay"], row["stream"]) for row in found[:2]] == [
        ("7", "2", "'=cmd"),
        ("8", "3", "'=cmd"),
    ]


def test_mistakes_are_refused_and_no_log_is_overwritten(logs, cell_file):
    for arguments, cause in [
        ((logs, ALL, logs[0], None), "named twice"),
        ((logs[:1], ALL, None, logs[1]), "no .csv"),
        (([cell_file], ALL, None, None), "holds no reports"),
        (([cell_file.with_name("absent")], ALL, None, None), "no log"),
    ]:
        with pytest.raises(UserError, match=cause):
            summarise(*arguments)
    for arguments in [
        (["9-3"], None, None),
        (["x"], None, None),
        ([], "noon", None),
        ([], "2026-02-01", "2026-01-01"),
    ]:
        with pytest.raises(UserError):
            Filter.parse(*arguments)
    assert summarise(logs, ALL, None, None)["blocks"] == 7


@pytest.mark.parametrize("name", ["a\r=1", "a;=1", 'a;"=1', "a\n@1", "a\t+1", " -1", "a; =1;-2", "\r\n=1"])
def test_no_spreadsheet_finds_a_formula_in_a_streams_name(tmp_path, name):
    found = {"device": 1, "delay": 0, "score": [name]}
    line = {"v": 1, "stream": name, "block": 0, "status": "ok", "detections": [found]}
    (tmp_path / "log").write_text(json.dumps(line))
    summarise([tmp_path / "log"], ALL, None, tmp_path / "all.csv")
    text = (tmp_path / "all.csv").read_bytes().decode()
    assert len(list(csv.reader(io.StringIO(text, newline="")))) == 2
    assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in re.split("[,;\t\r\n]", text))


def test_each_device_has_a_delivery_rate_and_payloads_stay_text(logs, tmp_path):
    assert not re.search("Packets|delivered", as_text(summarise(logs, ALL, None, None)))
    with logs[0].open("a") as log:
        for block, payload in (12, "00000001"), (13, None), (10, "1e100000"):
            found = [{"device": 3, "delay": 0, "payload": payload}, {"device": 5, "delay": 0, "payload": None}]
            print(json.dumps(json.loads(line(block)) | {"detections": found}), file=log)
    summary = summarise(logs, ALL, tmp_path / "devices.csv", tmp_path / "all.csv")
    assert "Packets      2 of 6 delivered, 33.33%" in as_text(summary)
    assert as_text(summary).splitlines()[-3].split()[-2:] == ["2", "66.7%"]
    assert summary["devices"][0]["last_payload"] == "00000001"
    devices, found = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines())) for name in ("devices.csv", "all.csv")
    )
    assert [(row["delivered"], row["delivery_rate"], row["last_payload"]) for row in devices] == [
        ("2", "0.666667", "'00000001"),
        ("0", "0.0", ""),
        ("0", "", ""),
    ]
    assert [row["payload"] for row in found if row["payload"]] == ["'00000001", "'1e100000"]
