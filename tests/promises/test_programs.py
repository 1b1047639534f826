"""A program or a script that was written against the release keeps working."""

import json

import msgpack
import numpy as np
import pytest

import receiver
from receiver.feedback import Assignment, Grant, encode, grant
from receiver.wire import iq, report
from receiver.wire.envelope import pack
from tests.processes import eventually, get
from tests.promises import surface

pytestmark = pytest.mark.usefixtures("release")


@pytest.fixture
def block():
    return np.fromfile("scene.sigmf-data", "<c8").reshape(-1, 26, 8)[0]


def test_every_command_and_flag_is_still_there(facts):
    today = surface.commands()
    for name, old in facts["commands"].items():
        assert set(old["flags"]) <= set(today[name]["flags"]), name
        assert set(today[name]["required"]) <= set(old["required"]), name
        assert today[name]["arguments"] >= old["arguments"], name


def test_every_call_takes_the_same_arguments(facts):
    today = surface.calls()
    for name, old in facts["calls"].items():
        assert today[name]["positional"][: len(old["positional"])] == old["positional"], name
        assert set(old["all"]) <= set(today[name]["all"]), name


def test_a_cell_is_made_from_keywords():
    array = np.load("qpsk.npy")
    cell = receiver.Cell(preambles=array, antennas=16, max_delay=4, edge_snr_db=-6.1, levels_db=np.zeros(30))
    wider = cell.replace(antennas=64, detector={"method": "bayes"})
    assert (cell.antennas, wider.antennas, wider.block_length, wider.fingerprint) == (16, 64, 28, cell.fingerprint)
    assert isinstance(granted := encode(cell, {3: 2}), Grant)
    assert granted.assignments == {3: Assignment(pilot=0, pilots=1, granted=1, timing_advance=2)}
    with pytest.raises(ValueError, match="antennas"):
        cell.replace(antennas=0)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "bayes"}, {"method": "bcd", "threshold": 0.12}, {"method": "cde"}, {"false_alarm": 1e-4}],
)
def test_a_detector_gives_every_attribute(options, block, logged):
    cell = receiver.Cell.load("small.toml")
    detector = receiver.Detector(cell, **options)
    devices, delays = ([each[key] for each in logged[0]["detections"]] for key in ("device", "delay"))
    covariance = block @ block.conj().T / cell.antennas
    for found in detector.detect(block), detector.detect_covariance(covariance, noise_power=0.1):
        assert isinstance(found, receiver.Detections)
        assert (found.devices.tolist(), found.delays.tolist()) == (devices, delays)
        assert found.snr_db.shape == found.scores.shape == (len(devices),)
        assert (found.probabilities is not None) == (options.get("method") == "bayes")
        assert found.frequency_offsets_hz is None
        assert found.gamma.shape == (30, 3)
        assert found.gamma[devices].argmax(axis=1).tolist() == delays
        assert (found.noise_power, found.saturated, found.foreign) == (0.1, False, False)
        assert np.flatnonzero(found.margins >= 0).tolist() == devices
        assert found.best_delays[devices].tolist() == delays
    with pytest.raises(ValueError, match="zero"):
        detector.detect(0 * block)


def test_a_source_is_still_one_class(block):
    class MyRadio(receiver.Source):
        def read(self):
            return receiver.Chunk("mine", 7, block, end=True)

    radio = MyRadio()
    chunk = radio.read()
    assert (chunk.stream, chunk.index, chunk.end, radio.live, radio.malformed) == ("mine", 7, True, True, 0)
    assert chunk.samples is block
    radio.close()


def test_messages_are_read_and_written_with_the_same_keys(messages, logged):
    def assert_keeps(old, new, but=()):
        old_fields, new_fields = msgpack.unpackb(old[1]), msgpack.unpackb(new[1])
        assert (new[0], new[2:]) == (old[0], old[2:])
        assert all(new_fields[key] == value or key in but for key, value in old_fields.items())

    cell = receiver.Cell.load("small.toml")
    samples = np.fromfile("scene.sigmf-data", "<c8").reshape(-1, 8)
    for frames in messages["iq"]:
        chunk = iq.decode(frames, cell.antennas, cell.fingerprint)
        assert np.array_equal(chunk.samples, samples[chunk.index : chunk.index + 40])
        assert_keeps(frames, iq.encode(chunk, cell.fingerprint), but=["time_ns"])
    for line, reported, granted in zip(logged, messages["report"], messages["grant"], strict=True):
        assert line.items() <= report.decode(reported).items()
        assert grant.read(granted) == msgpack.unpackb(granted[1])
        assert_keeps(granted, pack(b"grant", grant.Scheduler(cell).grant(report.decode(reported))))


def test_the_receiver_serves_the_same_routes_and_metrics(start, facts, messages):
    today = surface.metrics(start, "small.toml", messages["iq"])
    for name, labels in facts["metrics"].items():
        assert set(labels) <= set(today[name]), name


def test_the_monitor_serves_the_same_routes(start, logged):
    url = start("covrx", "monitor", "--log", "reports.jsonl", "--http", 0).says(r"(http://[\d.:]+)")
    assert all(get(url + route)[0] == 200 for route in ("/", "/style.css", "/page.js", "/charts.js"))
    shown = eventually(lambda: json.loads(get(f"{url}/reports?seen=0")[1])["reports"])
    assert [each["block"] for each in shown] == [each["block"] for each in logged]
