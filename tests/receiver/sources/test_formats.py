"""The files that recording programs write, other than plain SigMF, and SigMF as they really write it."""

import gzip
import json
import struct
import subprocess
import time
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf
from scipy.io import savemat, wavfile
from structlog.testing import capture_logs

from receiver.service.recording.annotator import Annotator
from receiver.sources import Hints
from receiver.wire.datatypes import DATATYPES
from tests.outside import SYSTEM_PYTHON, system_module
from tests.receiver.sources.ramps import chunks_until, ramp, ramp_cell, whole_blocks
from tests.receiver.sources.test_recordings import CELL, NOISE, SIX, encode, samples_of, write

TIMED, SINGLE = ramp_cell(radio={"sample_rate": 1000}), ramp_cell(1, radio={"sample_rate": 1000})
GAPPED = np.delete(ramp(0, 300), slice(130, 175), 0)
AROUND_THE_GAP = ([0, 1, 4, 5], [2, 3])
START_S = 1_767_607_200  # 2026-01-05T10:00:00Z


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def start_s(source):
    chunk = next(chunks_until(source))
    return chunk.arrival.earlier(len(chunk.samples) - 1).time_ns / 1e9


def riff(name, body):
    return struct.pack("<4sI", name, len(body)) + body + b"\0" * (len(body) % 2)


def wav(data, size=None, bits=16, kind=b"RIFF", before=b"", after=b"", extensible=False, held=None):
    """Of one antenna."""
    layout = struct.pack(
        "<HHIIHH", 0xFFFE if extensible else 1, 2, 1000, 250 * (held or bits), (held or bits) // 4, bits
    )
    layout += struct.pack("<HHIH14x", 22, bits, 3, 1) * extensible
    head = kind + b"\xff\xff\xff\xffWAVE" + before + riff(b"fmt ", layout)
    return head + struct.pack("<4sI", b"data", len(data) if size is None else size) + data + after


@pytest.mark.parametrize("datatype", ["cu8", "ci16_le", "ci32_le", "cf32_le", "cf64_le"])
def test_wav_files_with_every_antenna_or_one_each(opened, datatype):
    channels = np.frombuffer(encode(NOISE, datatype), DATATYPES[datatype]).reshape(-1, 8)
    wavfile.write("all.wav", 1000, channels)
    for m in range(4):
        wavfile.write(f"rx{m}.WAV", 1000, channels[:, 2 * m : 2 * m + 2])
    for name in "all.wav", "rx*.WAV":
        assert np.allclose(samples_of(opened(name, TIMED)), NOISE, atol=0.01)


SHORTS = encode(NOISE[:, :1], "ci16_le")
PACKED = np.frombuffer(encode(NOISE[:, :1], "ci32_le"), "u1").reshape(-1, 4)[:, 1:].tobytes()
DS64 = riff(b"ds64", struct.pack("<QQQI", 0, len(SHORTS), 300, 0))
SDRIQ = struct.pack("<IQQII", 1000, 868_000_000, START_S * 1000, 24, 0)
SDRIQ += struct.pack("<I", zlib.crc32(SDRIQ)) + encode(NOISE[:, :1], "ci32_le", bits=24)
HEADED = {
    "rf64": wav(SHORTS, 2**32 - 1, kind=b"RF64", before=DS64, after=riff(b"LIST", b"comment")),
    "other chunks": wav(SHORTS, before=riff(b"JUNK", b"odd"), after=riff(b"id3 ", bytes(40))),
    "a killed recorder": wav(SHORTS, 0),
    "a streaming recorder": wav(SHORTS, 2**32 - 1),
    "24 bits": wav(PACKED, bits=24, extensible=True),
    "12 bits in 16": wav(SHORTS, bits=12, held=16),
    "20 bits in 24": wav(PACKED, bits=20, held=24),
    "24 bits in 32": wav(encode(NOISE[:, :1], "ci32_le"), bits=24, held=32),
    "sdriq": SDRIQ,
}


@pytest.mark.parametrize("kind", HEADED)
def test_a_header_is_no_samples_whatever_the_name_or_the_format_given(opened, kind):
    Path("a.cf32").write_bytes(HEADED[kind])
    for hints in Hints(), Hints("cf32_le"):
        assert np.allclose(samples_of(opened("a.cf32", SINGLE, hints)), NOISE[:, :1], atol=1e-4)


