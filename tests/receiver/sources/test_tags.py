"""Flowgraphs whose tags, frames, vectors or sample types are not what the receiver expects."""

import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from receiver.errors import UserError
from tests.outside import SYSTEM_PYTHON, system_module
from tests.receiver.sources.ramps import chunks_until, ramp, ramp_cell, whole_blocks

CELL = ramp_cell(radio={"sample_rate": 1e6})
ALL = list(range(12))
NOISE = np.random.default_rng(0).normal(0, 0.02, (2000, 8))


def symbol(text):
    return struct.pack(">BH", 2, len(text)) + text.encode()


def rx_time(item, tick, seconds=5000):
    return item, symbol("rx_time") + struct.pack(">BIBQBd?", 0x0C, 2, 0x0B, seconds, 4, tick / 1e6, True)


def rx_rate(rate):
    return 0, symbol("rx_rate") + struct.pack(">Bd?", 4, rate, True)


def messages(items, tags=(), step=70):
    """Each is a header and samples. `items` has a row for each."""
    for start in range(0, len(items), step):
        here = [struct.pack("<Q", item) + rest for item, rest in tags if start <= item < start + step]
        header = struct.pack("<HBQQ", 0x5FF0, 1, start, len(here)) + b"".join(here)
        yield [header, items[start : start + step].tobytes()]


@pytest.fixture
def play(sink):
    def play(
        messages, settings="", stop=600, join=lambda frames: [b"".join(frames)], check=whole_blocks, cell=CELL
    ):
        """The whole blocks, the lost ones, and the warnings."""
        source, send = sink(cell, settings)
        for frames in messages:
            send(join(frames))
        with capture_logs() as events:
            return *check(source, CELL, stop), [event["event"] for event in events]

    return play


def only_read(source, _, stop):
    return [list(chunks_until(source, stop))]


@pytest.mark.parametrize(
    ("fault", "word"),
    [(rx_time(130, 128), "past"), (rx_time(130, 130, seconds=0), "past"), (rx_time(130, 0, 17 * 10**8), "leaps")],
)
def test_a_clock_that_is_set_moves_no_block(play, fault, word):
    whole, lost, said = play(messages(ramp(0, 600), [rx_time(0, 0), *[fault] * 4]))
    assert (whole, lost, [word in each for each in said]) == (ALL, [], [True])


@pytest.mark.parametrize(
    ("join", "settings"),
    [
        (lambda frames: frames, ""),
        (lambda frames: [b"array", *frames], ""),
        (lambda frames: [b"array", *frames], "key=array"),
        (lambda frames: [frames[0], frames[1][:100], frames[1][100:]], ""),
    ],
)
def test_a_header_and_its_samples_may_be_frames_of_their_own(play, join, settings):
    sent = list(messages(ramp(0, 600), [rx_time(0, 0)]))
    assert play(sent[:3] + sent[4:], settings, join=join) == ([0, 1, 2, 3, *ALL[6:]], [4, 5], [])


def test_or_messages_of_their_own(play):
    assert play([frame] for frames in messages(ramp(0, 600)) for frame in frames) == (ALL, [], [])


@pytest.mark.parametrize(
    ("rate", "settings", "warnings"), [(4e6, "", 1), (4e6, "rate=cell", 0), (2.4e6, "rate=cell", 0)]
)
def test_behind_a_resampler_an_overflow_is_measured_at_the_cells_rate(play, rate, settings, warnings):
    kept = np.concatenate([ramp(0, 200), ramp(237, 600)])
    whole, lost, said = play(messages(kept, [rx_time(0, 0), rx_rate(rate), rx_time(200, 237)]), settings)
    assert (len(whole), lost, ["decimate" in each for each in said]) == (11, [4], [True] * warnings)


