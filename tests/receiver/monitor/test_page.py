"""The monitor's page, in a real Chromium."""

import json
import os
import re
import time
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect, sync_playwright

from receiver.cell.template import cell_text
from receiver.wire import report
from receiver.wire.envelope import pack
from tests.outside import program
from tests.processes import TIMEOUT_S

HOSTILE = "<img src=x onerror=document.title='run'>"
QUIET_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--no-proxy-server",
]
START = datetime(2026, 1, 5, 10, tzinfo=UTC)
TONE = {"interference": [{"kind": "tone", "inr_db": 20.0, "frequency_hz": 12500.0}]}


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=TIMEOUT_S * 1000)
    with sync_playwright() as playwright:
        flags = [*QUIET_FLAGS, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=program("chromium", "chromium"), args=flags)


@pytest.fixture
def page(browser):
    """It must ask no other server for anything, and raise no error."""
    page, troubles = browser.new_page(), []
    page.set_default_timeout(TIMEOUT_S * 1000)
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda message: "TypeError: Cannot" in message.text and troubles.append(message.text))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or troubles.append(request.url))
    yield page
    assert (page.locator("img").count(), page.title()) == (0, "covrx monitor")
    page.close()
    assert not troubles


@pytest.fixture
def live(start, sender, cell_file, page):
    """Opens the page of a live monitor. Returns a function that sends it reports."""

    def live(*options):
        monitor = start(
            "covrx", "monitor", "--reports", sender.endpoint, "--cell", cell_file, "--http", 0, *options
        )
        page.goto(monitor.says(r"url=(\S+)"))
        expect(page.locator("#state")).to_have_text("no reports yet")
        assert sender.has_subscriber(report.TOPIC, TIMEOUT_S)

        def send(*reports):
            for each in reports:
                sender.send(pack(report.TOPIC, each))

        send.monitor = monitor
        return send

    return live


@pytest.fixture
def logged(start, cell_file, page, tmp_path):
    """Opens the page on a log of some reports. Returns a function that appends more."""

    def append(*reports):
        with (tmp_path / "log").open("a") as file:
            file.writelines(json.dumps(each) + "\n" for each in reports)

    def logged(reports, *options, age_s=0):
        append(*reports)
        os.utime(tmp_path / "log", (time.time() - age_s,) * 2)
        page.goto(start("covrx", "monitor", "--log", "log", "--http", 0, *options).says(r"url=(\S+)"))
        expect(page.locator("#span")).to_contain_text("to")
        return append

    return logged


def made_up(block, status="ok", count=1, every_s=1, **keys):
    """The keys are those of device 4's detection."""
    made = {"v": 1, "stream": HOSTILE, "block": block, "count": count, "status": status, "latency_ms": 4.0}
    made["time"] = report.iso(START + timedelta(seconds=every_s * (block % 10**9)))
    detections = [{"device": 4, "delay": 0, "snr_db": 3.0, **keys}, {"device": 21, "delay": 2, "snr_db": 9.0}]
    return made | ({"detections": detections} if status == "ok" else {})


def position(page, column, columns, device=15, devices=30, chart="#devices"):
    box = page.locator(chart).bounding_box()
    return {
        "x": 56 + (box["width"] - 64) * (column + 0.5) / columns,
        "y": 8 + (box["height"] - 30) * (devices - 0.5 - device) / devices,
    }


def point(page, chart, column, columns):
    page.hover(chart, position=position(page, column, columns, chart=chart))


def colour(page, place):
    read = "(canvas, {x, y}) => [...canvas.getContext('2d').getImageData(x, y, 1, 1).data]"
    return page.locator("#devices").evaluate(read, place)


def says(page, selector, text):
    expect(page.locator(selector)).to_contain_text(text)


def is_just(page, selector, text):
    expect(page.locator(selector)).to_have_text(text)