def test_a_header_dates_its_samples(opened):
    Path("a.sdriq").write_bytes(SDRIQ)
    Path("a.wav").write_bytes(wav(SHORTS, before=riff(b"auxi", struct.pack("<8H", 2026, 1, 1, 5, 10, 0, 0, 0))))
    assert start_s(opened("a.sdriq", SINGLE)) == start_s(opened("a.wav", SINGLE)) == START_S


@pytest.fixture
def in_delhi(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "IST-5:30")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("name", "hour", "minute", "warnings"),
    [("rec_2026-01-05T09_59_59_870.wav", 2, 0, 0), ("renamed.wav", 15, 30, 1)],
)
def test_sdrangel_dates_a_wav_file_in_local_time(opened, in_delhi, name, hour, minute, warnings):
    auxi = struct.pack("<8H16xII124x", 2026, 1, 1, 5, hour, minute, 0, 0, 868_000_000, 1000)
    Path(name).write_bytes(wav(SHORTS, before=riff(b"auxi", auxi)))
    with capture_logs() as events:
        assert start_s(opened(name, SINGLE)) == START_S
    assert len(events) == warnings


def test_a_wrong_rate_in_a_header_is_refused_until_overruled(opened):
    Path("a.wav").write_bytes(wav(SHORTS))
    cell = ramp_cell(1, radio={"sample_rate": 2e6})
    with pytest.raises(ValueError, match="--sample-rate"):
        opened("a.wav", cell)
    assert len(samples_of(opened("a.wav", cell, Hints(sample_rate=2e6)))) == 300


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.cf32", gzip.compress(SHORTS), "gzip header"),
        ("a.wav", wav(SHORTS)[:30], "damaged or cut short"),
        ("a.wav", wav(SHORTS).replace(b"\x01\0\x02\0", b"\x01\0\x01\0", 1), "real-valued"),
        ("a.sdriq", SHORTS, "SDRangel header"),
        ("a.sigmf-data", wav(SHORTS), "WAV header"),
    ],
    ids=range(5),
)
def test_a_header_that_cannot_be_read_is_refused(opened, name, data, cause):
    write("a", b"", num_channels=1) if "sigmf" in name else None
    Path(name).write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        samples_of(opened(name, SINGLE))


def kraken_frame(number, kind=0, is_aligned=True):
    head, samples = bytearray(1024), ramp(60 * number, 60 * number + 60)
    struct.pack_into("<II16sII", head, 0, 0x2BF7B95A, kind, b"kraken5", 0, 4)
    struct.pack_into(
        "<QQQI4xQII", head, 40, 868_000_000, 2_400_000, 1000, 60, START_S * 1000 + 60 * (number + 1), 0, number
    )
    struct.pack_into("<I", head, 100, 32)
    struct.pack_into("<I", head, 236, is_aligned)
    return bytes(head) + samples.T.tobytes()


@pytest.mark.parametrize("padding", [0, 2**18, 2**19 + 3])
def test_kraken_frames_in_one_file_or_many_with_one_missing(opened, padding):
    frames = [kraken_frame(0, kind=3), *map(kraken_frame, (0, 1, 3, 4))]  # the first is for calibration
    frames = [frame + bytes(padding) for frame in frames]
    Path("all.iqf").write_bytes(b"".join(frames))
    for name, frame in zip("cebad", frames, strict=True):
        Path(f"frame_{name}.iqf").write_bytes(frame)
    for name in "all.iqf", "frame_*.iqf":
        with capture_logs() as events:
            assert whole_blocks(opened(name, TIMED), TIMED) == AROUND_THE_GAP
        assert not events
    assert start_s(opened("all.iqf", TIMED)) == START_S


@pytest.mark.parametrize(("unaligned", "invalid"), [([0, 3], [0, 3]), (range(5), [])])
def test_kraken_frames_whose_antennas_are_not_aligned(opened, unaligned, invalid):
    Path("all.iqf").write_bytes(b"".join(kraken_frame(n, is_aligned=n not in unaligned) for n in range(5)))
    with capture_logs() as events:
        samples = samples_of(opened("all.iqf", TIMED))
    assert np.flatnonzero(np.isnan(samples).reshape(5, -1).any(axis=1)).tolist() == invalid
    assert [event["frames"] for event in events] == [len(unaligned)]


def test_gnu_radios_file_meta_sink_with_a_gap(opened):
    system_module("gnuradio", "gnuradio")
    GAPPED.tofile("ramp.cf32")
    subprocess.run([SYSTEM_PYTHON, Path(__file__).with_name("meta_sink.py")], check=True)
    for name in "attached.dat", "detached.dat", "detached.dat.hdr", "detached.*":
        with capture_logs() as events:
            assert whole_blocks(opened(name, TIMED), TIMED) == AROUND_THE_GAP
        assert not events
        assert start_s(opened(name, TIMED)) == START_S
    with capture_logs() as events:
        assert whole_blocks(opened("attached.dat", CELL), CELL) == AROUND_THE_GAP
    assert ["by rx_rate alone" in event["event"] for event in events] == [True]


