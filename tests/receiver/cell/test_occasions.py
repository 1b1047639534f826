"""When a PRACH's occasions begin and how long their prefixes are, against times worked out from the standards."""

import numpy as np
import pytest

from emulator.air.scene import Scene
from emulator.stream.emit import chunks
from receiver import Detector
from receiver.framing import Block, Chunk, Framer
from tests.receiver.cell.standard import framed, noise, prach_cell, sent, sequence

BASIC_RATE, LATE_S = 30.72e6, 0.3e-6


def heard(cell, occasions, repetitions, spacing_hz, periods=1):
    """Each occasion is its beginning and its prefix, at 30.72 MS/s. Phone 20 + n sends in the nth."""
    times = (np.arange(cell.offset + periods * cell.period) - cell.offset) / cell.sample_rate
    air = noise(np.random.default_rng(1), len(times), 2)
    for period in range(periods):
        for n, (begin, prefix) in enumerate(occasions):
            symbols = sequence(cell.length, *cell.prach.root_and_shift(20 + n))
            since = times - period * cell.period / cell.sample_rate - begin / BASIC_RATE - LATE_S
            air += np.outer(sent(since, symbols, spacing_hz, prefix / BASIC_RATE, repetitions), [1, 1j])
    found = [Detector(cell).detect(block) for block in framed(cell, air)]
    assert [list(each.devices) for each in found] == [[20 + n] for n in range(len(occasions))] * periods
    assert [each.delays[0] for each in found] == pytest.approx([LATE_S * cell.prach.band_hz] * len(found), abs=0.1)


@pytest.mark.parametrize(
    ("form", "prefix", "repetitions", "spacing_hz"),
    [
        ("LTE0", 3168, 1, 1250),
        ("LTE1", 21024, 1, 1250),
        ("lte-2", 6240, 2, 1250),
        ("LTE 3", 21024, 2, 1250),
        ("LTE4", 448, 1, 7500),
    ],
)
def test_ltes_own_formats(form, prefix, repetitions, spacing_hz):
    cell = prach_cell(form, 22, 5, rate=1.92e6)
    assert (cell.length, cell.prach.zone) == ((839, 26) if spacing_hz == 1250 else (139, 12))
    heard(cell, [(0, prefix)], repetitions, spacing_hz)


@pytest.mark.parametrize(
    ("form", "khz", "place", "repetitions", "occasions"),
    [
        ("B4", 30, {}, 12, [(0, 468)]),
        ("B4", 30, {"start_symbol": 0}, 12, [(0, 484)]),
        ("B4", 30, {"start_symbol": 2}, 12, [(0, 468)]),
        ("B4", 15, {"start_symbol": 0}, 12, [(0, 968)]),  # it spans both halves of its subframe
        ("B4", 15, {"start_symbol": 2}, 12, [(0, 952)]),
        ("A2", 15, {"start_symbol": 0, "occasions": 3}, 4, [(0, 592), (8784, 592), (17568, 576)]),
        ("A1/B1", 15, {"start_symbol": 7, "occasions": 3}, 2, [(0, 304), (4400, 288), (8784, 216)]),
        ("A3_B3", 30, {"start_symbol": 0, "occasions": 2}, 6, [(0, 448), (6592, 252)]),
        ("C2", 30, {"start_symbol": 2, "occasions": 2}, 4, [(0, 1024), (6576, 1024)]),
        ("B4", 60, {"start_symbol": 0, "slots": [1, 2]}, 12, [(0, 234), (7672, 250)]),
    ],
)
def test_each_short_occasion_has_its_own_time_and_prefix(form, khz, place, repetitions, occasions):
    rate = 256e3 * khz
    cell = prach_cell(form, 1, 11, khz, rate, frame={"offset": 9, "period": 7680}, place=place)
    heard(cell, occasions, repetitions, 1000 * khz, periods=2)


def test_a_long_format_in_uneven_subframes():
    cell = prach_cell("LTE0", 22, 5, rate=1.92e6, frame={"period": 19200}, place={"slots": [1, 4, 7]})
    heard(cell, [(0, 3168), (3 * 30720, 3168), (6 * 30720, 3168)], 1, 1250)
    assert cell.block_rate == 300


MIXED = {"start_symbol": 0, "occasions": 3, "slots": [0, 1]}


def test_a_gap_loses_the_occasions_that_it_touches():
    cell = prach_cell("A2/B2", frame={"period": 7680}, place=MIXED)
    framer, samples = Framer(cell), np.ones((2 * 7680, 2), complex)
    pieces = framer.push(Chunk("s", 0, samples[:2500])) + framer.push(Chunk("s", 4000, samples[4000:], end=True))
    assert [piece.number for piece in pieces if isinstance(piece, Block)] == [0, 1, *range(4, 12)]
    assert [(piece.number, piece.count) for piece in pieces if not isinstance(piece, Block)] == [(2, 2)]


def test_a_blocks_first_sample_leads_back_to_it():
    cell = prach_cell("A2/B2", rate=10e6, frame={"period": 10_000.25, "offset": 7}, place=MIXED)
    for number in range(50):
        assert cell.first_sample(number) == cell.block_start(number) // 1
        assert (
            cell.first_block_from(first := cell.first_sample(number)) == cell.schedule.last_by(first + 1) == number
        )


def test_the_emulator_sends_in_every_occasion():
    scene = Scene(prach_cell("A2/B2", frame={"period": 76800}, place=MIXED).replace(edge_snr_db=10), 1, 1)
    streamed = framed(scene.cell, np.concatenate([chunk.samples for chunk in chunks(scene, "s", 8)]))
    detector, truths = Detector(scene.cell), [list(scene.truth(n).devices) for n in range(8)]
    for blocks in streamed, [scene.draw(n)[0] for n in range(8)]:
        assert [list(detector.detect(block).devices) for block in blocks] == truths


@pytest.mark.parametrize(
    ("form", "keys", "words"),
    [
        ("A1/B1", {"place": {"start_symbol": 0}}, "set preambles.occasions"),
        ("A1", {"place": {"occasions": 6}}, "need preambles.start_symbol"),
        ("A2", {"place": {"start_symbol": 7, "occasions": 2}}, "room for 1"),
        ("0", {"place": {"occasions": 2}}, "room for 1"),
        ("LTE2", {"place": {"slots": [0, 1]}}, "time to end"),
        ("LTE0", {"place": {"slots": [4, 1]}}, "must rise"),
        ("LTE0", {"place": {"slots": 4}}, "must be a list"),
        ("LTE4", {"zone": 7}, "at most 6"),
        ("A2", {"place": MIXED, "frame": {"period": 3840}}, "at least its blocks"),
        ("A2", {"place": MIXED, "frame": {"follow": True}}, "look alike"),
    ],
)
def test_occasions_that_cannot_be_are_refused(form, keys, words):
    with pytest.raises(ValueError, match=words):
        prach_cell(form, **keys)
