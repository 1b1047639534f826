"""The monitor's page, in a real Chromium."""

import json
import re

import pytest
from playwright.sync_api import expect, sync_playwright

from receiver.wire import report
from receiver.wire.envelope import pack
from tests.outside import program
from tests.processes import TIMEOUT_S, eventually, get

HOSTILE = "<img src=x onerror=document.title='run'>"
QUIET_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--no-proxy-server",
]


@pytest.fixture
def page():
    """It must ask no other server for anything, and raise no error."""
    chromium, troubles = program("chromium", "chromium"), []
    expect.set_options(timeout=TIMEOUT_S * 1000)
    with sync_playwright() as playwright:
        flags = [*QUIET_FLAGS, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page()
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("console", lambda message: "TypeError: Cannot" in message.text and troubles.append(message.text))
        page.on(
            "request", lambda request: request.url.startswith("http://127.0.0.1:") or troubles.append(request.url)
        )
        yield page
    assert not troubles


def made_up(block, status="ok", count=1):
    made = {"v": 1, "stream": HOSTILE, "block": block, "count": count, "status": status, "latency_ms": 4.0}
    detections = [{"device": 4, "delay": 0, "snr_db": 3.0}, {"device": 21, "delay": 2, "snr_db": 9.0}]
    return made | {"time": "2026-01-05T10:00:00.123456Z"} | ({"detections": detections} if status == "ok" else {})


def position(page, column, columns, device):
    box = page.locator("#devices").bounding_box()
    return {
        "x": 46 + (box["width"] - 54) * (column + 0.5) / columns,
        "y": 6 + (box["height"] - 12) * (29.5 - device) / 30,
    }


def colour(page, place):
    read = "(canvas, {x, y}) => [...canvas.getContext('2d').getImageData(x, y, 1, 1).data]"
    return page.locator("#devices").evaluate(read, place)


def test_live_reports_are_drawn_and_lost_ones_look_lost(start, sender, cell_file, page):
    monitor = start("covrx", "monitor", "--reports", sender.endpoint, "--cell", cell_file, "--http", 0)
    page.goto(monitor.says(r"url=(\S+)"))
    expect(page.locator("#state")).to_have_text("no reports yet")
    assert sender.has_subscriber(report.TOPIC, TIMEOUT_S)
    quiet = made_up(1) | {"detections": []}
    for each in made_up(0), quiet, made_up(2, HOSTILE, 10**9), made_up(10**9 + 2), made_up(10**9 + 10):
        sender.send(pack(report.TOPIC, each))
    expect(page.locator("#lost")).to_have_text("1,000,000,007")  # with the 7 whose reports never came

    early, late, empty = (colour(page, position(page, 0, 6, device)) for device in (4, 21, 12))
    assert (early, late, empty[3]) == ([110, 90, 220, 255], [253, 231, 37, 255], 0)
    assert colour(page, position(page, 1, 6, 12))[3] == 0
    for column in 2, 4:
        red, green, _, alpha = colour(page, position(page, column, 6, 12))
        assert (red > 2 * green, alpha) == (True, 255)

    page.hover("#devices", position=position(page, 2, 6, 12))
    expect(page.locator("#pointed")).to_contain_text(f"1,000,000,000 lost: {HOSTILE}")
    expect(page.locator("#source")).to_contain_text(HOSTILE)
    assert (page.locator("img").count(), page.title()) == (0, "covrx monitor")

    page.click("#devices", position=position(page, 0, 6, 21))
    expect(page.locator("#device-name")).to_have_text("Device 21")
    expect(page.locator("#device-totals")).to_contain_text("3 of the last 4")
    assert page.locator("#device-rows tr").last.locator("td").all_inner_texts() == ["10:00:00.123", "0", "2", "9.0"]

    monitor.process.terminate()
    monitor.succeeds()
    expect(page.locator("#state")).to_have_text("the monitor does not answer")


def test_a_log_is_shown_and_followed_and_a_pause_holds(start, page, tmp_path):
    log = tmp_path / "log.jsonl"
    log.write_text("".join(json.dumps(made_up(block)) + "\n" for block in range(30)))
    page.goto(start("covrx", "monitor", "--log", log, "--http", 0).says(r"url=(\S+)"))
    expect(page.locator("#blocks")).to_have_text("30")
    for absent in "#lock", "#sensitivity", "#decoys", "#interference", "#failure-key", "#delivered":
        expect(page.locator(absent)).to_be_hidden()
    page.click("#pause")
    page.fill("#choice", "4")
    with log.open("a") as file:
        file.write(json.dumps(made_up(30)) + "\n" + json.dumps(made_up(31, "overload", 5)) + "\n")
    expect(page.locator("#device-totals")).to_contain_text("31 of the last 31")
    assert page.locator("#lost").inner_text() == "0"
    page.click("#pause")
    expect(page.locator("#lost")).to_have_text("5")


def test_decoys_sensitivity_interference_and_the_lock_are_shown(start, sender, cell_file, page):
    monitor = start("covrx", "monitor", "--reports", sender.endpoint, "--cell", cell_file, "--http", 0)
    page.goto(monitor.says(r"url=(\S+)"))
    assert sender.has_subscriber(report.TOPIC, TIMEOUT_S)
    sender.send(pack(report.TOPIC, made_up(0, "unlocked")))
    expect(page.locator("#lock")).to_have_text("unlocked")
    air = {"sensitivity_db": 8.0, "decoys": {"tried": 20, "declared": 1}, "numerical_failure": True}
    for block in range(1, 6):
        sender.send(pack(report.TOPIC, made_up(block) | air | {"interference": [{"kind": HOSTILE, "inr_db": 30}]}))
    expect(page.locator("#false-alarms.bad")).to_have_text("5 of 100 decoys")
    expect(page.locator("#decoys")).to_have_text("5.0e-2 (1.6e-2 to 1.1e-1), ceiling 1.0e-3")
    expect(page.locator("#sensitivity.bad")).to_have_text("8.0 dB")
    expect(page.locator("#lock")).to_have_text("locked")
    expect(page.locator("#kinds")).to_have_text(HOSTILE)
    expect(page.locator("#failure-key")).to_be_visible()
    page.hover("#devices", position=position(page, 3, 6, 4))
    expect(page.locator("#pointed")).to_contain_text(f"numerical failure · sensitivity 8 dB · {HOSTILE} 30 dB")


def test_the_live_run_starts_a_monitor(start, cell_file):
    live = start("covsim", "live", "--cell", cell_file, "--blocks", 100_000, "--monitor")
    url = live.says(r"monitor is at (\S+)")
    assert eventually(lambda: json.loads(get(f"{url}/reports")[1])["reports"])[0]["detections"]
    assert not re.search(
        "https?:", "".join(get(f"{url}/{name}")[1] for name in ("", "page.js", "charts.js", "style.css"))
    )
    assert get(f"{url}/reports?seen=-1")[0] == 400


def test_mistakes_get_one_line(start, cell_file, sender):
    taken = sender.endpoint.removeprefix("tcp://")
    commands = {
        "either": start("covrx", "monitor"),
        "cannot read": start("covrx", "monitor", "--log", "absent", "--http", 0),
        "holds no reports": start("covrx", "monitor", "--log", cell_file, "--http", 0),
        "in use": start("covrx", "monitor", "--reports", sender.endpoint, "--http", taken),
    }
    for cause, command in commands.items():
        assert cause in command.refusal()


def test_deliveries_are_shown_for_the_cell_and_for_a_device(start, page, tmp_path):
    reports = [made_up(block) for block in range(3)]
    for each, payload in zip(reports, ["00000001", None, "1e100000"], strict=True):
        each["detections"][0]["payload"], each["detections"][1]["payload"] = payload, "0a0b0c0d"
    (tmp_path / "log").write_text("".join(json.dumps(each) + "\n" for each in reports))
    page.goto(start("covrx", "monitor", "--log", "log", "--http", 0).says(r"url=(\S+)"))
    expect(page.locator("#delivered")).to_have_text("83.3%")
    expect(page.locator("#packets")).to_have_text("5 of 6")
    page.fill("#choice", "4")
    expect(page.locator("#device-totals")).to_contain_text("2 of 3 packets delivered")
    assert page.locator("#device-rows td:last-child").all_inner_texts() == ["1e100000", "failed", "00000001"]