def test_live_reports_are_drawn_and_lost_ones_look_lost(live, page):
    send = live()
    send(made_up(0), made_up(1) | {"detections": []}, made_up(2, HOSTILE, 10**9))
    send(made_up(10**9 + 2), made_up(10**9 + 10))
    is_just(page, "#lost", "1,000,000,007")  # with the 7 whose reports never came

    early, late, empty = (colour(page, position(page, 0, 6, device)) for device in (4, 21, 12))
    assert (early, late, empty[3]) == ([110, 90, 220, 255], [253, 231, 37, 255], 0)
    assert colour(page, position(page, 1, 6, 12))[3] == 0
    for column in 2, 4:
        red, green, _, alpha = colour(page, position(page, column, 6, 12))
        assert (red > 2 * green, alpha) == (True, 255)

    point(page, "#devices", 2, 6)
    says(page, "#pointed", f"1,000,000,000 lost: {HOSTILE}")
    says(page, "#source", HOSTILE)

    page.click("#devices", position=position(page, 0, 6, 21))
    is_just(page, "#device-name", "Device 21")
    says(page, "#device-totals", "3 of 4 detected")
    assert page.locator("#device-rows tr").last.locator("td").all_inner_texts() == ["10:00:00.000", "0", "2", "9.0"]

    send.monitor.process.terminate()
    send.monitor.succeeds()
    says(page, "#state.bad", "the monitor does not answer")
    expect(page.locator("#device-state")).to_be_hidden()


def test_the_first_screen_tells_of_packets_sites_and_devices(logged, page, cell_file):
    def network(block, status="ok"):
        made = made_up(
            block, every_s=120, payload="1e100000" if block % 50 else None, delay=int(block > 150), site=HOSTILE
        )
        made["detections"][1]["snr_db"] -= 12 * (block > 150)
        made["detections"] += [{"device": 7, "delay": 0}] * (block < 150)
        made["detections"] += [{"device": 9, "delay": 0, "score": 8.0, "payload": None}] * (block == 60)
        return made | {"sensitivity_db": -5.0, "sites": {HOSTILE: "ok", "south": status}}

    append = logged(map(network, range(100)))
    is_just(page, "#verdict.good", "All is well")
    is_just(page, "#delivered", "98%")  # The false alarm is no failed packet.
    append(*map(network, range(100, 199)), network(199, HOSTILE))
    is_just(page, "#verdict.bad", f"Site south: {HOSTILE} · 1 device quiet · 1 device fading · 1 device moved")
    for selector in "#coming", "#delivered", "#up-note", "#quiet-devices", "#fading-devices", "#moved-devices":
        expect(page.locator(selector)).to_be_in_viewport()
    page.click("#quiet-devices button")
    says(page, "#device-facts", "2026-01-05 14:58:00")
    page.click("#moved-devices button")
    says(page, "#device-facts", "+1 symbols")
    says(page, "#device-rows tr:first-child", f"{HOSTILE}1e100000")
    point(page, "#sites", 199, 200)
    says(page, "#pointed", f"south: {HOSTILE}")


@pytest.mark.long
def test_a_held_view_stays_after_the_history_has_dropped_it(live, page):
    send = live("--history", 120)
    send(*map(made_up, range(120)))
    is_just(page, "#blocks", "120")
    page.select_option("#width", "50")
    page.fill("#position", "70")
    page.fill("#choice", "4")
    says(page, "#device-rows tr:first-child", "10:01:09")
    before = page.locator("#devices").evaluate("canvas => canvas.toDataURL()"), page.inner_text("#device-rows")
    send(*map(made_up, range(120, 400)), made_up(400, "overload", 5))
    says(page, "#coming-note", "5 of 405")
    says(page, "#notice", "only the last 120")
    says(page, "#state", "paused")
    expect(page.locator("#state.good")).to_have_count(0)
    assert before == (
        page.locator("#devices").evaluate("canvas => canvas.toDataURL()"),
        page.inner_text("#device-rows"),
    )
    is_just(page, "#lost", "0")
    page.click("#pause")
    is_just(page, "#lost", "5")


def troubled(length):
    """It has lost blocks and a tone near its start."""
    lost = range(100, 600, 10)
    return [made_up(i, "overload") if i in lost else made_up(i) | (TONE if i < 900 else {}) for i in range(length)]


def test_a_log_longer_than_the_history_shows_whole_and_any_mark_can_be_read(logged, page, cell_file):
    reports = troubled(3000)
    reports[1500] = made_up(1500, "incomplete")
    reports[1200]["detections"].append({"device": 12, "delay": 1, "payload": "0a0b0c0d"})
    logged(reports, "--cell", cell_file)
    says(page, "#coming-note", "51 of 3,000 blocks lost")
    page.select_option("#width", "Infinity")
    is_just(page, "#lost", "51")
    point(page, "#devices", 1504, 3000)
    says(page, "#pointed", "block 1500\n1 lost: incomplete")
    point(page, "#interference", 800, 3000)
    says(page, "#pointed", "tone 20.0 dB at 12,500 Hz")
    page.click("#devices", position=position(page, 1203, 3000, 12))
    says(page, "#device-rows [aria-current]", "0a0b0c0d")
    page.click("#devices", position=position(page, 700, 3000, 4))
    says(page, "#device-rows [aria-current]", re.compile(r"10:11:[34]\d"))
    expect(page.locator("#device-rows [aria-current]")).to_be_in_viewport()


