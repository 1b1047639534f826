"""What a sweep of several sites compares: the network, and sites that each decide alone."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.air.plane import SiteScene
from emulator.scoring import payloads_of
from receiver.arrays import Reals
from receiver.framing import Arrival, Block, Lost
from receiver.service.learning.learner import Learner
from receiver.service.network.recordings import LocalSite, fused
from receiver.service.workers.job import Job


class Pooled(NamedTuple):
    """What all the sites make of each device in a block."""

    margins: Reals
    delays: NDArray[Any]  # (sites, devices)
    best: NDArray[Any]  # the site that heard it best
    payloads: dict[int, bytes | None]


def together(scene: SiteScene) -> Iterator[Pooled]:
    """As `covrx detect --site`, from block 0 on."""

    def blocks(site: SiteScene) -> Iterator[Block | Lost]:
        return (Block("air", number, site.draw(number)[0], Arrival()) for number in itertools.count())

    job, count = Job(scene.cell), scene.cell.devices
    feeds = {LocalSite(each.name, scene.cell, job): blocks(each) for each in scene.all}
    for report, _, margins in fused(scene.cell, feeds, [0] * scene.sites):
        weighed = [site.weighed for site in feeds if site.weighed]
        assert margins is not None
        yield Pooled(
            margins[:count],
            np.array([each.delays for each in weighed]),
            np.argmax([each.evidence[:count] for each in weighed], axis=0),
            {each["device"]: bytes.fromhex(text) for each in report["detections"] if (text := each.get("payload"))},
        )


def apart(scene: SiteScene) -> Iterator[Pooled]:
    """A device counts if any site declares it."""
    learners = [Learner(scene.cell) for _ in scene.all]
    for number in itertools.count():
        found = [learner.detect(site.draw(number)[0]) for learner, site in zip(learners, scene.all, strict=True)]
        margins = np.array([each.margins for each in found])
        yield Pooled(
            margins.max(axis=0),
            np.array([each.best_delays for each in found]),
            margins.argmax(axis=0),
            {device: sent for each in found for device, sent in (payloads_of(each) or {}).items() if sent},
        )
