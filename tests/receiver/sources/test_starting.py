"""Starting a radio: its time, its settings and its stream. The USRPs are a fake, and SoapySDR's driver a mock."""

import sys

import pytest
from structlog.testing import capture_logs

from receiver.errors import UserError
from receiver.sources import controls, pps
from tests.receiver.sources import fake_uhd
from tests.receiver.sources.fake_uhd import EPOCH_S, Codes, Rack
from tests.receiver.sources.ramps import chunks_until, ramp_cell, whole_blocks

CELL = ramp_cell(radio={"sample_rate": 1e6})
SHARED = "clock=external&time=external"


@pytest.fixture
def said():
    with capture_logs() as events:
        yield events


def has_said(events, *words):
    """Whether there is one warning for each word, in this order, and no other."""
    return len(events) == len(words) and all(word in str(each) for word, each in zip(words, events, strict=True))


@pytest.fixture
def start(monkeypatch, opened):
    def start(rack, settings, cell=CELL):
        monkeypatch.setitem(sys.modules, "uhd", fake_uhd.module(rack))
        for module in controls, pps:
            monkeypatch.setattr(module, "time", rack)
        return opened(f"uhd:type=x300?{settings}", cell)

    return start


def test_several_boards_take_one_time_on_a_pps_edge(start, said):
    source = start(rack := Rack(), SHARED)
    assert whole_blocks(source, CELL, 150, first=rack.tick) == ([0, 1, 2], [])
    assert (len(rack.starts), said) == (1, [])


def test_a_reference_that_the_devices_arguments_chose_counts_too(start, said):
    rack = Rack(unlocked=[("ref_locked", 1)])
    rack.set_clock_source("external"), rack.set_time_source("external")
    assert next(chunks_until(start(rack, "grid=clock"))).index > EPOCH_S * 10**6
    assert has_said(said, "not locked to its reference")


@pytest.mark.parametrize("settings", ["", "clock=external", "time=external", "clock=internal&time=internal"])
def test_boards_that_share_no_reference_are_warned_of(start, said, settings):
    start(Rack(), settings)
    assert has_said(said, "will not align")


@pytest.mark.parametrize("opened_s", [0.02, 7.4567891, 1234.99])
@pytest.mark.parametrize(
    ("source", "host_error_s"), [("external", -0.4), ("external", 0.4), ("gpsdo", 0), ("gpsdo", 3600.7)]
)
def test_on_the_clock_a_sample_has_the_same_index_at_any_start(start, said, opened_s, source, host_error_s):
    rack = Rack(opened_s, host_error_s=host_error_s)
    radio = start(rack, f"clock={source}&time={source}&grid=clock")
    assert rack.tick % 10**6 == 0
    tick, chunk = rack.tick, next(chunks_until(radio))
    assert (chunk.index, said) == (EPOCH_S * 10**6 + tick, [])


def test_a_time_of_day_that_another_program_set_is_kept(start):
    rack = Rack()
    rack.zeros_s = [-EPOCH_S - 37] * 2
    start(rack, f"{SHARED}&grid=clock")
    assert rack.zeros_s == [-EPOCH_S - 37] * 2


def test_a_clock_that_counts_from_its_opening_is_warned_of(start, said):
    start(Rack(boards=1), "grid=clock")
    assert has_said(said, "will not survive a restart")


@pytest.mark.parametrize(
    ("rack", "settings", "cause"),
    [
        ({"has_pps": False}, SHARED, "no PPS edge"),
        ({"has_pps": False, "boards": 1}, "time=external&grid=clock", "no PPS edge"),
        ({"unlocked": [("gps_locked", 1)]}, "clock=gpsdo&time=gpsdo&grid=clock", "GPS is not locked"),
        ({}, "antenna=RX1,RX2,RX1", "one for each of the 4"),
    ],
)
def test_a_start_that_cannot_be_right_is_refused(start, rack, settings, cause):
    with pytest.raises(UserError, match=cause):
        start(Rack(**rack), settings)


