"""The memory alone, on made-up sightings."""

import numpy as np
import pytest

from receiver import Cell, Prior
from receiver.memory import Memory, Sightings
from receiver.memory.sightings import SIGHTING

DEVICES, ANTENNAS, LENGTH = 40, 4, 100
EVERYONE = np.arange(DEVICES)
WHOLE = Cell({"devices": DEVICES, "length": LENGTH}, antennas=ANTENNAS, max_delay=4, edge_snr_db=-6)
REAL = WHOLE.replace(radio={"fractional_delay": True, "sample_rate": 100.0, "max_frequency_offset_hz": 5.0})


class Field:
    """Devices with a line of sight, as a detector would see them through a noise of 1."""

    def __init__(self, cell=WHOLE, steady=0.9, level=30.0):
        self.rng, self.memory, self.steady = np.random.default_rng(0), Memory(cell), steady
        self.blur = 0.03 * (cell is REAL)
        self.places = np.column_stack([self.rng.integers(4, size=DEVICES), self.rng.uniform(-2, 2, DEVICES)])
        self.places[:, 1] *= cell is REAL
        self.levels = np.full(DEVICES, level, float)
        self.direct = np.exp(2j * np.pi * self.rng.random((DEVICES, ANTENNAS)))

    def gaussian(self, *shape):
        return self.rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ [1, 1j]

    def channels(self, devices):
        direct = self.direct[devices] * np.exp(2j * np.pi * self.rng.random((len(devices), 1)))
        fading = self.steady**0.5 * direct + (1 - self.steady) ** 0.5 * self.gaussian(*direct.shape)
        return fading * self.levels[devices, None] ** 0.5

    def sightings(self, devices, places, seen, evidence):
        records, norms = np.zeros(len(devices), SIGHTING), np.linalg.norm(seen, axis=1, keepdims=True)
        records["device"], records["place"], records["evidence"] = devices, places, evidence
        records["ratio"], records["cavity"] = norms[:, 0] ** 2 / ANTENNAS, 1
        return Sightings(records, (seen / norms).astype(np.complex64), ANTENNAS, LENGTH, None)

    def hear(self, devices=EVERYONE, blocks=1, evidence=50):
        """Returns the devices that were flagged as changed."""
        devices, changed = np.array(devices, int), set()
        for _ in range(blocks):
            places = self.places[devices] + self.blur * self.rng.normal(size=(len(devices), 2))
            seen = self.channels(devices) + self.gaussian(len(devices), ANTENNAS)
            changed |= set(self.memory.learn(self.sightings(devices, places, seen, evidence)).tolist())
        return changed

    def assert_known(self):
        prior = self.memory.prior()
        assert prior.delay == pytest.approx(self.places[:, 0], abs=0.08)
        power = prior.noise_power * 10 ** (prior.snr_db / 10)
        assert np.log(power / self.levels) == pytest.approx(0, abs=0.4)
        along = np.abs((prior.channel.conj() * self.direct).sum(axis=1)) ** 2 / ANTENNAS**2
        assert np.log(along / (self.steady * self.levels)) == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("cell", [WHOLE, REAL])
def test_what_lasts_is_learnt(cell):
    field = Field(cell)
    assert field.memory.prior() is None
    assert not field.hear(blocks=200)
    field.assert_known()
    assert field.memory.prior().activity is None  # all send alike


def test_what_is_redrawn_is_not_told():
    field, told = Field(steady=0), []
    for _ in range(300):
        field.places[:, 0], field.levels = (
            field.rng.integers(5, size=DEVICES),
            10 ** field.rng.uniform(1, 3, DEVICES),
        )
        field.hear()
        prior = field.memory.prior() or Prior()
        told.append(
            [0 if each is None else np.isfinite(each).mean() for each in (prior.delay, prior.snr_db, prior.channel)]
        )
    assert (np.mean(told[100:], axis=0) < 0.03).all()