def test_one_antenna_after_another(opened):
    ramp(0, 300).T.copy().tofile("a.fc32")
    assert whole_blocks(opened("a.fc32", CELL, Hints(layout="sequential")), CELL) == SIX
    Path("a.fc32").write_bytes(Path("a.fc32").read_bytes()[:-8])
    with pytest.raises(ValueError, match="does not divide"):
        opened("a.fc32", CELL, Hints(layout="sequential"))


def test_swapped_and_skewed_antennas_are_mended_across_pieces_and_gaps(opened):
    late = np.column_stack([ramp(skew, 20_000 + skew)[:, m] for m, skew in enumerate((0, 70, 3, 0))])
    captures = [{"sample_start": 0}, {"sample_start": 10_000, "global_index": 10_100}]
    write("a", (1j * np.delete(late, slice(10_000, 10_100), 0).conj()).astype("<c8"), captures)
    whole, lost = whole_blocks(opened("a", CELL, Hints(swap_iq=True, skew=(0, 70, 3, 0))), CELL)
    assert (len(whole), lost) == (394, [1, 200, 201, 202, 203])


def test_files_whose_dates_differ_give_the_skew(opened):
    for m in range(4):
        write(f"m{m}", ramp(0, 300, 1), [{"datetime": f"2026-01-05T10:00:00.00{m // 2 * 7}Z"}], num_channels=1)
    with capture_logs() as events:
        opened("m?.sigmf-meta", TIMED)
    assert events[0]["skew"] == "0,0,7,7"


def in_cells(*values):
    cells = np.empty(len(values), object)
    cells[:] = values
    return cells


@pytest.mark.parametrize(
    ("stored", "variable"),
    [
        ({"capture": {"iq": ramp(0, 300), "fs": 1e3, "note": "roof"}}, None),
        ({"a": {"b": {"iq": ramp(0, 300).T}, "pilots": ramp(0, 9)}}, "a.b.iq"),
        ({"runs": in_cells(ramp(5, 50), ramp(0, 300))}, "runs{2}"),
        ({"rx": in_cells(*ramp(0, 300).T)}, None),
        ({"rx": {"I": ramp(0, 300).real, "Q": ramp(0, 300).imag, "fs": 1e3}}, None),
        ({"y_re": ramp(0, 300).real, "y_im": ramp(0, 300).imag, "i": 3, "q": 4}, None),
    ],
)
def test_iq_inside_matlabs_structs_and_cells(opened, stored, variable):
    savemat("a.mat", stored)
    assert whole_blocks(opened("a.mat", CELL, Hints(variable=variable)), CELL) == SIX
    if variable:
        with pytest.raises(ValueError, match="name one with --variable") as caught:
            opened("a.mat", CELL)
        assert variable in str(caught.value)


