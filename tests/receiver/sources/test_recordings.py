"""Recordings, with the `sigmf` package as an independent writer and validator."""

import json
import os
import subprocess
import tarfile
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf
from scipy.io import savemat
from structlog.testing import capture_logs

from emulator.air.scene import Scene
from receiver.framing import Chunk, Framer
from receiver.sources import Hints
from receiver.wire import iq
from receiver.wire.datatypes import DATATYPES
from receiver.wire.sockets import Publisher
from tests.outside import shared
from tests.processes import ANY_PORT, TIMEOUT_S
from tests.receiver.sources.ramps import chunks_until, ramp, ramp_cell, whole_blocks

CELL = ramp_cell()
SIX = (list(range(6)), [])


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, data, captures=({"sample_start": 0},), **keys):
    Path(f"{name}.sigmf-data").write_bytes(bytes(data))
    core = lambda given: {f"core:{key}": value for key, value in given.items() if value is not None}  # noqa: E731
    whole = core({"datatype": "cf32_le", "num_channels": 4, "version": "1.2.5"} | keys)
    Path(f"{name}.sigmf-meta").write_text(
        json.dumps({"global": whole, "captures": list(map(core, captures)), "annotations": []})
    )


def samples_of(source):
    return np.concatenate([chunk.samples for chunk in chunks_until(source)])


def encode(samples, datatype, bits=None):
    part, values = DATATYPES[datatype], np.ascontiguousarray(samples).view(float)
    if part.kind != "f":
        values = np.round((values + (part.kind == "u")) * 2 ** ((bits or 8 * part.itemsize) - 1))
    return values.astype(part).tobytes()


def reports_of(command):
    return [json.loads(line) for line in command.succeeds().stdout.splitlines()]


def found_in(reports):
    return [[(d["device"], d["delay"]) for d in report.get("detections", [])] for report in reports]


NOISE = np.random.default_rng(0).normal(0, 0.1, (300, 8)).view(complex)


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_datatype_reads_as_the_sigmf_package_reads_it(opened, datatype):
    Path("a.sigmf-data").write_bytes(encode(NOISE, datatype))
    theirs = sigmf.SigMFFile(
        data_file="a.sigmf-data", global_info={"core:datatype": datatype, "core:num_channels": 4}
    )
    theirs.add_capture(0)
    theirs.tofile("a")
    with capture_logs() as events:
        ours = samples_of(opened("a.sigmf-meta", CELL))
    assert np.allclose(ours, theirs.read_samples(), atol=1e-6)
    assert np.allclose(ours, NOISE, atol=0.01)
    assert not events


@pytest.mark.parametrize("name", ["a", "a.sigmf-meta", "a.sigmf-data"])
def test_any_name_of_a_recording_opens_it(opened, name):
    write("a", ramp(0, 300))
    assert whole_blocks(opened(name, CELL), CELL) == SIX


def test_headers_and_a_trailer_are_no_samples(opened):
    captures = [{"sample_start": start, "header_bytes": 32} for start in (0, 130)]
    data = b"h" * 32 + bytes(ramp(0, 130)) + b"h" * 32 + bytes(ramp(130, 300)) + b"t" * 40
    write("a", data, captures, trailing_bytes=40, dataset="a.dat")
    Path("a.sigmf-data").rename("a.dat")
    assert np.array_equal(samples_of(opened("a.dat", CELL)), ramp(0, 300))


@pytest.mark.parametrize("start", [0, 1000])
def test_the_later_part_of_a_split_recording_keeps_its_grid(opened, start):
    write("a", ramp(1000, 1100), [{"sample_start": start}], offset=1000)
    assert whole_blocks(opened("a", CELL), CELL) == ([20, 21], [])


