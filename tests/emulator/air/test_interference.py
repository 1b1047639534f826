import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.interference import Interferer
from emulator.air.scene import Scene
from emulator.options import SceneOptions
from emulator.stream.emit import chunks
from emulator.stream.record import record
from receiver.cell import template
from receiver.framing import Framer

OVERSAMPLED = {"samples_per_symbol": 4, "sample_rate": 4e6}
RADIOS = [{"sample_rate": 1e6}, OVERSAMPLED]


@pytest.fixture
def cell(cell):
    return cell.replace(antennas=4, noise_power=1.0)


@pytest.fixture
def noiseless(monkeypatch):
    monkeypatch.setattr("emulator.air.scene.gaussian", lambda _, *shape: np.zeros(shape))


def scene_with(cell, *texts, active=0):
    return Scene(cell, active, 1, interferers=tuple(Interferer.parse(text, cell) for text in texts))


def blocks_of(scene, count):
    return np.array([scene.draw(number)[0] for number in range(count)])


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


@pytest.mark.parametrize("radio", RADIOS)
@pytest.mark.parametrize(
    ("text", "share"),
    [
        ("tone:30", 1),
        ("tone:30,hz=-480e3", 1),  # where the matched filter has begun to fall
        ("noise:30", 1),
        ("chirp:30", 1),
        ("coloured:30", 1),
        ("burst:30", 20 / 26),
        ("burst:30,symbols=5", 5 / 26),
        ("impulse:30", 1 / 26),
        ("cell:20,devices=10", 24 / 26),
    ],
)
def test_a_level_is_over_the_noise_after_the_matched_filter(cell, noiseless, radio, text, share):
    """The fewest draws are the short burst's 400, for which 3σ is 0.65 dB."""
    blocks = blocks_of(scene_with(cell.replace(radio=radio), text), 80)
    assert power_db(blocks) == pytest.approx(30 + 10 * np.log10(share), abs=0.65)


@pytest.mark.parametrize("radio", [*RADIOS, {"samples_per_symbol": 2.5, "sample_rate": 2.5e6}])
def test_a_stream_holds_what_single_blocks_do_however_it_is_cut(cell, noiseless, radio):
    texts = ["tone:9", "noise:9,profile=etu", "chirp:9,chance=0.5", "burst:9,profile=EPA", "impulse", "coloured:9"]
    texts += ["cell:0", *["neighbour"] * ("samples_per_symbol" in radio)]
    scene = scene_with(cell.replace(radio=radio, frame={"offset": 200}), *texts)
    framer = Framer(scene.cell)
    framed = [block.samples for chunk in chunks(scene, "s", 7) for block in framer.push(chunk)]
    assert np.allclose(framed[:6], blocks_of(scene, 6), atol=1e-4)


def test_an_interferer_leaves_the_devices_and_the_noise_as_they_were(cell):
    clean, beside = scene_with(cell, active=5), scene_with(cell, "tone:10", active=5)
    assert np.allclose(beside.draw(3)[0] - clean.draw(3)[0], beside.interference(3 * 26, 26))


def test_a_tone_keeps_its_phase_and_a_chirp_sweeps_the_band(cell):
    def frequencies(text):
        stream = scene_with(cell.replace(radio=OVERSAMPLED), text).interference(0, 2000)[:, 0]
        return np.angle(stream[1:] / stream[:-1]) / (2 * np.pi) * 4e6

    assert np.allclose(frequencies("tone,hz=1234"), 1234)
    swept = frequencies("chirp,symbols=50")
    assert [swept.min(), swept.max()] == pytest.approx([-5e5, 5e5], rel=0.02)
    assert np.median(np.diff(swept)) == pytest.approx(1e6 / 200)


@pytest.mark.parametrize(
    ("texts", "rank"),
    [(["noise"], 1), (["noise", "noise", "burst"], 3), (["noise,profile=ETU"], 4), (["coloured"], 4)],
)
def test_each_path_has_its_own_direction(cell, noiseless, texts, rank):
    block, _ = scene_with(cell.replace(radio={"sample_rate": 1e6}), *texts).draw(0)
    assert np.linalg.matrix_rank(block, 0.01 * np.linalg.norm(block, 2)) == rank


def test_an_event_has_its_length_and_its_chance(cell, noiseless):
    """Of 400 blocks 100 are expected to hold it, and 3.5σ is 30."""
    for text, symbols in ("impulse", 1), ("burst", 20), ("tone", 26):
        lengths = blocks_of(scene_with(cell, f"{text},chance=0.25"), 400).any(axis=2).sum(axis=1)
        assert set(lengths) == {0, symbols}
        assert abs(np.count_nonzero(lengths) - 100) < 30