def test_iq_inside_a_struct_and_a_cell_of_version_7_3(opened):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["#refs#/a"] = ramp(0, 300).T.copy().view([("real", "<f4"), ("imag", "<f4")])
        file["capture/fs"] = [[1e3]]
        cells = file.create_dataset("capture/runs", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        cells.attrs["MATLAB_class"] = "cell"
    for variable in None, "capture", "capture.runs{1}":
        assert whole_blocks(opened("a.mat", CELL, Hints(variable=variable)), CELL) == SIX


def test_i_and_q_apart_in_version_7_3(opened):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["rx/I"], file["rx/Q"] = ramp(0, 300).real.T, ramp(0, 300).imag.T
    assert whole_blocks(opened("a.mat", CELL), CELL) == SIX


LONG = np.random.default_rng(1).normal(0, 0.1, (2000, 8)).view(complex)
GOOD = {
    "zeros first": np.vstack([0 * LONG, LONG]),
    "a constant first": np.vstack([0 * LONG + 0.5, LONG]),
    "hard clipping": np.clip(30 * LONG.view(float), -0.99, 0.99).view(complex),
    "a carrier": 0.9 * np.exp(0.3j * np.arange(2000))[:, None] + LONG / 20,
    "a faint signal": LONG / 10,
    "a large DC offset": LONG / 3 + 0.7,
}


@pytest.mark.parametrize("kind", GOOD)
def test_the_guess_at_a_datatype_refuses_no_good_file(opened, kind):
    for datatype in DATATYPES:
        Path(f"a.{datatype}").write_bytes(encode(GOOD[kind], datatype))
        assert np.allclose(samples_of(opened(f"a.{datatype}", CELL)), GOOD[kind], atol=0.01)


def test_the_user_can_overrule_the_guess(opened):
    Path("b.sc16").write_bytes(encode(LONG, "ci8"))
    with pytest.raises(ValueError, match="--format ci16_le overrules"):
        samples_of(opened("b.sc16", CELL))
    with capture_logs() as events:
        assert len(samples_of(opened("b.sc16", CELL, Hints("ci16_le")))) == 1000
    assert "do not look like" in events[0]["event"]


@pytest.mark.parametrize("datatype", ["ci8", "ci16_le", "ci32_le"])
def test_digital_rfs_padding_is_not_taken_for_signal(opened, datatype):
    Path(f"a.{datatype}").write_bytes(encode(np.vstack([np.full((50_000, 4), -1 - 1j), LONG]), datatype))
    samples = samples_of(opened(f"a.{datatype}", CELL))
    assert np.isnan(samples[:50_000]).all()
    assert np.allclose(samples[50_000:], LONG, atol=0.01)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2026-01-05T10:00:00.000000Z", "2026-01-05T10:00:00.175000Z"),
        ("2026-01-05T10:00:000Z", "2026-01-05T10:00:001.75e-01Z"),  # as gr-sigmf writes them
        ("2026-01-05T11:00:00.0000+01:00", "2026-01-05 10:00:00,1750"),
        ("2016-12-31T23:59:59.900000Z", "2016-12-31T23:59:60.075000Z"),
    ],
)
def test_dates_show_a_gap(opened, first, second):
    write("a", GAPPED, [{"datetime": first}, {"sample_start": 130, "datetime": second}], sample_rate=1000)
    assert whole_blocks(opened("a", CELL), CELL) == AROUND_THE_GAP


@pytest.mark.parametrize(
    ("second", "warning"),
    [
        ("2026-01-05T10:00:00.130Z", None),
        ("2026-01-05T10:00:00.000Z", "stand still"),
        ("2026-01-05T09:00:00.130Z", "in the past"),
        ("2096-01-05T10:00:00.130Z", "leaps"),
        ("yesterday", "ignored a core:datetime"),
        (17, "ignored a core:datetime"),
    ],
)
def test_other_dates_leave_the_samples_on_their_grid(opened, second, warning):
    captures = [{"datetime": "2026-01-05T10:00:00.000Z"}, {"sample_start": 130, "datetime": second}]
    write("a", ramp(0, 300), captures, sample_rate=1000)
    with capture_logs() as events:
        assert whole_blocks(opened("a", CELL), CELL) == SIX
    assert [warning in event["event"] for event in events] == [True] * bool(warning)


def annotated(recording, cell, antenna=None):
    """The metadata, after one detection in block 1."""
    annotator = Annotator(Path("out"), recording, cell, antenna)
    for chunk in chunks_until(recording) if annotator.recorder else ():
        annotator.recorder.write(chunk)
    annotator.add({"index": 50, "detections": [{"device": 1, "delay": 2, "snr_db": 3.0}]})
    annotator.finish()
    if annotator.recorder:
        annotator.recorder.close()
    return json.loads(Path("out.sigmf-meta").read_text())


def test_a_dataset_with_a_header_is_read_from_metadata_only_and_keeps_its_own_ending(opened):
    write("a", b"h" * 32 + bytes(ramp(0, 300)), [{"header_bytes": 32}], dataset="a.dat", metadata_only=True)
    Path("a.sigmf-data").rename("a.dat")
    assert annotated(opened("a", CELL), CELL)["global"]["core:dataset"] == "out.dat"
    assert not Path("out.sigmf-data").exists()
    assert whole_blocks(opened("out", CELL), CELL) == SIX


def test_annotations_have_frequency_edges_and_can_be_of_one_antenna(opened):
    ramp(0, 300).tofile("a.cf32")
    (note,) = annotated(opened("a.cf32", TIMED), TIMED, antenna=2)["annotations"]
    assert [note[f"core:{key}"] for key in ("sample_start", "freq_lower_edge", "freq_upper_edge")] == [
        52,
        -500,
        500,
    ]
    copy = sigmf.fromfile("out")
    copy.validate()
    assert np.array_equal(copy.read_samples(), ramp(0, 300)[:, 2])
