from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from receiver import Cell
from receiver.framing import Block, Chunk, Framer

LENGTH = 10


def make_cell(period=LENGTH, offset=0):
    frame = {"period": period, "offset": offset}
    return Cell(np.ones((1, 8)), antennas=1, max_delay=2, edge_snr_db=0, noise_power=1, frame=frame)


def chunk(start, stop, stream="a", end=False):
    """Each sample's value is its index."""
    return Chunk(stream, start, np.arange(start, stop)[:, None] + 0j, end)


def run(start, stop, size=7, stream="a"):
    return [chunk(i, min(i + size, stop), stream) for i in range(start, stop, size)]


def frame(chunks, cell=None):
    """(stream, block, whether it is whole) for every block. A whole one is checked sample by sample."""
    cell = cell or make_cell()
    framer, seen = Framer(cell), []
    for piece in [piece for chunk in chunks for piece in framer.push(chunk)] + framer.finish():
        if isinstance(piece, Block):
            assert np.array_equal(piece.samples[:, 0], cell.offset + piece.number * cell.period + np.arange(LENGTH))
            seen.append((piece.stream, piece.number, True))
        else:
            assert piece.status == "incomplete"
            seen += [(piece.stream, piece.number + i, False) for i in range(piece.count)]
    return seen


def whole(count, stream="a", but=()):
    return [(stream, block, block not in but) for block in range(count)]


@given(st.integers(10, 25), st.integers(0, 30), st.lists(st.integers(0, 200)), st.data())
def test_any_chunking_and_any_loss_cost_exactly_the_blocks_touched(period, offset, cuts, data):
    chunks = [chunk(*span) for span in pairwise(sorted([0, *cuts, 200]))]
    dropped = data.draw(st.sets(st.integers(1, len(chunks)))) - {len(chunks) - 1}
    kept = [c for i, c in enumerate(chunks) if i not in dropped]
    arrived = {index for c in kept for index in range(c.index, c.stop)}
    starts = range(offset, 200, period)
    expected = [("a", n, arrived >= set(range(start, start + LENGTH))) for n, start in enumerate(starts)]
    assert frame(kept, make_cell(period, offset)) == expected


@given(st.integers(1, 30), st.data())
def test_repeated_chunks_change_nothing(size, data):
    noisy = []
    for i, current in enumerate(chunks := run(0, 100, size)):
        noisy += [current, *(chunks[j] for j in data.draw(st.lists(st.integers(0, i), max_size=2)))]
    assert frame(noisy) == whole(10)


def test_an_overlap_is_trimmed():
    assert frame([chunk(0, 15), chunk(8, 30)]) == whole(3)


def test_two_chunks_that_changed_places_lose_nothing():
    assert frame([chunk(0, 7), chunk(14, 21), chunk(7, 14), chunk(21, 30)]) == whole(3)


def test_a_late_start_and_an_early_end_lose_their_partial_blocks():
    assert frame(run(25, 45)) == [("a", 2, False), ("a", 3, True), ("a", 4, False)]


def test_a_new_stream_starts_afresh():
    assert frame(run(0, 25) + run(0, 20, stream="b")) == whole(3, but=[2]) + whole(2, "b")


def test_an_old_streams_last_chunks_do_not_disturb_the_new_one():
    late = [chunk(10, 20), chunk(20, 20, end=True)]
    assert frame([chunk(0, 20), chunk(0, 15, "b"), *late, chunk(15, 30, "b")]) == whole(2) + whole(3, "b")


def test_an_old_stream_that_stays_is_heard_again():
    assert frame([chunk(0, 20), chunk(0, 10, "b"), *run(20, 60, 10)])[-2:] == [("a", 4, True), ("a", 5, True)]


@pytest.mark.parametrize("size", [1, 7, 10, 30])
def test_an_index_that_goes_back_and_stays_is_a_new_stream(size):
    assert frame(run(0, 200, size) + run(0, 100, size)) == whole(20) + whole(10, "a#2")


def test_a_short_restart_counts_if_it_ends():
    assert frame([*run(0, 50), chunk(0, 20, end=True)]) == whole(5) + whole(2, "a#2")


@pytest.mark.parametrize("index", [0, 90, 10**15])
def test_one_wild_index_loses_only_its_own_samples(index):
    chunks = run(0, 100)
    chunks[5] = replace(chunks[5], index=index)
    assert frame(chunks) == whole(10, but=[3, 4])


def test_a_wild_index_that_was_believed_does_not_deafen():
    framer = Framer(make_cell())
    framer.push(chunk(0, 10))
    assert framer.push(chunk(10**10, 10**10 + 5)) == []
    assert [(lost.number, lost.count) for lost in framer.idle()] == [(1, 10**9 - 1)]
    pieces = [piece for c in run(10, 60) for piece in framer.push(c)]
    assert [piece.number for piece in pieces if isinstance(piece, Block)] == [1, 2, 3, 4, 5]


def test_an_empty_last_chunk_shows_what_was_lost_before_it():
    assert frame([chunk(0, 10), chunk(30, 30, end=True)]) == whole(3, but=[1, 2])
