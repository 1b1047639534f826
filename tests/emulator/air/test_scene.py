import json

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.propagation import Channels, Propagation
from emulator.air.scene import Scene
from emulator.stream.emit import chunks
from emulator.stream.record import record
from receiver.framing import Chunk, Framer


def test_the_samples_have_the_models_covariance(cell):
    cell = cell.replace(antennas=40_000)
    block, truth = Scene(cell, 5, 0).draw(0)
    expected = np.eye(cell.block_length, dtype=complex)
    for device, delay in zip(truth.devices, truth.delays, strict=True):
        atom = np.pad(cell.preambles[device], (delay, cell.max_delay - delay))
        expected += 10 ** (cell.edge_snr_db / 10) * np.outer(atom, atom.conj())
    whitened = np.linalg.solve(np.linalg.cholesky(expected * cell.noise_power), block)
    assert np.abs(whitened @ whitened.conj().T / cell.antennas - np.eye(cell.block_length)).max() < 0.025  # 5σ


@pytest.mark.parametrize("frame", [{}, {"period": 90, "offset": 200}])
def test_chunks_straddle_blocks_and_frame_back_into_them(cell, frame, monkeypatch):
    scene = Scene(cell.replace(frame=frame), 5, 0)
    stream, framer = list(chunks(scene, "s", 6)), Framer(scene.cell)
    assert scene.cell.period % len(stream[0].samples)
    blocks = [block.samples for chunk in stream for block in framer.push(chunk)]
    assert np.var(np.subtract(blocks, [scene.draw(n)[0] for n in range(6)])) == pytest.approx(2 * 4.074, rel=0.1)

    monkeypatch.setattr(
        "emulator.air.scene.gaussian", lambda _, *shape: np.zeros(shape)
    )  # only their noise differs
    framer = Framer(scene.cell)
    blocks = [block.samples for chunk in chunks(scene, "s", 6) for block in framer.push(chunk)]
    assert np.any(blocks)
    assert np.array_equal(blocks, [scene.draw(n)[0] for n in range(6)])


def test_path_loss_places_devices_evenly_over_the_area(cell):
    """Half the radius is 11.3 dB, and holds 24% of the area outside the inner tenth. 3σ is 0.013."""
    cell = cell.replace(preambles={"devices": 10_000})
    above = Scene(cell, 1, 0, propagation=Propagation(path_loss=True)).levels_db - cell.edge_snr_db
    assert 0 <= above.min() <= above.max() <= 37.6
    assert np.mean(above > 11.32) == pytest.approx(0.242, abs=0.013)


def test_correlation_falls_with_the_distance_between_antennas():
    rows = Propagation(correlation=0.8).fading(np.random.default_rng(0), 40_000, 4)
    assert np.allclose(rows[:, 0].conj() @ rows / len(rows), 0.8 ** np.arange(4), atol=0.025)  # 5σ


def test_channels_from_a_file_keep_their_shape_at_unit_power(tmp_path, cell):
    np.savez(tmp_path / "own.npz", H=[[3, 4j, 9]])
    propagation = Propagation(channels=Channels.load(tmp_path / "own.npz"))
    rows = propagation.fading(np.random.default_rng(0), 5, 2)
    assert np.allclose(rows[:, 1] / rows[:, 0], 4j / 3)
    assert np.allclose(np.mean(abs(rows) ** 2, axis=1), 1)
    with pytest.raises(ValueError, match="3 antennas"):
        Scene(cell, 1, 0, propagation=propagation)


@pytest.mark.parametrize(
    "air",
    [
        {"frame": {"offset": 63}},
        {"frame": {"offset": 5}},
        {"frame": {"period": 27}},
        {"preambles": {"seed": 9}, "noise_power": 7.0},
        {"radio": {"fractional_delay": True}},
        {"max_delay": 0},
    ],
)
def test_air_that_the_receiver_does_not_expect_is_framed_on_its_own_grid(cell, air, monkeypatch):
    monkeypatch.setattr("emulator.air.scene.gaussian", lambda _, *shape: np.zeros(shape))
    cell = cell.replace(frame={"offset": 60, "period": 26})
    scene, framer = Scene(cell, 5, 0, air=cell.replace(**air)), Framer(cell)
    stream = [chunk.samples for chunk in chunks(Scene(scene.air, 5, 0), "s", 9)]
    framed = [block.samples for block in framer.push(Chunk("s", 0, np.concatenate(stream)))]
    assert np.allclose(framed[:5], [scene.draw(n)[0] for n in range(5)])
    assert not np.allclose(framed[1], Scene(cell, 5, 0).draw(1)[0])


def test_a_receiver_can_be_told_less_of_the_same_air(cell):
    scene = Scene(cell.replace(radio={"fractional_delay": True}), 5, 0)
    blind = scene.told(noise_power=None, radio={"fractional_delay": False})
    assert (blind.cell.noise_power, blind.cell.radio.fractional_delay) == (None, False)
    assert np.array_equal(blind.draw(1)[0], scene.draw(1)[0])
    assert blind.varied(antennas=3).draw(0)[0].shape == (26, 3)
    with pytest.raises(ValueError, match="--air has 32 antennas and the cell 3"):
        scene.told(antennas=3)


def test_the_full_scale_counts_dc(cell):
    clipped, whole = (Scene(cell, 4, 0, frontend=Frontend(dc_db=40, clip_db=db)).draw(0)[0] for db in (10, None))
    assert np.array_equal(clipped, whole)


def test_a_recordings_truth_follows_the_clock(cell, tmp_path):
    cell = cell.replace(max_delay=0, frame={"period": 1000})
    path = record(Scene(cell, 1, 0, frontend=Frontend(clock_ppm=1000)), 11, tmp_path / "a", lambda *_: None)
    assert json.loads(path.read_text())["annotations"][-1]["core:sample_start"] == 10_010
