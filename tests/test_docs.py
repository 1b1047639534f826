"""The tutorials run as they are written, and every link between the pages leads somewhere."""

import csv
import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.processes import TIMEOUT_S, eventually, get, metrics

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def tutorial(name):
    return (ROOT / "docs/tutorials" / name).read_text()


def fenced(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.S)


def shell(script, folder):
    """Its stdout, and its stderr."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": path}, "timeout": TIMEOUT_S}
    done = subprocess.run(["sh", "-ec", script], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def set_key(cell_file, table):
    """As a reader would: the table's last line goes in place of that key's own, commented out or not."""
    line = table.splitlines()[-1]
    text, count = re.subn(rf"(?m)^(# )?{line.split()[0]} = .*", line, cell_file.read_text())
    assert count == 1
    cell_file.write_text(text)


def test_from_a_recording_to_reports(tmp_path):
    page = tutorial("recording.md")
    (init, record, align, detect, summarise), (offset,) = fenced(page, "sh"), fenced(page, "toml")
    assert offset in shell(init + record + align, tmp_path)[0]
    set_key(tmp_path / "cell.toml", offset)
    assert re.search("dead.* antenna=5", shell(detect, tmp_path)[1])

    reports = [json.loads(line) for line in (tmp_path / "reports.jsonl").read_text().splitlines()]
    assert [report["status"] for report in reports] == ["ok"] * 29
    assert sum(len(report["detections"]) for report in reports) == pytest.approx(29 * 60, rel=0.02)
    shown = json.loads(fenced(page, "json")[0])
    real = reports[shown["block"]]
    assert real["sensitivity_db"] == pytest.approx(shown["sensitivity_db"], abs=1)
    assert real["interference"][0] == pytest.approx(shown["interference"][0], abs=2)
    (detection,) = shown["detections"]
    (found,) = [each for each in real["detections"] if each["device"] == detection["device"]]
    assert {key: found[key] for key in detection} == pytest.approx(detection, abs=1)

    assert "29 ok" in shell(summarise, tmp_path)[0]
    assert json.loads((tmp_path / "found.sigmf-meta").read_text())["annotations"]


def test_from_two_recordings_to_one_log(tmp_path):
    assert re.search(r"east: 100 ok", shell("".join(fenced(tutorial("sites.md"), "sh")), tmp_path)[0])
    reports = [json.loads(line) for line in (tmp_path / "network.jsonl").read_text().splitlines()]
    heard = [each["site"] for report in reports[50:] for each in report["detections"]]
    assert (len(heard), set(heard)) == (pytest.approx(50 * 60, rel=0.05), {"west", "east"})


def with_free_ports(page):
    with ExitStack() as stack:
        for port in "5550", "5551", "8550", "9550":
            free = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            page = re.sub(rf"\b{port}\b", str(free), page)
    return page


def test_from_a_radio_to_a_live_monitor(start, tmp_path):
    page = with_free_ports(tutorial("radio.md"))
    init, *terminals = fenced(page, "sh")
    shell(init, tmp_path)
    set_key(tmp_path / "cell.toml", fenced(page, "toml")[0])
    radio, receiver, monitor = (start(*shlex.split(each.replace("\\\n", ""))) for each in terminals)
    for event in fenced(page, "text")[0].splitlines():
        receiver.says(event)
    monitor.says("ready")

    watched, health, figures = re.findall("<(http://.*?)>", page)
    eventually(lambda: get(f"{watched}/reports")[1].count('"status":"ok"') >= 5)
    assert [get(url)[0] for url in (watched, health, figures)] == [200] * 3
    assert metrics(figures.removesuffix("/metrics"))["covrx_frequency_offset_hz"] == pytest.approx(200, abs=20)
    for each in monitor, receiver, radio:
        each.process.terminate()
        each.succeeds()


@pytest.mark.long
def test_your_own_method_against_the_others(tmp_path):
    page = tutorial("method.md")
    for name, code in re.findall(r"Save this as `(\S+)`:\n\n```python\n(.*?)```", page, re.S):
        (tmp_path / name).write_text(code)
    blocks, sweep = fenced(page, "sh")
    assert [shell(blocks, tmp_path)[0]] == fenced(page, "text")
    assert "OMP ran at up to" in shell(sweep, tmp_path)[1]
    assert all((tmp_path / "study" / name).exists() for name in re.findall(r"`([\w-]+\.(?:pdf|csv))`", page))
    figure = (tmp_path / "study/miss_at_1e-2.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in figure  # 3.5 inches
    assert b"/Type3" not in figure
    assert "My AMP" in (tmp_path / "study/miss_at_1e-2.svg").read_text()
    rows = csv.DictReader((tmp_path / "study/results.csv").read_text().splitlines())
    rows = {row["method"]: row for row in rows if row["antennas"] == "5"}
    assert rows.keys() == {"My AMP", "OMP", "BCD", "covrx", "Genie bound"}
    low, miss, high = (float(rows["My AMP"][f"miss_{each}_at_1e-2"]) for each in ("low", "rate", "high"))
    assert low < miss < high < 0.06  # of 1,000 active devices


def prose(page):
    return re.sub("```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    headings = re.findall("(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    def exists(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\((?!https?:)(\S+?)\)", prose(page))
    assert [link for link in links if not exists(link)] == []


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()] == []