@pytest.mark.long
def test_a_log_too_long_to_draw_singly_is_browsed_by_runs_and_by_time(logged, page):
    logged(troubled(12_000), "--history", 100)
    page.select_option("#width", "Infinity")
    is_just(page, "#lost", "50")
    says(page, "#notice", "Each column stands for up to 32 reports")
    page.click("#load", position=position(page, 10, 375, chart="#load"))
    is_just(page, "#blocks", "200")
    is_just(page, "#lost", "20")
    page.fill("#moment", "2026-01-05T12:00")
    is_just(page, "#span", "2026-01-05 11:58:20 to 12:01:39")
    page.click("#earlier")
    is_just(page, "#span", "2026-01-05 11:55:00 to 11:58:19")
    page.fill("#choice", "21")
    page.click("#last-heard")
    says(page, "#device-rows [aria-current]", "11999")


@pytest.mark.long
def test_the_badges_tell_when_the_receiver_behind_a_log_has_stopped(logged, page):
    append = logged([made_up(0, "unlocked"), *map(made_up, range(1, 200))], age_s=3600)
    is_just(page, "#state.bad", "no reports for 60 min")
    is_just(page, "#lock.idle", "was locked")
    append(made_up(200))
    is_just(page, "#state.good", "live")
    is_just(page, "#lock.good", "locked")
    says(page, "#verdict.bad", "Reports have stopped")


@pytest.mark.long
def test_a_slow_cell_is_not_taken_for_a_stopped_one(logged, page):
    logged([made_up(block, every_s=80) for block in range(5)], age_s=7)
    assert (page.inner_text("#state"), page.inner_text("#verdict")) == ("live", "All is well")
    for absent in "#lock", "#sensitivity", "#false-alarms", "#interference", "#failure-key", "#delivered", "#sites":
        expect(page.locator(absent)).to_be_hidden()


@pytest.mark.long
def test_a_pointer_at_rest_follows_a_live_chart_and_a_restart_is_marked(live, page):
    send = live()
    page.select_option("#width", "50")
    send(*map(made_up, range(50)))
    is_just(page, "#blocks", "50")
    point(page, "#devices", 40, 50)
    says(page, "#pointed", "block 40")
    send(*(made_up(69 + block) | {"stream": "second", "block": block} for block in range(10)))
    says(page, "#pointed", "block 0\nnew stream second, after 20 s without reports")
    is_just(page, "#restarts", "1")
    is_just(page, "#lost", "0")
    assert colour(page, position(page, 39.5, 50, 12)) == [230, 237, 243, 255]


@pytest.mark.long
def test_decoys_sensitivity_interference_and_the_lock_are_shown(live, page):
    send = live()
    send(made_up(0, "unlocked"))
    is_just(page, "#lock", "unlocked")
    air = {"sensitivity_db": 8.0, "decoys": {"tried": 20, "declared": 1}, "numerical_failure": True}
    send(*(made_up(block) | air | {"interference": [{"kind": HOSTILE, "inr_db": 30}]} for block in range(1, 6)))
    is_just(page, "#false-alarms-note", "5 of 100 decoys 1.6e-2 to 1.1e-1 ceiling 1.0e-3")
    is_just(page, "#false-alarms.bad", "5.0e-2")
    is_just(page, "#sensitivity.bad", "8.0 dB")
    is_just(page, "#lock", re.compile("^(was )?locked"))
    is_just(page, "#blocks", "6")
    is_just(page, "#kinds", HOSTILE)
    expect(page.locator("#failure-key")).to_be_visible()
    for chart, text in (
        ("#snr", "sensitivity 8.0 dB"),
        ("#interference", f"{HOSTILE} 30.0 dB"),
        ("#latency", "4.0 ms"),
    ):
        point(page, chart, 3, 6)
        says(page, "#pointed", text)
        says(page, "#pointed", "numerical failure")