def spectrum_db(scene, lower, upper):
    """The mean density between two frequencies in cycles a symbol, over the noise's."""
    window = np.blackman(8192)[:, None] ** 2
    spectrum = np.fft.fft(scene.interference(0, 8192) * window, axis=0) / np.linalg.norm(window)
    frequencies = np.fft.fftfreq(8192) * scene.cell.radio.samples_per_symbol
    return power_db(spectrum[(lower < frequencies) & (frequencies < upper)])


@pytest.mark.parametrize("step", [2.4, 4, 8])
def test_a_neighbour_keeps_out_of_the_band(cell, step):
    scene = scene_with(cell.replace(radio={"samples_per_symbol": step}), "neighbour:60")
    assert power_db(scene.interference(0, 20_000)) == pytest.approx(60 - 10 * np.log10(step), abs=0.3)
    assert spectrum_db(scene, -0.675, 0.675) < -40


def test_coloured_noise_falls_across_the_band(cell):
    scene = scene_with(cell, "coloured:10")
    assert spectrum_db(scene, -0.3, -0.2) - spectrum_db(scene, 0.24, 0.26) == pytest.approx(20, abs=1.5)


@pytest.mark.parametrize("radio", RADIOS)
def test_a_recording_is_played_in_a_loop_at_its_level(cell, noiseless, tmp_path, radio):
    samples = np.random.default_rng(0).normal(size=(520, 2)) @ [1, 1j] + 3 * np.exp(0.1j * np.pi * np.arange(520))
    samples.astype(np.complex64).tofile(tmp_path / "a, b.dat")
    scene = scene_with(cell.replace(radio=radio), f"recording:25,file={tmp_path}/a, b.dat,format=cf32")
    assert power_db(blocks_of(scene, 20)) == pytest.approx(25, abs=0.05)
    heard = scene.interference(0, 1040)[:, 0]
    assert np.allclose(heard[:520], heard[520:])
    assert np.allclose(np.sort(abs(heard[:520])) / abs(heard).max(), np.sort(abs(samples)) / abs(samples).max())


def test_a_recording_of_the_whole_array_keeps_its_directions(cell, tmp_path):
    record(Scene(cell.replace(radio={"sample_rate": 1e3}), 5, 0), 4, tmp_path / "other", lambda *_: None)
    scene = scene_with(cell.replace(radio={"sample_rate": 2e3}), f"recording:10,file={tmp_path}/other")
    assert np.linalg.matrix_rank(heard := scene.varied(antennas=3).interference(0, 104)) == 3
    assert power_db(heard) == pytest.approx(10)
    with pytest.raises(ValueError, match="4 antennas, fewer than 8"):
        scene.varied(antennas=8)


def test_the_full_scale_makes_room_for_an_interferer(cell):
    scene = Scene(cell, 0, 1, frontend=Frontend(clip_db=11), interferers=(Interferer("tone", 40),))
    assert power_db(scene.draw(0)[0]) == pytest.approx(40, abs=0.1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hum:3", "no kind of interferer 'hum'"),
        ("tone:loud", "level must be a number"),
        ("tone:nan", "level must be a number"),
        ("tone:3,symbols=2", "tone has no key symbols"),
        ("burst:3,symbols=2.5", "symbols must be a whole number"),
        ("noise:3,chance=2", "chance must be a number from 0 to 1"),
        ("noise:3,profile=EVA", "no profile 'EVA'"),
        ("tone:3,hz=5", "need radio.sample_rate"),
        ("neighbour:3", "needs radio.samples_per_symbol"),
        ("recording:3", "file=NAME"),
        ("recording:3,file=nowhere.cu8", "no file nowhere.cu8"),
    ],
)
def test_a_mistake_names_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        SceneOptions(interferer=[text]).scene(None)


def test_interferers_lie_around_the_cells_band(cell, noiseless):
    shifted = cell.replace(radio=OVERSAMPLED | {"shift_hz": 1.2e6})
    assert power_db(blocks_of(scene_with(shifted, "tone:30,hz=1e5"), 2)) == pytest.approx(30, abs=0.1)
    assert power_db(blocks_of(scene_with(shifted, "neighbour:30"), 2)) < 0


def test_a_prach_has_interferers_too(noiseless, tmp_path):
    prach = template.parse(template.cell_text(preset="prach")).replace(noise_power=1.0)
    np.random.default_rng(0).normal(size=40_000).astype("<f4").tofile(tmp_path / "other.cf32")
    for text in "cell:10,devices=10", f"recording:20,file={tmp_path / 'other.cf32'}":
        assert power_db(blocks_of(scene_with(prach, text), 10)) == pytest.approx(20, abs=1.5)
