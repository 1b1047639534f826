"""Faulty clocks and real gaps, through the model of time that every source shares."""

from fractions import Fraction

import numpy as np
import pytest
from structlog.testing import capture_logs

from receiver.sources.timeline import Stamp, Timeline, indices

RATE, READ, READS = 1e6, 100, 120
RNG = np.random.default_rng(0)
NOISE = RNG.uniform(-1, 1, READS)
AT = np.arange(READS)

# A clock: from each read's true index to its stamp, in samples. Then a word of its one warning.
CLOCKS = {
    "honest": (lambda t: t, None),
    "half a sample off": (lambda t: t + 0.5 + 1e-3 * NOISE, None),
    "a slight jitter": (lambda t: t + 0.2 * NOISE, None),
    "a little fast": (lambda t: t * 255 / 254, "rate"),
    "slightly fast": (lambda t: t * 1.0003, "rate"),
    "twice as fast": (lambda t: t * 2, "rate"),
    "half as fast": (lambda t: t / 2, "rate"),
    "set back": (lambda t: t - 4e9 * (AT >= 30), "past"),
    "a little back": (lambda t: t - 2 * (AT >= 30), "past"),
    "set far ahead": (lambda t: t + 1e12 * (AT >= 30), "leaps"),
    "set back, and right again": (lambda t: t - 550 * (abs(AT - 25) < 15), "past"),
    "fast from some time on": (lambda t: t + 0.02 * np.maximum(t - 3000, 0), "rate"),
    "one stamp ahead": (lambda t: t + 5000 * (AT == 30), "disagrees"),
    "three stamps ahead": (lambda t: t + 5000 * (abs(AT - 30) < 2), "disagrees"),
    "one stamp behind": (lambda t: t - 5000 * (AT == 30), "past"),
    "the first stamp behind": (lambda t: t - 5000 * (AT == 0), "disagrees"),
    "the first stamp ahead": (lambda t: t + 1e12 * (AT == 0), "past"),
    "one stale stamp": (lambda t: np.where(AT == 55, t[54], t), "still"),
    "still for a while": (lambda t: np.where(abs(AT - 20) < 5, t[15], t), "still"),
}
ROUGH_CLOCKS = {
    "still": (lambda t: 0 * t, "still"),
    "in milliseconds": (lambda t: (t + 650) // 1000 * 1000, "still"),
    "rounded to 7 samples": (lambda t: t // 7 * 7, "rounded"),
    "rounded to 30 samples": (lambda t: (t + 11) // 30 * 30, "rounded"),
    "in the wrong unit": (lambda t: t / 1000, "rate"),
    "jitter": (lambda t: t + 30 * NOISE, "jitter"),
    "late by the host's whim": (lambda t: t + 500 * NOISE**4, "jitter"),
    "fast, with jitter": (lambda t: 1.5 * t + 5 * NOISE, "rate"),
    "a counter that slips": (lambda t: np.floor(t * 1.002), "jitter"),
    "every other stamp late": (lambda t: t + AT % 2, "jitter"),
    "jitter from some time on": (lambda t: t + 30 * NOISE * (AT > 40), "jitter"),
    "random": (lambda t: 1e9 * NOISE, "jitter"),
}


def true_indices(gaps):
    return READ * AT + sum(size * (read <= AT) for read, size in gaps.items())


def placed(ticks, losses=(), grid="start", stamped=AT, rate=RATE):
    """The chunks of reads with these stamps, and the warnings."""
    timeline = Timeline(grid, rate)
    with capture_logs() as events:
        for read, tick in enumerate(ticks):
            seconds = 5000 + Fraction(round(1e9 / rate * float(tick)), 10**9) if read in stamped else None
            timeline.add(READ * read, np.zeros((READ, 1)), seconds, read in losses)
        timeline.settle()
    return list(iter(timeline.take, None)), [event["event"] for event in events]


@pytest.mark.parametrize("name", CLOCKS | ROUGH_CLOCKS)
def test_a_faulty_clock_moves_no_sample_and_is_told_once(name):
    clock, word = (CLOCKS | ROUGH_CLOCKS)[name]
    chunks, said = placed(clock(READ * AT))
    assert [chunk.index for chunk in chunks] == list(READ * AT)
    assert len({chunk.stream for chunk in chunks}) == 1
    assert [word in each for each in said] == ([True] if word else [])


@pytest.mark.parametrize("is_flagged", [False, True])
@pytest.mark.parametrize("name", CLOCKS)
def test_real_gaps_are_measured_by_a_faulty_clock_too(name, is_flagged):
    gaps = {60: 37, 61: 254, 80: 100_000, 119: 3}
    chunks, _ = placed(CLOCKS[name][0](true_indices(gaps)), gaps if is_flagged else ())
    assert [chunk.index for chunk in chunks] == list(true_indices(gaps))


@pytest.mark.parametrize("name", ["jitter", "in milliseconds"])
def test_a_rough_clock_shows_a_large_gap_and_says_that_its_size_is_rough(name):
    chunks, said = placed(ROUGH_CLOCKS[name][0](true_indices({60: 50_000})))
    assert abs(chunks[-1].index - READ * AT[-1] - 50_000) < (30 if name == "jitter" else 1000)
    assert "not its exact size" in said[-1]


@pytest.mark.parametrize("read", [1024, 2040, 4010, 3990, 16384])
def test_whole_milliseconds_invent_no_gap_and_hide_no_large_one(read):
    truth = [read * i + 50_000 * (i >= 250) for i in range(300)]
    stamps = [Stamp(read * i, Fraction(tick // 1000, 1000), is_routine=True) for i, tick in enumerate(truth)]
    errors = np.subtract(indices(stamps, RATE), truth)
    assert not errors[:250].any()
    assert abs(errors[-1]) < 1500


@pytest.mark.parametrize("name", ["still", "in the wrong unit", "jitter"])
def test_an_overflow_that_the_clock_cannot_measure_starts_a_stream(name):
    chunks, said = placed(ROUGH_CLOCKS[name][0](true_indices({60: 7})), losses=[60])
    assert [read for read in AT[1:] if chunks[read].stream != chunks[read - 1].stream] == [60]
    assert "unknown size" in said[-1]


@pytest.mark.parametrize("radio", ["flags them", "stamps every read", "stamps only after them"])
@pytest.mark.parametrize("rate", [15e3, 1e6, 7.68e6, 61.44e6])
def test_a_sound_clock_measures_overflows_however_often_they_come(radio, rate):
    """An overloaded host loses any number of samples, or whole packets."""
    for seed, share in enumerate([0.1, 0.3, 0.5] * 2):
        rng = np.random.default_rng(seed)
        sizes = rng.integers(1, 500_000 * rate / RATE, READS) if seed < 3 else READ * rng.integers(1, 3, READS)
        gaps = {read: sizes[read] for read in AT[3:] if rng.random() < share}
        losses, stamped = gaps if "flags" in radio else (), [0, *gaps] if "only" in radio else AT
        chunks, said = placed(true_indices(gaps), losses, stamped=stamped, rate=rate)
        assert ([chunk.index for chunk in chunks], said) == (list(true_indices(gaps)), []), seed


def test_gaps_of_half_samples_do_not_add_up_to_a_slip():
    truth = true_indices(dict.fromkeys(range(10, READS, 10), 36.5))
    chunks, _ = placed(truth + 1e-3 * NOISE)
    assert np.abs([chunk.index for chunk in chunks] - truth).max() <= 0.5


def test_a_wild_stamp_at_an_overflow_is_outvoted():
    truth = true_indices({60: 37})
    assert [chunk.index for chunk in placed(truth + 9000 * (AT == 60), [60])[0]] == list(truth)


def test_occasional_stamps_show_regular_gaps():
    gaps = dict.fromkeys(range(5, READS, 5), 37)
    chunks, said = placed(true_indices(gaps), stamped=[0, *gaps])
    assert ([chunk.index for chunk in chunks], said) == (list(true_indices(gaps)), [])


def test_occasional_stamps_at_uneven_intervals_show_a_fast_clock():
    chunks, said = placed(4 * READ * AT, stamped=[0, 7, 12, 30, 41, 65, 70, 99])
    assert ([chunk.index for chunk in chunks], ["rate" in each for each in said]) == (list(READ * AT), [True])


@pytest.mark.parametrize("fault", [-2 * (AT == 30), -30 * READ * (AT == 30), -4e9 * (AT >= 30), 1e12 * (AT >= 30)])
def test_occasional_stamps_measure_a_gap_after_a_fault(fault):
    truth = true_indices({60: 37})
    assert [chunk.index for chunk in placed(truth + fault, stamped=[0, 30, 60])[0]] == list(truth)


@pytest.mark.parametrize("name", ["honest", "the first stamp behind", "the first stamp ahead", "set back"])
def test_on_the_clock_the_grid_is_that_of_the_first_sound_stamp(name):
    chunks, _ = placed(CLOCKS[name][0](READ * AT), grid="clock")
    assert [chunk.index for chunk in chunks] == list(5 * 10**9 + READ * AT)


@pytest.mark.parametrize(
    ("dates_us", "resolution_s", "expected"),
    [
        ([0, 1038], 1e-6, [0, 1038]),
        ([0, 5000, 10_000, 15_000, 20_000], 1e-6, [0, 5000, 10_000, 15_000, 20_000]),  # regular bursts
        ([0, 0, 0, 10**6, 10**6], 1, [0, 1000, 2000, 3000, 4000]),  # whole seconds
        ([0, 0, 0, 0], 1e-6, [0, 1000, 2000, 3000]),  # one date for all
        ([0, 1040, 1990, 3070, 4010, 5020], 1e-6, [0, 1000, 2000, 3000, 4000, 5000]),  # a host's clock
        ([0, 1003, 2006, 3009, 4012], 1e-6, [0, 1000, 2000, 3000, 4000]),  # a fast one
        ([0, 17 * 10**14, 17 * 10**14 + 1038], 1e-6, [0, 1000, 2038]),  # one that was not set at first
    ],
)
def test_a_files_dates_are_timestamps(dates_us, resolution_s, expected):
    stamps = [Stamp(1000 * i, Fraction(date, 10**6), resolution_s) for i, date in enumerate(dates_us)]
    assert indices(stamps, RATE) == expected