@pytest.mark.parametrize(
    "name", ["all.sigmf-collection", "all.sigmf", "all.sigmf.gz", "all.sigmf.xz", "all.sigmf.zip"]
)
def test_a_collection_alone_or_in_an_archive(opened, name):
    for m in range(4):
        write(f"m{m}", ramp(0, 300)[:, m].copy(), num_channels=None)
    streams = [{"name": "m0", "hash": ""}, *([f"m{m}", ""] for m in (1, 2, 3))]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    places = {
        path: f"{path.stem}/{path}" if path.name[0] == "m" else str(path) for path in sorted(Path().iterdir())
    }
    if not name.endswith("collection"):
        is_zip, mode = name.endswith("zip"), "w:" + name.removeprefix("all.sigmf").lstrip(".")
        with zipfile.ZipFile(name, "w") if is_zip else tarfile.open(name, mode) as archive:
            for path, place in places.items():
                (archive.write if is_zip else archive.add)(path, place)
                path.unlink()
    assert whole_blocks(opened(name, CELL), CELL) == SIX


def test_an_archive_with_a_password_is_refused(opened):
    write("a", ramp(0, 300))
    with zipfile.ZipFile("a.sigmf.zip", "w") as archive:
        for name in "a.sigmf-meta", "a.sigmf-data":
            archive.write(name)
            archive.getinfo(name).flag_bits |= 1
    with pytest.raises(ValueError, match="has a password"):
        opened("a.sigmf.zip", CELL)


def test_a_named_pipe_can_be_left_before_it_has_a_writer(opened):
    os.mkfifo("air.cf32")
    source = opened("air.cf32", CELL)
    assert source.read() is None
    Path("air.cf32").write_bytes(ramp(0, 300).astype("<c8").tobytes())
    assert whole_blocks(source, CELL) == SIX


def test_an_archive_from_the_sigmf_package(opened):
    write("a", ramp(0, 300))
    sigmf.fromfile("a").archive("packed.sigmf")
    assert whole_blocks(opened("packed.sigmf", CELL), CELL) == SIX


def test_gnu_radios_own_recording_has_no_channel_count(opened):
    with capture_logs() as events:
        samples = samples_of(opened(Path(__file__).with_name("gnuradio_sink_m4.sigmf-meta"), CELL))
    assert np.array_equal(samples, ramp(0, 16))
    assert "num_channels" in events[0]["event"]


def test_real_recordings(opened):
    beacon = samples_of(opened(shared("radio/sigmf/V16-beacon-NB-IoT-uplink.sigmf-meta"), ramp_cell(1)))
    assert (len(beacon), (beacon[:3, 0] * 32768).tolist()) == (512_000, [-5 - 1j, -2 + 1j, 1 + 1j])
    assert samples_of(opened(shared("radio/measured/renew_mimo_60_145_try_5.mat"), ramp_cell(8))).shape == (4006, 8)
    with pytest.raises(ValueError, match="ri16_le, which is real-valued"):
        opened(shared("radio/sigmf/sigmf_logo.sigmf-meta"), ramp_cell(2))


def test_a_block_is_dated_by_its_last_sample(opened):
    write(
        "a", ramp(0, 300), [{"datetime": "1970-01-01T00:00:10.500000000Z"}, {"sample_start": 120}], sample_rate=1000
    )
    framer = Framer(CELL)
    times = [block.arrival.time_ns for chunk in chunks_until(opened("a", CELL)) for block in framer.push(chunk)]
    assert times == [(10_549 + 50 * n) * 10**6 for n in range(6)]


@pytest.mark.parametrize("name", ["a.sigmf-data", "a.cf32", "a.npy"])
def test_a_file_cut_short_gives_its_whole_blocks_and_a_warning(opened, name):
    write("a", ramp(0, 300))
    ramp(0, 300).tofile("a.cf32")
    np.save("a.npy", ramp(0, 300))
    Path(name).write_bytes(Path(name).read_bytes()[:-1001])
    with capture_logs() as events:
        assert whole_blocks(opened(name, CELL), CELL) == ([0, 1, 2, 3, 4], [5])
    assert "cut short" in events[0]["event"]