@pytest.mark.long
def test_deliveries_are_shown_for_the_cell_and_for_a_device(logged, page):
    reports = [made_up(block, payload=payload) for block, payload in enumerate(["00000001", None, "1e100000"])]
    for each in reports:
        each["detections"][1]["payload"] = "0a0b0c0d"
    logged(reports)
    is_just(page, "#delivered", "83.3%")
    is_just(page, "#packets", "5 of 6")
    page.fill("#choice", "4")
    says(page, "#device-totals", "2 of 3 packets delivered")
    assert page.locator("#device-rows td:last-child").all_inner_texts() == ["1e100000", "failed", "00000001"]


@pytest.mark.long
def test_on_a_phone_nothing_is_cut_and_the_panel_opens_in_sight(logged, page, cell_file):
    page.set_viewport_size({"width": 390, "height": 800})
    keys = {"payload": "ab" * 64, "site": "n" * 40, "sites": {"n" * 40: {"delay": 0, "snr_db": 3.0}}}
    logged([made_up(block, **keys) | {"sites": {"n" * 40: "down"}} for block in range(20)], "--cell", cell_file)
    page.hover("#devices", position=position(page, 10, 20, 4))
    says(page, "#pointed", "ab" * 64)
    box = page.locator("#pointed").bounding_box()
    assert 0 <= box["x"] <= 390 - box["width"]
    page.click("#devices", position=position(page, 10, 20, 4))
    expect(page.locator("#device-name")).to_be_in_viewport()
    expect(page.locator("#device-rows [aria-current]").last).to_be_in_viewport()
    for selector in "html", "#device", "#device-table":
        assert page.locator(selector).evaluate("each => each.scrollWidth <= each.clientWidth"), selector


@pytest.mark.long
def test_every_chart_has_its_own_axes_and_answers_the_keyboard(logged, page):
    page.add_init_script("""
        const fillText = CanvasRenderingContext2D.prototype.fillText;
        CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
            (this.canvas.texts ??= []).push(text);
            fillText.call(this, text, ...place);
        };""")
    reports = [made_up(block) | TONE | {"sites": {"north": "ok"}} for block in range(400)]
    reports[250] = made_up(250, "overload")
    logged(reports)
    says(page, "figure:has(#devices) figcaption", "delay 0 2 symbols")
    page.focus("#devices")
    for key, text in [
        ("ArrowLeft", "block 399"),
        ("Shift+ArrowLeft", "1 lost: overload"),
        ("Home", "block 200"),
        ("ArrowLeft", "block 199"),
        ("ArrowUp", "device 4: delay 0 symbols, 3.0 dB"),
        ("ArrowUp", "device 21"),
    ]:
        page.keyboard.press(key)
        says(page, "#spoken", text)
    page.keyboard.press("Enter")
    says(page, "#device-rows [aria-current]", "199")
    units = {"devices": "device", "load": "devices", "sites": "site", "snr": "dB", "interference": "dB"}
    for chart, unit in (units | {"latency": "ms", "device-delay": "symbols", "device-snr": "dB"}).items():
        assert {unit, "UTC", "10:00:00"} <= set(page.locator(f"#{chart}").evaluate("canvas => canvas.texts"))
        page.press(f"#{chart}", "End")
        says(page, f"figure:has(#{chart}) #pointed", "block 199")
    page.keyboard.press("Escape")
    expect(page.locator("#device")).to_be_hidden()


@pytest.mark.long
def test_of_5000_devices_any_can_be_chosen_and_seen_and_nothing_else(logged, page, tmp_path):
    (tmp_path / "large.toml").write_text(cell_text(devices=5000))
    logged([made_up(block, device=2600 + block % 2) for block in range(10)], "--cell", "large.toml")
    says(page, "#unheard-devices", "4,997 unheard")
    for wrong in "-1", "1.5", "99999", "5000":
        page.fill("#choice", "2600")
        is_just(page, "#device-name", "Device 2600")
        page.fill("#choice", wrong)
        is_just(page, "#choice-error", "Devices are numbered 0 to 4999")
        expect(page.locator("#device")).to_be_hidden()
    page.click("#devices", position=position(page, 3, 10, 2620, 5000))
    is_just(page, "#device-name", "Device 2601")
    own, neighbours = (colour(page, position(page, column, 10, 2601, 5000)) for column in (3, 4))
    assert (own, neighbours) == ([255] * 4, [110, 90, 220, 255])
