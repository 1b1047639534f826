"""Each parser that we wrote, on sound input with a few things changed. `make fuzz` tries 30,000 of each.

A parser may accept or refuse, but only with its own error. What it accepts, its consumers must be able to use.
"""

import contextlib
import copy
import itertools
import json
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emulator.access.loop import Devices
from emulator.air.scene import Scene
from receiver import Cell
from receiver.errors import UserError
from receiver.feedback import decode, encode, grant
from receiver.framing import Framer
from receiver.monitor.history import History
from receiver.monitor.printing import as_text
from receiver.monitor.run import routes
from receiver.monitor.status import Status
from receiver.monitor.summary import Filter, summarise
from receiver.sources import open_source, pmt
from receiver.wire import iq, report
from receiver.wire.envelope import MalformedError, unpack

CELL = Cell({"devices": 30, "length": 8}, antennas=2, max_delay=2, edge_snr_db=0)
IQ = {"v": 1, "stream": "s", "index": 5, "antennas": 2, "format": "ci8", "end": True, "cell": CELL.fingerprint}
REPORT = {
    **{"v": 1, "stream": "s", "block": 17, "count": 1, "status": "ok", "time": "2026-01-05T10:00:00.123456Z"},
    **{"latency_ms": 6.1, "noise_power": 4.07, "saturated": False},
    "detections": [{"device": 3, "delay": 2, "snr_db": -5.8, "score": 41.0}, {"device": 9, "delay": 0.5}],
}
REPORT |= {"sensitivity_db": -9.0, "sites": {"a": "ok"}}
REPORT["interference"] = [{"kind": "tone", "inr_db": 9.0, "frequency_hz": 5.0}]
REPORT["detections"][0] |= {"changed": True, "site": "a", "sites": {"a": {"delay": 2, "snr_db": -5.8}}}
SIGMF = {
    "global": {f"core:{key}": value for key, value in [
        ("datatype", "ci8"), ("num_channels", 2), ("sample_rate", 1e3), ("offset", 0), ("trailing_bytes", 0),
        ("dataset", "r.sigmf-data"), ("sha512", "00"),
    ]},
    "captures": [
        {"core:sample_start": 0, "core:global_index": 0, "core:datetime": "2026-01-05T10:00:00Z"},
        {"core:sample_start": 20, "core:global_index": 50, "core:header_bytes": 4},
    ],
}  # fmt: skip
TAGGED = [path.read_bytes()[:700] for path in sorted(Path(__file__).parent.glob("sources/gnuradio/*.bin"))]

EDGES = [
    *[-1, 0, 1, 2**31, 2**63 - 1, 2**63, 2**64 - 1, 1e-320, 1e299, -1e299, float("nan"), None, True, [], {}, [[1]]],
    *["", "\0", "a" * 300, "..", "/", "0001-01-01T00:00+23:00", "0001-01-01", "9999-12-31T23:59:59"],
]
VALUES = st.recursive(
    st.sampled_from(EDGES)
    | st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=4,
)


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@st.composite
def changed(draw, sound):
    """Some values are replaced or removed."""
    value = copy.deepcopy(sound)
    for _ in range(draw(st.integers(1, 2))):
        holder, key = draw(st.sampled_from(list(places(value))))
        holder[key] = draw(VALUES)
        if draw(st.integers(0, 5)) == 0:
            del holder[key]
    return value


@st.composite
def damaged(draw, sound):
    """Some runs of bytes are replaced."""
    data = draw(sound)
    for _ in range(draw(st.integers(1, 3))):
        at, new = draw(st.integers(0, len(data))), draw(st.binary(max_size=4) | st.just(b"\xff" * 4))
        data = data[:at] + new + data[at + draw(st.sampled_from([len(new), 0, 1, len(data)])) :]
    return data


def as_json(value):
    return json.dumps(value).encode()


def use_iq(header):
    for piece in Framer(CELL).push(iq.decode([b"iq", header, bytes(100)], 2, CELL.fingerprint)):
        msgpack.packb(CELL.first_sample(piece.number))


def use_report(data):
    received, history = report.decode([b"report", data]), History(5)
    status = Status("", CELL, 5)
    for _ in range(2):
        status.add(received, history.add(received))
    for name in "/reports", "/status", "/device":
        json.loads(routes(history, status)[name]({"number": "3"}).body, parse_constant=pytest.fail)
    granted = msgpack.packb({"v": 1} | grant.Scheduler(CELL).grant(received))
    try:
        grant.read([b"grant", granted])
    except MalformedError as error:
        pytest.fail(f"our own grant is refused: {error}")


