"""Messages captured from GNU Radio 3.10, and real flowgraphs."""

import contextlib
import json
import re
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from receiver.sources import pmt
from receiver.wire.envelope import MalformedError
from tests.outside import SYSTEM_PYTHON, system_module
from tests.processes import ANY_PORT, TIMEOUT_S
from tests.receiver.sources.ramps import chunks_until, ramp, ramp_cell, whole_blocks

HERE = Path(__file__).parent
CAPTURED = json.loads((HERE / "gnuradio/expected.json").read_text())
EXAMPLES = {
    k: bytes.fromhex(v["hex"]) for k, v in json.loads((HERE / "gnuradio/pmt_examples.json").read_text()).items()
}


def frames_of(name):
    return [
        [(HERE / "gnuradio" / frame).read_bytes() for frame in each["frames"]]
        for each in CAPTURED[name]["messages"]
    ]


def tagged(offset, data):
    return [struct.pack("<HBQQ", 0x5FF0, 1, offset, 0) + data]


def test_each_kind_of_pmt_decodes():
    values = {name: pmt.decode(data) for name, data in EXAMPLES.items()}
    assert [values[name] for name in ("true", "false", "nil", "sym")] == [True, False, None, "hi"]
    assert [values[name] for name in ("i32", "i64", "u64", "dbl", "cplx")] == [-2, 2**40, 7, 1.5, 1 - 2j]
    assert [values[name] for name in ("pair", "tup", "vec")] == [(1, 0.5), (3, 0.5), (9, 9)]
    assert dict(values["dic"]) == {"a": 1, "b": 2.5}
    vectors = [values[name].tolist() for name in ("u8v", "s16v", "f32v", "f64v", "c32v", "c64v")]
    assert vectors == [[1, 2, 3], [1, -2], [1, -2], [1, -2], [1 + 2j, -3j], [1 + 2j]]


@given(
    st.lists(st.sampled_from([*EXAMPLES.values(), b"\7" * 2000, b"\x08\xff\xff\xff\xff"]) | st.binary(max_size=4))
)
def test_no_bytes_break_the_pmt_reader(parts):
    data = b"".join(parts)
    with contextlib.suppress(MalformedError):
        assert data.endswith(pmt.split_header(struct.pack("<HBQQ", 0x5FF0, 1, 0, 1) + bytes(8) + data)[2])


@pytest.mark.parametrize(
    "name", [name for name in CAPTURED if "messages" in CAPTURED[name] and "retag" not in name]
)
def test_captured_messages_give_their_samples(sink, name):
    given = CAPTURED[name]
    source, send = sink(ramp_cell(given["antennas"]), pull=given["socket"] == "push")
    for frames in frames_of(name):
        send(frames)
    items = sum(message["n_items"] for message in given["messages"]) * given["vlen"] // given["antennas"]
    chunks = list(chunks_until(source, items + 37 * ("overflow" in name)))
    assert sum(len(chunk.samples) for chunk in chunks) == items
    for chunk in chunks:
        assert np.array_equal(chunk.samples, ramp(chunk.index, chunk.stop, given["antennas"]))


def test_a_timestamp_inside_a_message_splits_it(sink):
    source, send = sink(ramp_cell(2), pull=True)
    for frames in frames_of("push_overflow_retag_m2"):
        send(frames)
    chunks = list(chunks_until(source, 124))
    assert [(chunk.index, chunk.stop) for chunk in chunks] == [(0, 10), (10, 13), (113, 120), (120, 124)]


def test_on_the_clock_indices_are_the_radios_ticks(sink):
    source, send = sink(ramp_cell(4), "key=iq&grid=clock")
    send(frames_of("pub_key_tags_m4")[0])
    assert next(chunks_until(source)).index == 1_700_000_000_250_000


@pytest.mark.parametrize(
    ("frames", "settings", "rate", "cause"),
    [
        (frames_of("pub_notags_m4")[0], "tags=on", None, "tags=on, but the sink's Pass Tags is No"),
        (frames_of("pub_tags_none_m4")[0], "tags=off", None, "tags=off, but the sink's Pass Tags is Yes"),
        ([b"\7\6" + EXAMPLES["c32v"]], "", None, "Message Sink: use a ZMQ PUB Sink"),
        (frames_of("pub_key_tags_m4")[0], "", 15e3, "1000000.*15000"),
    ],
)
def test_a_mismatch_names_its_setting(sink, frames, settings, rate, cause):
    source, send = sink(ramp_cell(radio={"sample_rate": rate}), settings)
    send(frames)
    with pytest.raises(ValueError, match=cause):
        next(chunks_until(source))