def test_a_file_for_each_antenna_ends_with_the_shortest(opened):
    for m in range(4):
        ramp(0, 300 + 50 * m)[:, m].tofile(f"m{m}.cfile")
    with capture_logs() as events:
        assert whole_blocks(opened("m*.cfile", CELL), CELL) == SIX
    assert "differ in length" in events[0]["event"]
    with pytest.raises(ValueError, match="3 files hold 3 antennas"):
        opened("m[012].cfile", CELL)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"num_channels": 8}, "holds 8 antennas"),
        ({"num_channels": 0}, "num_channels"),
        ({"num_channels": None, "num_channel": 2}, "did you mean core:num_channels"),
        ({"datatype": None}, "core:datatype is missing"),
        ({"datatype": "cf16_le"}, "not a datatype"),
        ({"datatype": "rf32_le"}, "real-valued"),
        ({"datatype": "cf32_be"}, "cannot be of the datatype"),
        ({"datatype": "ci16_le"}, "cannot be of the datatype"),
        ({"sample_rate": 2e6}, "2000000.*1000000"),
        ({"metadata_only": True}, "no samples"),
        ({"dataset": "gone.dat"}, "gone.dat is missing"),
        ({"trailing_bytes": 10**9}, "more than the data's"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 3}]}, "sort them"),
        ({"captures": [{"global_index": 50}, {"sample_start": 9, "global_index": 3}]}, "goes back"),
        (
            {"extensions": [{"name": "packing", "version": "1", "optional": False}]},
            "requires the extension 'packing'",
        ),
    ],
)
def test_metadata_that_cannot_be_true_is_refused(opened, keys, cause):
    write("a", encode(NOISE, "cf32_le"), **keys)
    with pytest.raises(ValueError, match=cause):
        samples_of(opened("a", ramp_cell(radio={"sample_rate": 1e6})))


@pytest.mark.parametrize(("stored", "named"), [("ci16_le", "cf32"), ("cu8", "sc8"), ("ci16_be", "sc16")])
def test_raw_bytes_under_the_wrong_name_are_refused_until_told(opened, stored, named):
    Path(f"a.{named}").write_bytes(encode(np.vstack([NOISE, NOISE]), stored))
    with pytest.raises(ValueError, match="--format"):
        samples_of(opened(f"a.{named}", CELL))
    assert np.allclose(samples_of(opened(f"a.{named}", CELL, Hints(stored)))[:300], NOISE, atol=0.01)


@pytest.mark.parametrize(
    "array", [ramp(0, 300).T, np.asfortranarray(ramp(0, 300)), ramp(0, 300).reshape(6, 50, 4).transpose(1, 2, 0)]
)
@pytest.mark.parametrize("name", ["a.npy", "a.mat", "v73.mat"])
def test_an_arrays_orientation_is_told_from_its_shape(opened, array, name):
    np.save("a.npy", array)
    savemat("a.mat", {"y": array}, do_compression=True)
    with h5py.File("v73.mat", "w", userblock_size=512) as file:
        file["y"] = np.ascontiguousarray(array.T).view([("real", "<f4"), ("imag", "<f4")])
    assert whole_blocks(opened(name, CELL), CELL) == SIX


def test_what_an_array_does_not_tell_is_asked_for(opened):
    square = ramp_cell(50)
    savemat("a.mat", {"y": ramp(0, 50, 50).T, "other": ramp(0, 9)})
    np.save("real.npy", np.ones((300, 50)))
    ramp(0, 50, 50).tofile("a.cf32")
    for name, hints, cause in [
        ("a.mat", Hints(), "y, other: name one with --variable"),
        ("a.mat", Hints(variable="y"), "--antenna-axis"),
        ("real.npy", Hints(), "real-valued"),
        ("real.npy", Hints(variable="y"), "--variable does not apply"),
        ("a.cf32", Hints(antenna_axis=0), "--antenna-axis does not apply"),
    ]:
        with pytest.raises(ValueError, match=cause):
            samples_of(opened(name, square, hints))
    assert whole_blocks(opened("a.mat", square, Hints(None, 0, "y")), square) == ([0], [])


def test_a_huge_recording_starts_at_once_in_flat_memory(opened):
    write("a", ramp(0, 300), sha512="0")
    with Path("a.sigmf-data").open("ab") as file:
        file.truncate(20 * 2**30)  # sparse
    tracemalloc.start()
    assert sum(len(chunk.samples) for chunk in chunks_until(opened("a", CELL), 2**21)) == 2**21  # 64 MiB
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2**20