def use_log(line):
    with tempfile.TemporaryDirectory() as folder:
        log, table, rows = (Path(folder, name) for name in ("log", "table.csv", "rows.csv"))
        log.write_bytes(line)
        summary = summarise([log], Filter(set(), None, None), table, rows)
    assert "\0" not in as_text(summary)
    json.dumps(summary, allow_nan=False)


def use_grant(data):
    received, devices = grant.read([b"grant", data]), Devices(Scene(CELL, 30, 0), "s", lambda _: None)
    devices.wake(17)
    devices.hear(received)


def use_pmt(frame):
    assert not pmt.has_header(frame) or frame.endswith(pmt.split_header(frame)[2])
    pmt.decode(frame[35:])


def use_sigmf(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "r.sigmf-meta").write_bytes(text)
        Path(folder, "r.sigmf-data").write_bytes(bytes(range(204)))
        with contextlib.closing(open_source([f"{folder}/r"], CELL)) as source:
            framer = Framer(CELL)
            while not framer.has_ended:
                for piece in framer.push(chunk) if (chunk := source.read()) else ():
                    assert report.iso_time(piece.arrival.time_ns)
                    msgpack.packb(CELL.first_sample(piece.number))


GRANT = {"v": 1} | grant.Scheduler(CELL).grant(REPORT)
REFUSED = contextlib.suppress(MalformedError, UserError)
each_parser = pytest.mark.parametrize(
    ("use", "sound", "dump"),
    [
        pytest.param(use_iq, IQ, msgpack.packb, id="iq"),
        pytest.param(use_report, REPORT, msgpack.packb, id="report"),
        pytest.param(use_log, REPORT, as_json, id="log"),
        pytest.param(use_grant, GRANT, msgpack.packb, id="grant"),
        pytest.param(use_sigmf, SIGMF, as_json, id="sigmf"),
    ],
)


@each_parser
def test_sound_input_passes_and_every_edge_value_in_every_place_is_used_or_refused(use, sound, dump):
    use(dump(sound))
    for place, edge in itertools.product(range(len(list(places(sound)))), EDGES):
        holder, key = list(places(value := copy.deepcopy(sound)))[place]
        holder[key] = edge
        with REFUSED:
            use(dump(value))


@each_parser
@given(st.data())
def test_spoilt_input_is_used_or_refused(use, sound, dump, data):
    with REFUSED:
        use(data.draw(changed(sound).map(dump) | damaged(st.just(dump(sound)))))


@given(damaged(st.sampled_from(TAGGED)))
def test_a_damaged_pmt(frame):
    with REFUSED:
        use_pmt(frame)


@given(st.sampled_from(["set", "hash"]), st.sampled_from([None, 25]), st.data())
def test_a_grants_damaged_bits(code, pilots, data):
    cell = CELL.replace(grant={"code": code, "pilots": pilots})
    bits = data.draw(damaged(st.just(encode(cell, dict.fromkeys(range(0, 30, 2), 1)).bits)))
    with REFUSED:
        own = decode(cell, bits, 8)
        assert own is None or (0 <= own.pilot < own.pilots and 0 <= own.timing_advance <= 2)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x91" * 2000 + b"\0", "nested"),
        (b"\xdd\0\x70\0\0" * 1000 + bytes(8 * 10**6), "not msgpack"),
        (bytes(8 * 2**20 + 1), "over 8 MiB"),
    ],
    ids=["deep", "hollow", "large"],
)
def test_a_map_beyond_the_limits_is_refused(data, cause):
    with pytest.raises(MalformedError, match=cause):
        unpack([b"report", data])


@pytest.mark.parametrize(
    "keys",
    [
        {"preambles": {"devices": 10**6 + 1, "length": 1}},
        {"preambles": {"devices": 10**6, "length": 101}},
        {"preambles": np.broadcast_to(1j, (10**6, 4000))},
        {"preambles": {"length": 2**17 - 1}},
        {"preambles": {"length": 4095}, "detector": {"method": "bcd"}},
        {"antennas": 65536, "radio": {"samples_per_symbol": 4096}},
        {
            "preambles": {"devices": 10**4, "length": 1000},
            "radio": {"sample_rate": 4, "max_frequency_offset_hz": 1},
        },
    ],
)
def test_a_cell_beyond_the_limits_is_refused_before_anything_is_made(keys):
    with pytest.raises(ValueError, match=r"at most|less than"):
        CELL.replace(**keys)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a = " + "[" * 10**5, "not valid TOML"), ("#" * 2**21, "over 1 MiB")],
    ids=["deep", "large"],
)
def test_a_cell_file_beyond_the_limits_is_refused(tmp_path, text, cause):
    (tmp_path / "cell.toml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        Cell.load(tmp_path / "cell.toml")
