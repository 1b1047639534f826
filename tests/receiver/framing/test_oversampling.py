import json
from itertools import pairwise

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

from emulator.air.propagation import gaussian
from receiver import Cell, Detector
from receiver.framing import Block, Chunk, Framer

NOISE = gaussian(np.random.default_rng(0), 1000, 2)


def make_cell(step, period=None):
    radio, frame = {"samples_per_symbol": step}, {"period": period, "offset": 3}
    return Cell(np.ones((1, 18)), antennas=2, max_delay=2, edge_snr_db=0, radio=radio, frame=frame)


def frame(cell, spans):
    framer = Framer(cell)
    pieces = [piece for a, b in spans for piece in framer.push(Chunk("s", a, NOISE[a:b]))] + framer.finish()
    assert [p.number for p in pieces] == np.cumsum([0] + [getattr(p, "count", 1) for p in pieces[:-1]]).tolist()
    return {piece.number: piece.samples for piece in pieces if isinstance(piece, Block)}


@settings(max_examples=40)
@given(st.sampled_from([(2, None), (4, 200), (2.37, None), (50 / 9, 130.25)]), st.lists(st.integers(0, 1000)))
def test_any_chunking_gives_the_same_blocks(shape, cuts):
    cell = make_cell(*shape)
    whole, cut = frame(cell, [(0, 1000)]), frame(cell, pairwise(sorted([0, *cuts, 1000])))
    assert whole.keys() == cut.keys() == set(range(cell.first_block_from(1001 - cell.block_samples)))
    assert all(np.array_equal(whole[number], cut[number]) for number in whole)


@pytest.mark.parametrize(("gap", "lost"), [(440, {5}), (435, {5}), (430, {4, 5}), (451, {5, 6}), (402, {4, 5})])
def test_a_gap_spreads_by_the_filters_reach_and_no_further(gap, lost):
    """Block 5 is samples 403 to 479, and the filter reads 32 more on each side."""
    cell = make_cell(4)
    whole, broken = frame(cell, [(0, 1000)]), frame(cell, [(0, gap), (gap + 1, 1000)])
    assert whole.keys() - broken.keys() == lost
    assert all(np.array_equal(whole[number], broken[number]) for number in broken)


@pytest.mark.parametrize("step", [2, 2.37, 8])
def test_white_noise_keeps_its_power_and_stays_white(step):
    noise = gaussian(np.random.default_rng(1), round(20_000 * step), 2)
    symbols = np.concatenate([b.samples for b in Framer(make_cell(step)).push(Chunk("s", 0, noise))])
    assert np.var(symbols) == pytest.approx(1, abs=0.02)
    assert abs(np.mean(symbols[1:] * symbols[:-1].conj())) < 0.02


def test_a_decimal_ratio_does_not_drift():
    assert make_cell(250_000 / 15_000).block_start(3 * 10**12) == 3 + 10**15


def test_an_exported_waveform_is_received_as_its_device(start, tmp_path):
    start("covrx", "init", "--preset", "sdr", "--waveform", "tx", "--device", 7).succeeds()
    recording = sigmf.sigmffile.fromfile(str(tmp_path / "tx.sigmf-meta"))
    recording.validate()
    samples, metadata = recording.read_samples(), json.loads((tmp_path / "tx.sigmf-meta").read_text())
    assert np.abs(samples).max() < 1
    assert metadata["global"]["core:sample_rate"] == 60000

    peak = metadata["annotations"][0]["core:sample_start"]
    cell, rng = Cell.load(tmp_path / "cell.toml").replace(frame={"offset": peak - 5}), np.random.default_rng(0)
    heard = samples[:, None] * gaussian(rng, 1, 16) + 0.01 * gaussian(rng, len(samples), 16)
    found = Detector(cell).detect(Framer(cell).push(Chunk("s", 0, heard, end=True))[0].samples)
    assert found.devices.tolist() == [7]
    assert found.delays[0] == pytest.approx(1.25, abs=0.005)
    assert "from 0 to 199" in start("covrx", "init", "-", "--waveform", "other", "--device", 200).refusal()
