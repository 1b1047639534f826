"""The kernels of the search, each against its plain formula."""

import numpy as np
import pytest
from scipy import special

from emulator.air.waveform import gaussian
from receiver.detection.kernels.belief import NO_BELIEF, TOLD
from receiver.detection.kernels.roster import admit, likeliest, new_roster, note_screen, offer, settle
from receiver.detection.kernels.survey import survey
from receiver.detection.kernels.woodbury import FITTED, FIXED
from receiver.detection.model.covariance import Covariance

ANTENNAS, LEVELS, CHANCES = 4, np.array([0.1, 0.2, 0.4, 0.8]), np.array([0.1, 0.4, 0.3, 0.2])


def belief_of(devices, **changes):
    told = np.zeros(devices, TOLD)
    told["activity"], told["width"] = np.nan, np.inf
    keys = {"levels": LEVELS, "chances": CHANCES.copy(), "load": 0.3, "antennas": float(ANTENNAS)}
    return NO_BELIEF._replace(told=told, **keys | changes)


def cavity_of(atom, atoms, variance, mean, factor):
    """From the definition, for an atom that has no site."""
    inverse = np.linalg.inv(np.eye(len(factor)) + (atoms.T * variance) @ atoms.conj())
    q = (atom.conj() @ inverse @ atom).real
    return atom.conj() @ inverse @ (factor - atoms.T @ mean) / q, 1 / q


def level_weights(ratio, cavity):
    rests = cavity / (LEVELS + cavity)
    rests[-1] = min(rests[-1], 1 / ratio)
    return CHANCES * np.exp(ANTENNAS * ((1 - rests) * ratio + np.log(rests))), 1 - rests


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("count", "rows"), [(1, 8), (19, 12), (40, 50)])
def test_cavities_and_the_residual_match_their_definitions(seed, count, rows):
    rng = np.random.default_rng(seed)
    atoms, factor, mean = gaussian(rng, count, rows), gaussian(rng, rows, 4), 0.1 * gaussian(rng, count, 4)
    variance = rng.random(count) * (rng.random(count) < 0.7)
    owners = np.where(np.arange(count) % 3, FIXED, FITTED)
    mean[owners == FITTED] = 0
    swept = Covariance.swept(atoms, variance, mean, factor, 4, owners, np.ones(count), NO_BELIEF)
    assert np.array_equal(swept.power[owners == FIXED], variance[owners == FIXED])
    inverse = np.linalg.inv(np.eye(rows) + (atoms.T * swept.power) @ atoms.conj())
    assert np.allclose(swept.inverse(), inverse, atol=1e-3)
    assert np.allclose(swept.residual.w, inverse @ (factor - atoms.T @ mean), atol=1e-3)
    assert swept.residual.trace == pytest.approx(inverse.trace().real, rel=0.01)
    for i, others in enumerate(1 - np.eye(count)):
        channel, cavity = cavity_of(atoms[i], atoms, swept.power * others, mean * others[:, None], factor)
        assert np.allclose(swept.channel[i], channel, atol=2e-3)
        assert swept.cavity[i] == pytest.approx(cavity, rel=2e-3)


@pytest.mark.parametrize("amplitude", [0.45, 0.6, 1.3])
def test_a_pass_moves_a_device_to_its_better_atom_and_matches_the_posterior(amplitude):
    rng = np.random.default_rng(1)
    atoms = gaussian(rng, 3, 24)
    factor = (gaussian(rng, 24, ANTENNAS) + amplitude * np.outer(atoms[2], np.ones(ANTENNAS))) / ANTENNAS**0.5
    variance, mean = np.array([0.3, 0.05, 0]), np.array([[0.02], [0.05], [0]]) * np.ones(ANTENNAS, complex)
    channel, cavity = cavity_of(atoms[2], atoms[:1], variance[:1], mean[:1], factor)
    power = np.vdot(channel, channel).real
    weights, shrinks = level_weights(power / cavity, cavity)
    weights = 0.3 * 0.01 * weights / (0.3 * 0.01 * weights.sum() + 0.7)
    spread = weights @ shrinks * cavity + (weights @ shrinks**2 - (weights @ shrinks) ** 2) * power

    owners, chances = np.array([FIXED, 0, 0]), np.full(3, 0.01)
    swept = Covariance.swept(atoms, variance, mean, factor, ANTENNAS, owners, chances, belief_of(1))
    assert swept.power[1] == 0
    assert np.allclose(swept.mean[2] + swept.power[2] * swept.response[2], weights @ shrinks * channel, atol=1e-3)
    widest = cavity * (1 - 0.15 * (1 - weights @ shrinks))
    assert 1 / (1 / swept.power[2] + 1 / cavity) == pytest.approx(min(spread, widest), rel=0.01)