def test_odd_pieces_of_bytes_give_what_their_file_gives(sink, opened, tmp_path):
    data = np.random.default_rng(0).normal(128, 20, 8 * 500).astype("u1").tobytes()
    (tmp_path / "a.cu8").write_bytes(data)
    source, send = sink(ramp_cell(), "format=cu8")
    for start in range(0, len(data), 37):
        send([data[start : start + 37]])
    with capture_logs() as events:
        live = np.concatenate([chunk.samples for chunk in chunks_until(source, 500)])
    assert np.array_equal(live, opened(tmp_path / "a.cu8", ramp_cell()).read().samples)
    assert ["cannot be seen" in event["event"] for event in events] == [True]


def test_a_late_join_and_a_drop_inside_a_sample_keep_the_antennas_apart(sink):
    source, send = sink(ramp_cell(3))
    values = ramp(0, 300, 3).ravel()
    for start in [*range(100, 400, 10), *range(410, 900, 10)]:
        send(tagged(start, values[start : start + 10].tobytes()))
    assert whole_blocks(source, ramp_cell(3), 300) == ([1, 3, 4, 5], [0, 2])


@pytest.fixture
def flowgraph(tmp_path):
    system_module("gnuradio.zeromq", "gnuradio")
    ramp(0, 1000).tofile(tmp_path / "ramp.cf32")

    @contextlib.contextmanager
    def flowgraph(kind, tags, key, vlen, endpoint=ANY_PORT):
        command = [
            SYSTEM_PYTHON,
            "-I",
            HERE / "flowgraph.py",
            tmp_path / "ramp.cf32",
            "4",
            kind,
            tags,
            key,
            vlen,
            endpoint,
        ]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

            def go(source, connections=1):
                for _ in range(TIMEOUT_S * 10):
                    if source._subscriber.connections() >= connections:
                        break
                    source.read()
                assert source.read() is None  # 0.1 s, for the subscription to follow the handshake
                print(file=process.stdin, flush=True)

            try:
                yield process.stdout.readline().strip(), go
            finally:
                process.kill()

    return flowgraph


@pytest.mark.parametrize("tags", ["on", "off"])
@pytest.mark.parametrize(("kind", "key", "vlen"), [("pub", "", "4"), ("pub", "iq", "4"), ("push", "", "1")])
def test_a_real_flowgraph_and_its_restart(flowgraph, opened, kind, tags, key, vlen):
    with flowgraph(kind, tags, key, vlen) as (endpoint, go):
        source = opened(f"gnuradio+{endpoint}?socket={'sub' if kind == 'pub' else 'pull'}&key={key}", ramp_cell())
        go(source)
        first = list(chunks_until(source, 1000))
    with flowgraph(kind, tags, key, vlen, endpoint) as (_, go):
        go(source, connections=2)
        second = list(chunks_until(source, 1000))
    for chunks in (first, second):
        assert np.array_equal(np.concatenate([chunk.samples for chunk in chunks]), ramp(0, 1000))
        assert chunks[0].index == 0
    assert len({chunk.stream for chunk in first}) == 1
    assert len({chunk.stream for chunk in first + second}) == 2


@pytest.mark.long
def test_the_companion_flowgraph_compiles(tmp_path):
    system_module("gnuradio.zeromq", "gnuradio")
    command = [SYSTEM_PYTHON, "/usr/bin/grcc", "-o", tmp_path, HERE.parents[2] / "deploy/usrp_to_covrx.grc"]
    subprocess.run(command, check=True, env={"HOME": str(tmp_path), "PATH": "/usr/bin"})
    program = (tmp_path / "usrp_to_covrx.py").read_text()
    assert "zeromq.pub_sink(gr.sizeof_gr_complex, antennas, endpoint, 100, True" in program
    assert "set_time_unknown_pps" in program
    assert re.findall(r'set_antenna\("(\w+)"', program) == ["RX1", "RX2", "RX1", "RX2"]