@pytest.mark.parametrize(
    ("rack", "settings", "word"),
    [
        ({"has_pps": False}, "time=external", "no PPS edge"),
        ({"unlocked": [("gps_locked", 0)]}, "time=gpsdo", "GPS is not locked"),
        ({"unlocked": [("ref_locked", 0)]}, "clock=external", "10 MHz cable"),
        ({"unlocked": [("lo_locked", 2)]}, "frequency=868e6", "local oscillator"),
        ({"daughterboard": "TwinRX RX0"}, "antenna=RX2", "same connector"),
    ],
)
def test_one_that_may_be_is_warned_of_and_runs(start, said, rack, settings, word):
    assert next(chunks_until(start(Rack(boards=1, **rack), settings))).index == 0
    assert has_said(said, word)


def test_each_channel_has_a_port_and_a_gain_of_its_own_and_no_agc(start, said):
    rack = Rack(boards=1, daughterboard="TwinRX RX0")
    start(rack, "channels=3,2,1,0&antenna=RX2,RX1,RX2,RX1&gain=10,20,30,40")
    settings = [
        [rack.values[name, channel] for channel in range(4)] for name in ("rx_antenna", "rx_gain", "rx_agc")
    ]
    assert (settings, said) == ([["RX1", "RX2", "RX1", "RX2"], [40, 30, 20, 10], [False] * 4], [])


@pytest.mark.parametrize(("antennas", "last_lead_s"), [(1, None), (4, 2)])
def test_a_late_start_is_set_ever_later_and_for_one_channel_at_last_to_now(start, antennas, last_lead_s):
    source = start(rack := Rack(boards=1), "", CELL.replace(antennas=antennas))
    rack.script = [Codes.late] * 3
    assert next(chunks_until(source)).index == 0
    assert rack.starts == pytest.approx([0.1, 0.4, 1.6, last_lead_s])


def test_a_stream_that_breaks_later_is_started_again_as_soon_as_at_first(start):
    source = start(rack := Rack(boards=1), "")
    rack.script = [100, Codes.broken_chain] * 4
    for _ in range(30):
        source.read()
    assert rack.starts == pytest.approx([0.1] * 5)


def test_boards_that_drift_apart_are_named_as_the_cause(start):
    source = start(rack := Rack(), SHARED)
    rack.zeros_s[1] += 1
    with pytest.raises(UserError, match="times differ"):
        next(chunks_until(source))


def test_an_unplugged_usrp_is_one_error_and_closes_quietly(start):
    def gone(*_):
        raise RuntimeError("usb rx6 transfer status:\n  LIBUSB_TRANSFER_NO_DEVICE")

    source = start(rack := Rack(boards=1), "")
    rack.recv = rack.issue_stream_cmd = gone
    with pytest.raises(UserError, match="status: LIBUSB_TRANSFER_NO_DEVICE"):
        source.read()
    source.close()


@pytest.mark.parametrize(
    ("quirk", "words"),
    [
        ("start=refused", ["may not be aligned"]),
        ("start=throws", ["may not be aligned"]),
        ("start=ignored", ["may not be aligned"]),
        ("start=late", []),
        ("start=late,says=stream", []),
        ("time=still", ["stand still"]),
    ],
)
def test_a_driver_with_a_poor_clock_still_gives_every_block(soapy, opened, said, quirk, words):
    assert whole_blocks(opened(f"soapy:driver=quirky,{quirk}", CELL), CELL, 500) == (list(range(10)), [])
    assert has_said(said, *words)


def test_a_stream_that_fails_at_every_start_is_still_an_error(soapy, opened):
    with pytest.raises(UserError, match="stream failed: STREAM_ERROR"):
        next(chunks_until(opened("soapy:driver=quirky,stream=gone", CELL)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("gain=30&frequency=868.1e6", []),  # which would differ, if AGC stayed on
        ("gain=70", ["'asked': 70.0, 'actual': 60.0"]),
        ("frequency=2.4e9", ["'actual': 1700000000.0"]),
        ("clock=external", ["not locked to its reference"]),  # and is not said to differ, being ref_in
        ("clock=gpsdo", ["not locked", "'choices': 'internal,ref_in'"]),
    ],
)
def test_settings_are_read_back(soapy, opened, said, monkeypatch, settings, words):
    monkeypatch.setattr(controls, "LOCK_S", 0)
    opened(f"soapy:driver=quirky,case={len(settings)}?{settings}", CELL)
    assert has_said(said, *words)