def test_a_drifting_crystal_stays_within_its_deviation():
    field, errors = Field(REAL), []
    slopes = field.rng.uniform(-0.01, 0.01, DEVICES)  # in cycles a preamble, which here are hertz
    for block in range(300):
        field.places[:, 1] += slopes
        if block > 100:
            prior = field.memory.prior(ahead=16)
            errors.append(
                (prior.frequency_offset_hz - field.places[:, 1] - 16 * slopes) / prior.frequency_deviation_hz
            )
        assert not field.hear(EVERYONE[field.rng.random(DEVICES) < 0.3]) or block < 100
    assert np.mean(np.abs(errors) < 3) > 0.99
    assert prior.frequency_deviation_hz.max() < 0.25
    field.hear([], blocks=1000)
    assert (field.memory.prior().frequency_deviation_hz > prior.frequency_deviation_hz).mean() > 0.8


@pytest.mark.parametrize("change", ["place", "level", "direction"])
def test_a_changed_device_is_flagged_and_learnt_anew(change):
    field = Field(level=100)
    field.hear(blocks=80)
    field.places[7, 0] += change == "place"
    field.levels[7] *= 30 if change == "level" else 1
    field.direct[7] *= [1, -1, 1, -1] if change == "direction" else 1
    assert field.hear() == {7}
    field.hear(blocks=20)
    field.assert_known()


@pytest.mark.parametrize("together", [20, 1])
@pytest.mark.parametrize("jump", ["timing", "frequency", "louder", "quieter", "phases"])
def test_a_jump_of_the_radio_is_followed_for_devices_that_have_not_sent_since(jump, together):
    field = Field(REAL, level=1000)
    field.hear(blocks=80)
    field.places += 0.6 * (jump == "timing"), -1.5 * (jump == "frequency")
    field.levels *= {"louder": 100, "quieter": 0.1}.get(jump, 1)
    field.direct *= np.exp(1j * np.array([0, 2, 4, 1]) * (jump == "phases"))
    changed = set().union(*(field.hear(devices) for devices in EVERYONE[:20].reshape(-1, together)))
    assert len(changed) <= (0 if together > 1 else 7)
    field.hear(sorted(changed), blocks=30)
    field.assert_known()
    assert field.memory.prior().frequency_offset_hz == pytest.approx(field.places[:, 1], abs=0.1)


def test_one_busy_device_that_moves_does_not_move_the_others():
    field = Field()
    field.hear(blocks=80)
    field.places[7, 0] += 1
    field.hear([7], blocks=30)
    field.assert_known()


def test_false_alarms_make_no_resident_even_at_one_place():
    field = Field(level=4)
    for _ in range(20):
        field.hear([], blocks=999)
        field.hear([3], evidence=5)
    assert field.memory.prior() is None
    field.hear([3], blocks=5)
    assert np.flatnonzero(np.isfinite(field.memory.prior().delay)).tolist() == [3]


def test_unusual_rates_are_told_and_none_is_told_as_nothing():
    field, rates = Field(), np.array([0.8, 0, *[0.1] * (DEVICES - 2)])
    for _ in range(500):
        field.hear(EVERYONE[field.rng.random(DEVICES) < rates])
    activity = field.memory.prior().activity
    assert activity[:2] == pytest.approx([0.8, 0.2 * rates.mean()], rel=0.1)
    assert np.isnan(activity[2:]).all()


@pytest.mark.parametrize("level", [0.0, 1.5])
def test_faint_devices_are_learnt_from_an_outside_decision(level):
    """Each is sighted at the highest of its five delays, which is often the noise's."""
    field = Field(steady=0, level=level)
    for _ in range(200):
        seen = field.gaussian(DEVICES, 5, ANTENNAS)
        seen[EVERYONE, field.places[:, 0].astype(int)] += field.channels(EVERYONE)
        best = np.linalg.norm(seen, axis=2).argmax(axis=1)
        sightings = field.sightings(EVERYONE, best[:, None] * [1, 0], seen[EVERYONE, best], evidence=0)
        assert not len(field.memory.learn(sightings.taught(np.where(EVERYONE > 0, np.inf, -np.inf))))
    prior = field.memory.prior()
    assert np.isnan(prior.snr_db[0])
    assert np.nanmean(prior.noise_power * 10 ** (prior.snr_db / 10)) == pytest.approx(level, abs=0.3)
    if level:
        is_told = np.isfinite(prior.delay)
        assert is_told.mean() > 0.7
        assert (prior.delay == field.places[:, 0])[is_told].all()
    else:
        assert prior.delay is None
