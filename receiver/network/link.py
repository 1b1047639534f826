"""What the network knows of one site: where its blocks belong, and whether it is sound."""

import math
from collections import deque
from dataclasses import dataclass, field

from receiver.arrays import Reals
from receiver.wire.evidence import Evidence

RECENT = 32  # messages of a site, by which it is lined up
_FIRST_BLOCKS = 4  # in which time stamps place a site, if they can
_SURELY_HEARD = 8.0  # evidence that a site which hears only noise hardly ever gives
_DEAFNESS_DEVICES = 100  # declared for each site of the network, over which a site's share is averaged
_DEAF = 0.02  # of an equal share


@dataclass(eq=False)
class Told:
    evidence: Evidence
    time: float | None  # of the block, in seconds, where its stamp can be trusted
    arrived: float
    placed: int | None = None  # the network's block that it went into


@dataclass(eq=False)
class Link:
    name: str  # the site's, or its address until it has spoken
    heard_at: float = -math.inf
    is_refused: bool = False
    is_late: bool = False  # it has missed a block's wait, and has not come in time since
    has_ended: bool = False
    stream: str | None = None
    offset: int | None = None  # None until it is lined up
    stop: int = 0  # the number after its last block
    blocks: int = 0  # that it has detected in this stream
    share: float = 1.0  # of the network's devices that it surely hears, over an equal share
    recent: deque[Told] = field(default_factory=lambda: deque(maxlen=RECENT))

    def begin(self, stream: str, offset: int | None = None, first: int = 0) -> None:
        self.stream, self.offset, self.stop, self.blocks = stream, offset, first, 0
        self.recent.clear()

    @property
    def frontier(self) -> float:
        """The network's first block on which it has yet to speak."""
        return -math.inf if self.offset is None else self.stop + self.offset

    @property
    def is_awaited(self) -> bool:
        """One that is not lined up is waited for through its first blocks only."""
        is_lost = self.offset is None and self.blocks > _FIRST_BLOCKS
        return not (self.is_late or self.is_refused or self.has_ended or is_lost)

    def weigh(self, declared: Reals, sites: int) -> None:
        """Take its evidence for the devices that the network has declared."""
        heard = sites * int((declared > _SURELY_HEARD).sum())
        self.share += (heard - self.share * len(declared)) / (_DEAFNESS_DEVICES * sites + len(declared))

    def status_of(self, evidence: Evidence) -> str:
        return "saturated" if evidence.header.get("saturated") else "deaf" if self.share < _DEAF else "ok"

    def absence(self, block: int, is_live: bool) -> str:
        """Why it gave no evidence on this block of the network."""
        if self.is_refused:
            return "refused"
        if self.offset is None:
            return "unaligned" if is_live and self.stream is not None else "down"
        for header in (each.evidence.header for each in self.recent):
            if 0 <= block - self.offset - header["block"] < header["count"] and header["status"] != "ok":
                return header["status"]
        return "late" if is_live and self.frontier <= block else "down"
