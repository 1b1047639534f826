import msgpack
import numpy as np
import pytest

from receiver.errors import UserError
from receiver.feedback import grant
from receiver.wire import datatypes, iq, report
from receiver.wire.envelope import MalformedError, pack
from receiver.wire.sockets import Publisher, Subscriber
from tests.processes import ANY_PORT

HEADER = {"v": 1, "stream": "s", "index": 5, "antennas": 2, "format": "cf32_le"}
SAMPLES = np.array([[1, 2j], [3, 4j]], "<c8")


def message(data=None, **changes):
    return [b"iq", msgpack.packb(HEADER | changes), SAMPLES.tobytes() if data is None else data]


def test_a_bare_header_and_unknown_keys_are_enough():
    chunk = iq.decode(message(later="addition"), 2, "print")
    assert (chunk.stream, chunk.index, chunk.end) == ("s", 5, False)
    assert np.array_equal(chunk.samples, SAMPLES)


@pytest.mark.parametrize(
    ("datatype", "data"),
    [
        ("cf32_be", b"\x3f\0\0\0\xbf\x80\0\0"),
        ("cf64_le", np.array([0.5, -1], "<f8").tobytes()),
        ("ci16_le", b"\0\x40\0\x80"),
        ("ci32_be", b"\x40\0\0\0\x80\0\0\0"),
        ("cu16_be", b"\xc0\0\0\0"),
        ("ci8", b"\x40\x80"),
        ("cu8", b"\xc0\0"),
    ],
)
def test_integer_full_scale_is_one(datatype, data):
    assert datatypes.decode(data, datatype, 1).tolist() == [[0.5 - 1j]]


@pytest.mark.parametrize(
    "frames",
    [
        message()[:2],
        [b"iq", b"\xc1", b""],
        [b"iq", msgpack.packb([1]), b""],
        [b"iq", b"\x91" * 100_000, b""],
        message(v=2),
        message(index=-1),
        message(index=1.5),
        message(index=True),
        message(stream=None),
        message(antennas=0),
        message(antennas=3),
        message(format="rf32_le"),
        message(end="no"),
        message(b"odd"),
    ],
)
def test_a_malformed_message_is_named_as_such(frames):
    with pytest.raises(MalformedError):
        iq.decode(frames, 2, "print")


@pytest.mark.parametrize(
    ("changes", "cause"), [({"antennas": 4}, "4 antennas"), ({"cell": "x"}, "other preambles")]
)
def test_another_cell_is_the_users_mistake(changes, cause):
    with pytest.raises(UserError, match=cause):
        iq.decode(message(**changes), 2, "print")


@pytest.mark.parametrize("detections", [None, [3], [{"device": 1}], [{"device": "1", "delay": 0}]])
def test_a_report_without_sound_detections_is_malformed(detections):
    with pytest.raises(MalformedError):
        report.decode(pack(b"report", {"stream": "s", "block": 0, "status": "ok", "detections": detections}))


def test_a_payload_is_whole_bytes_in_lower_case_hex_or_nil():
    def decoded(payload):
        detections = [{"device": 1, "delay": 0, "payload": payload}]
        return report.decode(pack(b"report", {"stream": "s", "block": 0, "status": "ok", "detections": detections}))

    for payload in None, "00", "0a" * 64:
        assert decoded(payload)["detections"][0]["payload"] == payload
    for payload in "", "a", "0A", "0a\n", "=1", "0a" * 65, 10, b"0a", False:
        with pytest.raises(MalformedError, match="payload"):
            decoded(payload)


def test_a_networks_keys_and_changed_are_checked():
    def decoded(statuses, **keys):
        fields = {"stream": "s", "block": 0, "status": "ok", "detections": [{"device": 1, "delay": 0, **keys}]}
        return report.decode(pack(b"report", fields | {"sites": statuses}))

    sound = {"changed": True, "site": "a", "sites": {"a": {"delay": 0, "snr_db": 3.0}}}
    assert decoded({"a": "ok", "b": "any text"}, **sound)["detections"][0].items() >= sound.items()
    for statuses in None, ["a"], {"a": 1}, {b"a": "ok"}, {"a" * 2000: "ok"}:
        with pytest.raises(MalformedError):
            decoded(statuses)
    for key, value in ("changed", 1), ("site", 1), ("sites", {"a": {}}), ("frequency_offset_hz", "1"):
        with pytest.raises(MalformedError):
            decoded({}, **{key: value})


def test_a_lost_blocks_grant_says_so(cell):
    lost = {"stream": "s", "block": 4, "count": 2, "status": "overload"}
    assert grant.Scheduler(cell).grant(lost) == lost


@pytest.mark.parametrize("endpoint", [ANY_PORT, "ipc://taken"])
def test_an_endpoint_in_use_is_refused(endpoint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Publisher(endpoint) as first, pytest.raises(UserError, match="already in use"):
        Publisher(first.endpoint)


@pytest.mark.parametrize("endpoint", ["127.0.0.1:5555", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", ANY_PORT])
def test_an_endpoint_that_cannot_be_reached_is_refused(endpoint):
    with pytest.raises(UserError, match="127"):
        Subscriber(endpoint, b"iq", list)
