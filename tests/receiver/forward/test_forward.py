import json
import signal
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from receiver.errors import UserError
from receiver.forward.broker import Broker
from receiver.forward.run import readings, run
from receiver.forward.state import StateFile
from receiver.log.place import Mark, Place
from receiver.log.writer import ReportLog, Rotation
from tests.outside import program
from tests.processes import eventually


def heard(block, **changes):
    detections = [
        {"device": 3, "delay": 0, "snr_db": -9.0, "payload": None},
        {"device": 7, "delay": 1, "snr_db": 2.5, "payload": f"{block:08x}"},
    ]
    made = {"v": 1, "stream": "a/#", "block": block, "count": 1, "status": "ok", "time": "2026-01-05T10:00:00Z"}
    return made | {"detections": detections} | changes


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(blocks, rotation=None):
    with closing(ReportLog(Path("log"), rotation)) as log:
        for block in blocks:
            log.write(heard(block))


def forward_once(url, password_file=None):
    """Returns what it said."""
    with capture_logs() as events:
        run(Path("log"), Broker.parse(url, password_file), Path("log.forwarded"), True, threading.Event())
    return events


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_each_decoded_payload_is_published_once(broker, version):
    broker.start()
    write([0x0A0B0CFF])
    assert forward_once(f"{broker.url}?version={version}")[-1]["forwarded"] == 1
    write([2**31])
    assert forward_once(broker.url)[-1]["forwarded"] == 1
    assert broker.blocks(2**31) == [0x0A0B0CFF, 2**31]
    first, reading = broker.received[0], broker.readings()[0]
    assert (first.topic, first.qos, first.retain) == ("covrx/device/7/up", 1, False)
    assert len(reading.pop("key")) == 32
    where = {"time": "2026-01-05T10:00:00Z", "stream": "a/#", "block": 0x0A0B0CFF}
    assert reading == where | {"device": 7, "delay": 1, "snr_db": 2.5, "payload": "0a0b0cff", "data": "CgsM/w=="}


def test_a_key_is_the_same_for_a_repeat_and_differs_for_any_other_reading():
    twins = [{"device": device, "delay": 0, "payload": "00000001"} for device in (8, 9)]
    others = heard(1, stream="b"), heard(1, time="2026-01-06T10:00:00Z"), heard(1) | {"block": 2}
    reports = heard(1), heard(1, latency_ms=3), *others, heard(1, detections=twins), heard(1, status="overload")
    keys = [json.loads(body)["key"] for report in reports for _, body in readings(report)]
    assert (keys[0], len(keys), len(set(keys))) == (keys[1], 7, 6)


def test_a_dead_broker_and_rotations_lose_no_reading(broker, start):
    rotation = Rotation(2000, 50)
    broker.start()
    broker.stop()
    write(range(30), rotation)
    forwarder = start("covrx", "forward", "--log", "log", "--mqtt", broker.url)
    forwarder.says("broker is away")
    broker.start()
    assert broker.blocks(29) == list(range(30))
    broker.stop()
    write(range(30, 200), rotation)
    forwarder.says("(?s)connected.*broker is away")
    broker.start()
    assert list(dict.fromkeys(broker.blocks(199))) == list(range(200))
    forwarder.process.terminate()
    assert "rotated away" not in forwarder.succeeds().stderr
    assert forward_once(broker.url)[-1]["forwarded"] == 0


@pytest.mark.parametrize("end", [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.long)])
def test_readings_that_a_frozen_broker_never_acknowledged_are_sent_again(broker, start, end):
    broker.start()
    write([0])
    forwarder = start("covrx", "forward", "--log", "log", "--mqtt", broker.url)
    eventually(lambda: b"[[0," in Path("log.forwarded").read_bytes() if broker.received else None)
    broker.process.send_signal(signal.SIGSTOP)
    write(range(1, 300), Rotation(9000, 20))
    eventually(lambda: unread_bytes(broker.port) > 1000)
    forwarder.process.send_signal(end)
    assert forwarder.wait() == (0 if end == signal.SIGTERM else -end)
    broker.stop("kill")
    broker.start()
    forward_once(broker.url)
    assert broker.blocks(299) == list(range(300))


def unread_bytes(port):
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    return sum(int(row[4].split(":")[1], 16) for row in rows if row[1].endswith(f":{port:04X}"))


@pytest.mark.long
def test_kills_in_full_flow_lose_nothing_and_repeat_little(broker, start):
    broker.start()
    write(range(20_000), Rotation(200_000, 100))
    for kills in range(1, 6):
        forwarder = start("covrx", "forward", "--log", "log", "--mqtt", broker.url)
        forwarder.says("connected")
        eventually(lambda kills=kills: len(broker.received) > 1500 * kills)
        forwarder.close()
    forward_once(broker.url)
    blocks = broker.blocks(19_999)
    assert list(dict.fromkeys(blocks)) == list(range(20_000))
    assert len(blocks) <= 20_000 + 5 * 100
    assert len({reading["key"] for reading in broker.readings()}) == 20_000


