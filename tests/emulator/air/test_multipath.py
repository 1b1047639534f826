import numpy as np
import pytest
from scipy import special

from emulator.air.multipath import PROFILES, Multipath, with_phase_noise
from emulator.air.propagation import Channels, Propagation
from emulator.air.scene import Scene
from emulator.scoring import count_errors
from emulator.stream import truth
from emulator.stream.emit import chunks
from receiver.cell import pulse
from receiver.framing import Framer


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def noiseless(monkeypatch):
    monkeypatch.setattr("emulator.air.scene.gaussian", lambda _, *shape: np.zeros(shape))


def taps_of(profile):
    """Delays in seconds from their mean, and powers that sum to 1."""
    delays, powers = 1e-9 * np.array(PROFILES[profile][0]), 10 ** (np.array(PROFILES[profile][1]) / 10)
    return delays - np.average(delays, weights=powers), powers / powers.sum()


@pytest.mark.parametrize(("profile", "spread_ns"), [("EPA", 43), ("ETU", 991), ("TDLA30", 30), ("TDLC300", 300)])
def test_a_profile_has_the_delay_spread_of_its_standard(profile, spread_ns):
    delays, powers = taps_of(profile)
    assert 1e9 * np.sqrt(delays**2 @ powers) == pytest.approx(spread_ns, abs=0.5)


def test_gains_follow_jakes_in_time_and_the_profile_in_frequency(rng):
    """Over 8,000 antennas, 4σ of a correlation is 0.045."""
    times = np.arange(40)
    gains = Multipath(doppler_hz=50).apply(np.ones((40, 1), complex), 1000, 8000, rng)
    assert np.allclose(gains @ gains[0].conj() / 8000, special.j0(2 * np.pi * 0.05 * times), atol=0.045)

    response = np.fft.fft(Multipath("ETU").apply(np.eye(40, 1, dtype=complex), 4e6, 8000, rng), axis=0)
    delays, powers = taps_of("ETU")
    expected = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(40, 1 / 4e6), delays)) @ powers
    assert np.allclose(response @ response[0].conj() / 8000, expected, atol=0.045)


@pytest.mark.parametrize("rician_db", [0, 10])
def test_a_line_of_sight_steadies_the_power(rng, rician_db):
    power = abs(Multipath(rician_db=rician_db).apply(np.ones((1, 1), complex), 1, 40_000, rng)) ** 2
    factor = 10 ** (rician_db / 10)
    assert [power.mean(), power.var()] == pytest.approx([1, (1 + 2 * factor) / (1 + factor) ** 2], rel=0.05)


def test_phase_noise_has_its_linewidth(rng):
    """A Lorentzian line of that full width has the autocorrelation exp(-π·linewidth·t)."""
    sent = with_phase_noise(np.ones((30, 8000), complex), 1000, 20, rng)
    assert np.allclose(sent @ sent[0].conj() / 8000, np.exp(-np.pi * 0.02 * np.arange(30)), atol=0.045)


@pytest.mark.parametrize("radio", [{}, {"fractional_delay": True}, {"samples_per_symbol": 2.5}])
def test_a_devices_taps_lie_around_its_true_delay(cell, noiseless, radio):
    """Against the sum over taps of the receiver's own pulse. One symbol of error would give 0.7 or more."""
    rate = {"sample_rate": 1e6 * radio.get("samples_per_symbol", 1)}
    cell = cell.replace(antennas=2000, max_delay=8, radio=radio | rate, frame={"period": 500}, noise_power=1.0)
    block, sent = Scene(cell, 1, 0, propagation=Propagation(profile="ETU")).draw(0)
    delays, powers = taps_of("ETU")
    lags = np.arange(32)[:, None] - np.arange(24) - (sent.delays + 1e6 * delays)[:, None, None]
    atoms = pulse.raised_cosine(lags, 0.35) @ cell.preambles[sent.devices[0]]
    expected = 10 ** (sent.snr_db / 10) * (atoms.T * powers) @ atoms.conj()
    assert np.linalg.norm(block @ block.conj().T / 2000 - expected) < 0.08 * np.linalg.norm(expected)


def test_a_stream_holds_what_single_blocks_do(cell, noiseless):
    moving = Propagation(10, correlation=0.5, profile="TDLC300", doppler_hz=3e3, rician_db=3, phase_noise_hz=100)
    scene = Scene(cell.replace(radio={"sample_rate": 1e6}), 5, 0, propagation=moving)
    framer = Framer(scene.cell)
    framed = [block.samples for chunk in chunks(scene, "s", 5) for block in framer.push(chunk)]
    assert np.std(framed) > 1
    assert np.allclose(framed[:4], [scene.draw(number)[0] for number in range(4)], atol=0.01)


def test_under_multipath_a_delay_is_right_within_a_symbol(cell):
    cell = cell.replace(radio={"sample_rate": 1e6, "fractional_delay": True})
    for profile, misses in (None, [0, 5, 5]), ("ETU", [0, 0, 5]):
        _, sent = truth.decode(
            truth.encode("s", 0, Scene(cell, 5, 0, False, Propagation(profile=profile)).truth(0))
        )
        assert [count_errors(sent, sent.devices, sent.delays + by, 30).misses for by in (0.7, 0.9, 1.1)] == misses


@pytest.mark.parametrize(
    ("rate", "keys", "cause"),
    [
        (None, {"doppler_hz": 5}, "need radio.sample_rate"),
        (1e6, {"profile": "EVA"}, "choose from EPA"),
        (1e3, {"doppler_hz": 400}, "at most 384.6"),
        (1e8, {"profile": "ETU"}, "500 symbols"),
        (1e6, {"rician_db": 3, "channels": Channels(np.ones((1, 32)), "")}, "flat and still"),
    ],
)
def test_a_mistake_names_its_cause(cell, rate, keys, cause):
    with pytest.raises(ValueError, match=cause):
        Scene(cell.replace(radio={"sample_rate": rate}), 1, 0, propagation=Propagation(**keys))
