"""The devices' side of the loop: they wait for their grant, use it, and try again if that fails."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emulator.access.exchange import Exchange, exchange
from emulator.air.scene import Scene, Truth
from receiver.errors import UserError
from receiver.wire.envelope import MalformedError

TOPIC = b"delivery"


@dataclass(frozen=True)
class Delivery:
    """The `delivery` message: what became of one block's devices."""

    block: int
    status: str  # the grant's, or "late"
    pilot_bits: int
    first_attempts: int
    delivered: int  # of those
    retries: int
    delivered_retries: int
    collided: int
    channel_error: float
    channel_energy: float


class Devices:
    """A failed device sends again in the first block after its grant's deadline, so a seed gives one history."""

    def __init__(self, scene: Scene, stream: str, on_delivery: Callable[[Delivery], None]) -> None:
        self._scene, self._stream, self._on_delivery = scene, stream, on_delivery
        self._waiting: dict[int, tuple[Truth, frozenset[int]]] = {}  # by block, with those that are trying again
        self._failed: dict[int, frozenset[int]] = {}

    @property
    def are_waiting(self) -> bool:
        return bool(self._waiting)

    def wake(self, block: int) -> Truth:
        """Call for each block in turn."""
        expired = block - self._scene.cell.grant.deadline - 1
        if expired in self._waiting:
            self._settle(expired, "late")
        retrying = self._failed.pop(expired, frozenset())
        truth = self._scene.truth(block, retrying)
        self._waiting[block] = truth, retrying
        return truth

    def hear(self, grant: Mapping[str, Any]) -> None:
        """A grant for which no one waits is not used."""
        for block in list(self._waiting) if grant["stream"] == self._stream else ():
            if grant["block"] <= block < grant["block"] + grant["count"]:
                self._settle(block, grant["status"], grant)

    def give_up(self) -> None:
        for block in list(self._waiting):
            self._settle(block, "late")

    def _settle(self, block: int, status: str, grant: Mapping[str, Any] | None = None) -> None:
        (truth, retrying), done, bits = self._waiting.pop(block), Exchange(), 0
        if grant and status == "ok":
            rng, bits = np.random.default_rng([self._scene.seed, block, 5]), grant["pilot_bits"]
            try:
                done = exchange(self._scene.cell, truth, grant, rng)
            except MalformedError as error:
                raise UserError(f"{error}: give the emulator and the feedback stage the same cell file") from None
        active = frozenset(truth.devices.tolist())
        self._failed[block] = active - done.delivered
        counts = (len(each) for group in (active - retrying, retrying) for each in (group, group & done.delivered))
        first, delivered, retries, again = counts
        self._on_delivery(Delivery(block, status, bits, first, delivered, retries, again, *done[1:]))