@pytest.mark.parametrize(("tick", "warnings"), [(237, 1), (200, 0)])
def test_a_gap_that_only_rx_rate_can_measure_is_told(play, tick, warnings):
    kept = np.concatenate([ramp(0, 200), ramp(tick, 600)])
    *_, said = play(messages(kept, [rx_time(0, 0), rx_rate(1e6), rx_time(200, tick)]), cell=ramp_cell())
    assert ["set radio.sample_rate" in each for each in said] == [True] * warnings


@pytest.mark.parametrize("starts", [(0, 0, 2, 2), (120, 0, 7, 3)])
def test_antennas_that_start_apart_are_moved_into_step(play, starts):
    items = np.column_stack([ramp(start, start + 600)[:, antenna] for antenna, start in enumerate(starts)])
    tags = [rx_time(item, item + start) for item in (0, 300) for start in starts]  # as a retune tags them again
    whole, lost, said = play(messages(items, tags))
    assert (whole, lost) == (ALL[max(starts) // 50 + 1 :], [max(starts) // 50])
    assert ["moved into step" in each for each in said] == [True]


def test_antennas_on_unrelated_clocks_are_left_as_they_come(play):
    whole, _, said = play(messages(ramp(0, 600), [rx_time(0, 0, seconds) for seconds in (5, 5, 8, 8)]))
    assert (whole, ["too far to mend" in each for each in said]) == (ALL, [True])


def test_two_radios_in_a_real_flowgraph_start_apart_and_overflow_alone(opened):
    system_module("gnuradio.zeromq", "gnuradio")
    command = [SYSTEM_PYTHON, "-I", Path(__file__).with_name("two_radios.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            source = opened(f"gnuradio+{process.stdout.readline().strip()}?socket=pull", CELL)
            assert whole_blocks(source, CELL, 600) == ([1, 2, 5, 6, 7, 9, 10, 11], [0, 3, 4, 8])
        finally:
            process.kill()


@pytest.mark.parametrize(("seconds", "warnings"), [(5, [True]), (17 * 10**8, [])])
def test_on_the_clock_only_a_time_of_day_outlasts_a_restart(play, seconds, warnings):
    sent = messages(ramp(0, 600), [rx_time(0, 0, seconds)])
    chunks, said = play(sent, "grid=clock", stop=0, check=only_read)
    assert (chunks[0].index, ["not survive" in each for each in said]) == (seconds * 10**6, warnings)


def test_vectors_of_whole_blocks_are_read_and_their_overflows_called_rough(play):
    kept = np.concatenate([ramp(0, 200), ramp(300, 600)]).reshape(-1, 200)
    whole, lost, said = play(messages(kept, [rx_time(0, 0), rx_time(4, 300)], step=2))
    assert (len(whole), lost) == (10, [4, 5])
    assert ["Vector Length" in said[0], "not its exact size" in said[1]] == [True, True]


@pytest.mark.parametrize(
    ("items", "tags", "cause"),
    [
        (ramp(0, 600, 8), 8, "8 samples of cf32_le, but the cell has 4"),
        (ramp(0, 600, 6), 1, "6 samples of cf32_le, but the cell has 4"),
        (ramp(0, 600, 2), 1, "2 samples of cf32_le, but the cell has 4"),
        ((NOISE * 2**15).astype("<i2"), 4, "Vector Length.*format="),
        ((NOISE * 2**15).astype("<i2").reshape(-1, 2), 4, "do not look like cf32_le"),
        ((NOISE * 2**9).astype("i1").reshape(-1, 2), 4, "do not look like cf32_le"),
    ],
)
def test_another_vector_length_or_sample_type_is_named(play, items, tags, cause):
    with pytest.raises(UserError, match=cause):
        play(messages(items, [rx_time(0, 0)] * tags, step=len(items) // 10), check=only_read)


def test_a_named_type_overrules_the_guess(play):
    shorts = (NOISE * 2**15).astype("<i2").reshape(-1, 2)
    chunks, said = play(messages(shorts, step=800), "format=cf32_le", stop=1000, check=only_read)
    assert (chunks[-1].stop, ["do not look like" in each for each in said]) == (1000, [True])
