"""`covrx align` on a recording that is misread: it names the mistake, and the setting that mends it."""

import re
import tomllib

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.options import SceneOptions
from emulator.stream.emit import chunks
from receiver.align.capture import Capture
from receiver.align.command import align
from receiver.align.skew import measure
from receiver.errors import UserError
from receiver.sources import Hints
from tests.receiver.sources.test_recordings import encode

CUT, PERIOD, CARRIER_HZ, SEARCH_HZ = 77, 180, -400, 450


@pytest.fixture(scope="module")
def small(sdr_cell):
    return sdr_cell.replace(
        antennas=8, edge_snr_db=3, preambles={"devices": 30, "length": 40}, frame={"period": PERIOD}
    )


@pytest.fixture(scope="module")
def air(small):
    scene = Scene(small, 6, 1, False, Propagation(10), Frontend(dc_db=10, carrier_offset_hz=CARRIER_HZ))
    samples = np.concatenate([chunk.samples for chunk in chunks(scene, "s", 12)])[CUT:]
    return 0.7 * samples / np.abs(samples).max()


@pytest.fixture
def aligned(tmp_path, small):
    def aligned(samples, hints=None, cell=small, datatype="cf32_le", ending="cf32"):
        (path := tmp_path / f"air.{ending}").write_bytes(encode(samples, datatype))
        return tomllib.loads(align(cell, [str(path)], hints or Hints(), 200, SEARCH_HZ))["frame"]["offset"]

    return aligned


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def swapped(samples):
    return 1j * samples.conj()


def late(samples, skew):
    return np.column_stack([samples[each:, m][: len(samples) - max(skew)] for m, each in enumerate(skew)])


def is_the_grid(offset):
    return abs(offset - (PERIOD - CUT)) <= 1


@pytest.mark.parametrize(
    ("spoil", "advice", "hints"),
    [
        (swapped, "add --swap-iq", Hints(swap_iq=True)),
        long(np.conj, "add --swap-iq", Hints(swap_iq=True)),
        (np.transpose, "add --layout sequential. That", Hints(layout="sequential")),
        (
            lambda x: swapped(x).T,
            "add --layout sequential.*add --swap-iq",
            Hints(layout="sequential", swap_iq=True),
        ),
    ],
    ids=range(4),
)
def test_the_flag_that_it_names_mends_the_recording(aligned, air, spoil, advice, hints):
    with pytest.raises(UserError, match=advice):
        aligned(spoil(air))
    assert is_the_grid(aligned(spoil(air), hints))


@pytest.mark.long
@pytest.mark.parametrize(
    ("hints", "flag"), [(Hints(swap_iq=True), "swap-iq"), (Hints(layout="sequential"), "layout")]
)
def test_a_flag_that_is_not_needed_is_named_too(aligned, air, hints, flag):
    with pytest.raises(UserError, match=f"leave out --{flag}. That"):
        aligned(air, hints)


@pytest.mark.parametrize(
    ("datatype", "ending"), [("ci8", "sc16"), long("cu8", "cs8"), long("ci16_be", "sc16"), ("cf64_le", "cf32")]
)
def test_another_datatype(aligned, air, datatype, ending):
    with pytest.raises(UserError, match=f"give --format {datatype}. That"):
        aligned(air, datatype=datatype, ending=ending)


@pytest.mark.parametrize(("recorded", "described"), [(8, 4), long(4, 8), long(7, 8)])
def test_another_antenna_count(aligned, air, small, recorded, described):
    with pytest.raises(UserError, match=f"set antennas = {recorded} in the cell file. That"):
        aligned(air[:, :recorded], cell=small.replace(antennas=described))


@pytest.mark.parametrize(("given_hz", "is_swapped"), [(0, False), long(-16_000, False), long(0, True)])
def test_a_band_beside_the_centre(aligned, air, small, given_hz, is_swapped):
    cycles = 16_000 / small.sample_rate * np.arange(len(air))
    beside = (air - air.mean(axis=0)) * np.exp(2j * np.pi * cycles)[:, None]
    beside = 0.05 + (swapped(beside) if is_swapped else beside)
    with pytest.raises(UserError, match="shift_hz") as caught:
        aligned(beside, cell=small.replace(radio={"shift_hz": given_hz}))
    shift_hz = float(str(caught.value).partition("shift_hz = ")[2].partition(".")[0])
    assert shift_hz == pytest.approx(16_000 + CARRIER_HZ, abs=20)
    assert ("add --swap-iq" in str(caught.value)) == is_swapped
    assert is_the_grid(aligned(beside, Hints(swap_iq=is_swapped), small.replace(radio={"shift_hz": shift_hz})))


@pytest.mark.parametrize("skew", [[0, 500] * 4, [3] + [0] * 7, [90, 0, 333, 17, 17, 250, 8, 121]])
def test_antennas_that_start_apart(aligned, air, skew):
    with pytest.raises(UserError, match="start apart") as caught:
        aligned(late(air, skew))
    advised = tuple(map(int, re.search(r"--skew ([\d,]+)\. That", str(caught.value))[1].split(",")))
    assert advised == pytest.approx(skew, abs=1)  # a quarter of a symbol
    assert is_the_grid(aligned(late(air, skew), Hints(skew=advised)))


def test_a_dead_antennas_skew_is_called_a_guess(aligned, air):
    with pytest.raises(UserError, match="a guess for antenna 0,"):
        aligned(late(air, [0, 100] * 4) * (np.arange(8) > 0))


@pytest.mark.parametrize("seed", [2, 4, 8])
def test_loud_bursts_give_a_dead_antenna_no_skew(seed):
    scene = SceneOptions(preset="sdr", seed=seed, interferer=["burst:30"]).scene(3)
    samples = np.concatenate([chunk.samples for chunk in chunks(scene, "s", 25)])[CUT:, :8]
    assert measure(Capture.of(scene.cell.replace(antennas=8), samples)) == [0, 0, 0, 0, 0, None, 0, 0]


def test_other_preambles_are_blamed_on_no_mistake(aligned, air, small):
    with pytest.raises(UserError, match="no usual mistake"):
        aligned(air, cell=small.replace(preambles={"seed": 99}))
