"""Several sites and their devices on a unit square. Path loss and delay follow from the distance."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from emulator.air.deployment import Deployment
from emulator.air.propagation import LOSS_PER_DECADE_DB, Samples
from emulator.air.scene import Scene, Truth
from receiver.arrays import Reals
from receiver.errors import UserError

_HEIGHT = 0.02  # added to each distance, so that no device is at a site itself
_SHADOWING_DB = 4.0  # where the scene has none of its own
_REACH = 1 / 1.1  # the distance at which a device has the cell's largest delay
_SITE_SEEDS = 2**40  # added to the seed for each site, whose fading, noise and radio are its own


class Layout(NamedTuple):
    """Each is (sites, 2·devices): the devices before any move, and then after it."""

    delays: NDArray[Any]
    snr_db: Reals


@dataclass(frozen=True)
class SiteScene(Scene):
    """What one site hears. All sites hear the same devices, packets and interferers."""

    sites: int = field(default=1, kw_only=True)
    index: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cell.prach or self.propagation.path_loss or self.propagation.channels:
            raise UserError("--sites places the devices itself: leave out --path-loss, --channels and a PRACH cell")

    @classmethod
    def first_of(cls, scene: Scene, sites: int) -> Self:
        return cls(**_fields(scene, deployment=scene.deployment or Deployment()), sites=sites)

    @property
    def name(self) -> str:
        return _name(self.index)

    @cached_property
    def all(self) -> list[Self]:
        return [replace(self, seed=self._common.seed + _SITE_SEEDS * i, index=i) for i in range(self.sites)]

    @cached_property
    def _common(self) -> Scene:
        propagation = replace(self.propagation, shadowing_db=0.0)
        return Scene(**_fields(self, seed=self.seed - _SITE_SEEDS * self.index, propagation=propagation))

    @cached_property
    def _layout(self) -> Layout:
        """Sites stand in rows, and each device sets its power so that its best site hears its level."""
        cell, rng = self.true_cell, np.random.default_rng([self._common.seed, 0, 9])
        columns = math.ceil(math.sqrt(self.sites))
        row, column = np.divmod(np.arange(self.sites), columns)
        places = (column + 0.5) / columns + 1j * (row + 0.5) / (row[-1] + 1)
        distances = np.abs(places[:, None] - rng.random((2 * cell.devices, 2)) @ [1, 1j]) + _HEIGHT
        shadowing = (self.propagation.shadowing_db or _SHADOWING_DB) * rng.normal(size=distances.shape)
        gains_db = shadowing - LOSS_PER_DECADE_DB * np.log10(distances)
        delays = cell.max_delay * np.minimum(distances / _REACH, 1)
        snr_db = np.tile(self._common.levels_db, 2) + gains_db - gains_db.max(axis=0)
        return Layout(delays if cell.radio.fractional_delay else delays.astype(np.int64), snr_db)

    @cached_property
    def levels_db(self) -> Reals:
        return self._layout.snr_db[self.index, : self.cell.devices]

    @cached_property
    def _direct(self) -> Samples:
        shape = 2 * self.cell.devices, self.cell.antennas
        return np.asarray(np.exp(2j * np.pi * np.random.default_rng([self.seed, 0, 10]).random(shape)))

    def _truth(self, rng: np.random.Generator, number: int, retrying: frozenset[int] = frozenset()) -> Truth:
        sent, rng = self._common.truth(number, retrying), rng.spawn(1)[0]
        assert self._common.population
        rows = self._common.population.rows(sent.devices, number)
        delays, snr_db = self._layout.delays[:, rows], self._layout.snr_db[self.index, rows]
        direct = self._direct[rows] * np.exp(2j * np.pi * rng.random((len(rows), 1)))
        channels = self.propagation.around(direct, rng) * 10 ** (snr_db[:, None] / 20)
        at_sites = {_name(i): each for i, each in enumerate(delays)}
        return replace(
            sent, delays=delays[self.index], snr_db=snr_db, channels=channels, direct=direct, site_delays=at_sites
        )

    def interference(self, index: int, count: int) -> Samples:
        return self._common.interference(index, count)


def _name(index: int) -> str:
    return f"site{index + 1}"


def _fields(scene: Scene, **changes: Any) -> dict[str, Any]:
    return {name: getattr(scene, name) for name in Scene.__dataclass_fields__} | changes


def sites_of(scene: Scene) -> list[Scene]:
    return list(scene.all) if isinstance(scene, SiteScene) else [scene]