def test_one_scene_gives_the_same_detections_in_any_units_and_from_stdin(start, cell, cell_file):
    cell_file.write_text(cell_file.read_text().replace("noise_power", "# noise_power"))
    blocks, truths = zip(*map(Scene(cell, 4, 0).draw, range(20)), strict=True)
    samples = np.concatenate(blocks) / 100
    write("float", encode(samples * 32768, "cf32_le"), num_channels=32)
    write("bits24", encode(samples, "ci32_le", bits=24), [{}], datatype="ci32_le", num_channels=32)
    Path("short.sc16").write_bytes(encode(samples, "ci16_le"))
    commands = [start("covrx", "detect", name, "--cell", cell_file) for name in ("float", "bits24")]
    with subprocess.Popen(["cat", "short.sc16"], stdout=subprocess.PIPE) as pipe:
        commands.append(
            start("covrx", "run", "--source", "-", "--format", "sc16", "--cell", cell_file, stdin=pipe.stdout)
        )
        for command in commands:
            assert found_in(reports_of(command)) == [list(zip(t.devices, t.delays, strict=True)) for t in truths]


@pytest.mark.parametrize("capture", ["scene", "scene.npy"])
def test_annotations_of_the_truth_and_of_detections_agree(start, cell_file, capture):
    cell_file.write_text(cell_file.read_text().replace("offset = 0", "offset = 7\nperiod = 40"))
    start("covsim", "record", "scene", "--cell", cell_file, "--blocks", 5, "--active", 3).succeeds()
    recorded = sigmf.fromfile("scene")
    np.save("scene.npy", recorded.read_samples())
    assert len(reports_of(start("covrx", "detect", capture, "--cell", cell_file, "--annotate", "out"))) == 5
    annotated = sigmf.fromfile("out")

    def marks(file, generator):
        file.validate()
        notes = [note for note in file.get_annotations() if note["core:generator"] == generator]
        return sorted((note["core:sample_start"], note["core:label"]) for note in notes)

    assert len(marks(recorded, "covsim")) == 15
    assert marks(annotated, "covrx") == marks(recorded, "covsim")
    assert np.array_equal(annotated.read_samples(), recorded.read_samples())
    assert "exists" in start("covsim", "record", "scene").refusal()


def test_a_recorded_stream_replays_with_its_gap(start, cell, cell_file):
    """The second stream was heard with a memory of the first, which its replay lacks."""
    cell_file.write_text(cell_file.read_text().replace("noise_power", "# noise_power"))
    samples = np.concatenate([Scene(cell, 4, 0).draw(n)[0] for n in range(50)])
    with Publisher(ANY_PORT) as sender:
        options = ("--source", sender.endpoint, "--record", "saved", "--max-wait", 60, "--follow")
        receiver = start("covrx", "run", "--cell", cell_file, *options)
        assert sender.has_subscriber(iq.TOPIC, TIMEOUT_S)
        for index in [*range(20, 400, 20), 380, *range(500, 1300, 20)]:
            sender.send(iq.encode(Chunk("s", index, samples[index : index + 20]), cell.fingerprint))
        sender.send(iq.encode(Chunk("next", 0, samples[:26]), cell.fingerprint))
        receiver.says("recording a new stream")
    receiver.process.terminate()
    live = reports_of(receiver)
    sigmf.fromfile("saved").validate()
    replayed = [
        r for name in ("saved", "saved-2") for r in reports_of(start("covrx", "detect", name, "--cell", cell_file))
    ]
    for key in ("block", "count", "status", "noise_power", "detections"):
        assert [report.get(key) for report in replayed[:-1]] == [report.get(key) for report in live[:-1]]
    again, first = ([(each["device"], each["delay"]) for each in log[-1]["detections"]] for log in (replayed, live))
    assert (again, len(first)) == (first, 4)
    assert [(r["block"], r["count"]) for r in live if r["status"] != "ok"] == [(0, 1), (15, 5)]
