import numpy as np
import pytest
from structlog.testing import capture_logs

from receiver.sources.radio import RadioSource
from tests.receiver.sources.fake_uhd import EPOCH_S, Codes
from tests.receiver.sources.ramps import chunks_until, ramp_cell, whole_blocks

CELL = ramp_cell(radio={"sample_rate": 1e6})


def test_uhd_is_set_up_from_the_address(usrp, opened):
    source = opened("uhd:type=b200?frequency=868.1e6&gain=30&channels=3,1&clock=external", CELL.replace(antennas=2))
    assert next(chunks_until(source)).samples[0].tolist() == [4j, 2j]
    assert usrp.calls[0] == ("set_clock_source", "external")
    for call in [("set_rx_rate", 1e6), ("set_rx_freq", 868.1e6), ("set_rx_gain", 30)]:
        assert {(*call, 3), (*call, 1)} <= set(usrp.calls)


@pytest.mark.parametrize("code", [Codes.timeout, Codes.late, Codes.alignment, Codes.bad_packet])
def test_a_stale_buffer_is_not_processed(usrp, opened, code):
    usrp.script = [70, code, code, 70]
    assert whole_blocks(opened("uhd:type=b200", CELL), CELL, 140) == ([0, 1], [])


def test_on_the_clock_a_late_start_finds_the_same_grid(usrp, opened):
    usrp.script, usrp.tick = [], 1234
    whole, lost = whole_blocks(
        opened("uhd:?grid=clock", CELL), CELL, EPOCH_S * 10**6 + 1400, first=-EPOCH_S * 10**6
    )
    assert (lost, whole[0]) == ([EPOCH_S * 20_000 + 24], EPOCH_S * 20_000 + 25)


def test_so_it_does_through_soapy(soapy, opened):
    source = opened("soapy:driver=mock?grid=clock&frequency=868.1e6&gain=20&clock=internal", CELL)
    assert whole_blocks(source, CELL, 100_300) == ([2000, 2001, 2002, 2003, 2005], [2004])


@pytest.mark.parametrize(("needs", "address"), [("usrp", "uhd:type=b200"), ("soapy", "soapy:driver=mock")])
def test_another_rate_than_was_asked_is_refused(request, opened, needs, address):
    request.getfixturevalue(needs)
    with pytest.raises(ValueError, match=r"1000000.*15000"):
        opened(address, ramp_cell(radio={"sample_rate": 15e3}))


def test_a_radio_that_stays_silent_is_given_up(usrp, opened):
    usrp.script = [Codes.timeout] * 200
    with pytest.raises(ValueError, match="stopped delivering"):
        next(chunks_until(opened("uhd:type=b200", CELL)))


def test_an_overflow_without_timestamps_joins_nothing():
    class Bare(RadioSource):
        read = None

    radio = Bare("bare:", CELL)
    with capture_logs() as events:
        before, _, after = (
            radio.delivered(30, None),
            radio.delivered(0, None, then_gap=True),
            radio.delivered(30, None),
        )
    assert before.stream != after.stream
    assert "unknown size" in events[0]["event"]
    assert not np.shares_memory(before.samples, radio.buffer)


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("soapy:", "name the radio's driver"),
        ("uhd:?freq=1", "no setting 'freq'"),
        ("uhd:?gain=30dB", "plain number"),
        ("uhd:?channels=0,1", "4 different numbers"),
        ("uhd:?grid=gps", "one of start, clock"),
        ("rtl://x", "not a source"),
    ],
)
def test_a_mistaken_address_is_named(usrp, opened, address, cause):
    with pytest.raises(ValueError, match=cause):
        opened(address, CELL)