def test_the_evidence_is_the_mean_likelihood_ratio_under_the_learnt_levels():
    rng, roster, belief = np.random.default_rng(0), new_roster(400), belief_of(400)
    is_active = np.arange(400) < 100
    roster["ratio"] = rng.gamma(ANTENNAS, 1 / ANTENNAS, 400) * np.where(is_active, 1 + 0.4 / 0.02, 1)
    roster["cavity"], roster["is_tried"] = 0.02, 1
    load, _ = survey(roster, 1.0, belief)
    assert load == pytest.approx(0.25, abs=0.02)
    assert belief.chances.argmax() == 2
    expected = [np.log(level_weights(ratio, 0.02)[0] @ (belief.chances / CHANCES)) for ratio in roster["ratio"]]
    assert np.allclose(roster["evidence"], expected, atol=0.01)
    assert np.allclose(roster["probability"], special.expit(expected + special.logit(load)), atol=0.01)


def test_the_evidence_of_a_steady_channel_follows_rices_law():
    roster, belief = new_roster(1), belief_of(1, trust=1.0, chances=np.zeros(4) + 1e-30)
    belief.told["snr"], belief.told["steady"] = 0.11, 0.1
    roster["ratio"], roster["cavity"], roster["alignment"], roster["is_tried"] = 4.0, 0.03, 0.8, 1
    survey(roster, 1.0, belief)
    total, along = 0.01 + 0.03, np.sqrt(4 * 0.03 * 0.1 * 0.8)
    plain = ANTENNAS * (0.01 / total * 4 + np.log(0.03 / total) - 0.1 / total)
    assert roster["evidence"][0] == pytest.approx(plain + np.log(special.i0(2 * ANTENNAS * along / total)), abs=0.3)


def test_the_rosters_kernels_match_their_plain_twins():
    rng, roster, belief = np.random.default_rng(0), new_roster(50), belief_of(50, noise=4.0)
    devices, variance = np.array([3, 3, 7, 7, 9, 20]), np.array([0, 2.0, 0, 0, 0, 3])
    ratio, places = np.array([9.0, 5, 1, 2, 4, 8]), np.arange(12.0).reshape(6, 2)
    means, swept = np.zeros((50, 1), complex), (variance, np.ones((6, 1), complex), ratio, np.ones(6))
    held, atoms, _ = settle(roster, means, devices, places, (*swept, swept[1]), 3.0, belief)
    assert (held.tolist(), atoms.tolist()) == ([3, 9, 20], [1, 4, 5])
    assert np.array_equal(roster["place"][[3, 7, 9, 20]], places[[1, 3, 4, 5]])
    assert (roster["variance"][20], means[20, 0]) == (12, 2)

    screened, points, near = 1 + rng.exponential(size=(50, 3)), rng.normal(size=(3, 2)), np.full(2, 99.0)
    note_screen(roster, *likeliest(screened, np.zeros((0, 0)), 0.0, points), near, np.ones(50), belief.told)
    is_new = ~np.isin(np.arange(50), devices)
    assert np.array_equal(roster["ratio"][is_new], screened.max(axis=1)[is_new])
    assert np.array_equal(roster["point"], points[screened.argmax(axis=1)])

    entering = admit(roster, 0.5, 3.0, 50)
    assert entering.tolist() == np.flatnonzero(is_new & (roster["ratio"] > 3)).tolist()
    assert roster["ratio"][admit(roster, 0.5, 3.0, 4)].min() >= np.sort(roster["ratio"][entering])[-4]
    both, roster["here"] = np.concatenate([held, entering]), 0.5
    (owners, at, start, _), entered = offer(roster, both, np.ones((len(both), 2)), 8, near, 1.0, 3.0, belief)
    assert owners.tolist() == [n for n in np.roll(np.arange(50), -8) if n in both]
    assert np.array_equal(at, roster["place"][owners] + 1)
    assert np.allclose(start, np.where(is_new, (roster["ratio"] - 1) / 2, roster["variance"])[owners])
    assert entered == pytest.approx(start[is_new[owners]].sum())