def test_readings_rotated_away_before_the_broker_ever_answered_are_told(broker):
    write([0])
    with pytest.raises(UserError, match=r"cannot reach the broker .*refused"):
        forward_once(broker.url)
    write(range(1, 40), Rotation(2000, 1))
    broker.start()
    (missing,) = [event["blocks"] for event in forward_once(broker.url) if "rotated away" in event["event"]]
    assert broker.blocks(39) == list(range(missing, 40))


def test_a_refused_password_or_topic_is_told_and_loses_nothing(broker, monkeypatch):
    subprocess.run([program("mosquitto_passwd", "mosquitto"), "-c", "-b", "users", "me", "sé cret"], check=True)
    Path("acl").write_text("user me\ntopic write covrx/#\n")
    Path("password").write_text("sé cret\r\n")
    broker.start("password_file users", "acl_file acl")
    url = broker.url.replace("//", "//me@")
    write([0, 1])
    monkeypatch.setenv("COVRX_MQTT_PASSWORD", "wrong")
    with pytest.raises(UserError, match=r"refused the connection.*password"):
        forward_once(url)
    with pytest.raises(UserError, match=r"refused a reading on covrx2/device/7/up.*ACL"):
        forward_once(url + "2", Path("password"))
    monkeypatch.setenv("COVRX_MQTT_PASSWORD", "sé cret")
    assert "cret" not in str(forward_once(url))
    assert broker.blocks(1) == [0, 1]


def test_tls_checks_the_brokers_certificate_and_name_and_can_show_its_own(broker):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key -out cert"
    subprocess.run(
        [program("openssl", "openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"], check=True
    )
    broker.start("allow_anonymous true", "cafile cert", "certfile cert", "keyfile key", "require_certificate true")
    url = broker.url.replace("mqtt:", "mqtts:")
    write(range(300))
    for wrong, cause in [
        (broker.url, "use mqtts://"),
        (url, "not trusted"),
        (url.replace("127.0.0.1", "localhost") + "?ca=cert", "not trusted .*mismatch"),
        (url + "?ca=cert", "cert=FILE"),
    ]:
        with pytest.raises(UserError, match=cause):
            forward_once(wrong)
    forward_once(url + "?ca=cert&cert=cert&key=key")
    assert broker.blocks(299) == list(range(300))


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("127.0.0.1:1883", "takes a URL"),
        ("mqtt://127.0.0.1:99999", "takes a URL"),
        ("mqtt://me:hunter2/x@127.0.0.1", "takes a URL"),
        ("mqtt://me:hunter2@127.0.0.1", "--password-file"),
        ("mqtt://127.0.0.1?password=hunter2", "no setting"),
        ("mqtt://127.0.0.1/a/#", "prefix"),
        ("mqtt://127.0.0.1/%2B", "prefix"),
        ("mqtt://127.0.0.1?ca=ca.pem", "mqtts://"),
        ("mqtts://127.0.0.1?ca=absent", "ca=absent"),
        ("mqtts://127.0.0.1?cert=absent", "cert=absent"),
    ],
)
def test_a_wrong_url_is_refused_and_no_password_is_quoted(url, cause):
    with pytest.raises(UserError, match=cause) as refusal:
        Broker.parse(url, None)
    assert "hunter2" not in str(refusal.value)


def test_a_state_file_is_one_forwarders_own_and_a_spoilt_one_starts_again():
    path, place = Path("state"), Place(Mark(2**200, "a" * 32), Mark(2**200, "b" * 32), ("c" * 32, 2**64))
    with closing(StateFile(path)) as state:
        state.save(place)
        with pytest.raises(UserError, match="its own --state"):
            StateFile(path)
    for data, expected in (path.read_bytes(), place), (path.read_bytes()[:30], Place()), (bytes(512), Place()):
        path.write_bytes(data)
        with closing(StateFile(path)) as state:
            assert state.place == expected
    write([0])
    with pytest.raises(UserError, match="not a forwarder's state"):
        StateFile(Path("log"))


def test_what_is_no_log_is_refused_before_any_broker_is_asked(broker):
    with pytest.raises(UserError, match="no log"):
        forward_once(broker.url)
    Path("log").write_text("notes\n")
    with pytest.raises(UserError, match="holds no reports"):
        forward_once(broker.url)


def test_without_paho_the_command_says_how_to_install_it(broker):
    code = "import sys; sys.modules['paho'] = None; from receiver.cli import main; main()"
    command = [sys.executable, "-c", code, "forward", "--log", "log", "--mqtt", broker.url]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), ".[mqtt]" in done.stderr) == (2, 1, True)
