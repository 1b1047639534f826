"""What goes into framing, and what comes out."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from numpy.typing import NDArray

Loss = Literal["incomplete", "overload", "invalid", "unlocked"]


@dataclass(frozen=True)
class Arrival:
    """When samples reached the receiver: a date for people, and a steady clock for latency."""

    time_ns: int = field(default_factory=time.time_ns)
    clock: float = field(default_factory=time.perf_counter)
    sample_ns: float = (
        0.0  # in a dated recording, the date is the last sample's, and each before it is this much older
    )

    def earlier(self, samples: int) -> "Arrival":
        return replace(self, time_ns=self.time_ns - round(samples * self.sample_ns)) if self.sample_ns else self

    def age_s(self) -> float:
        return time.perf_counter() - self.clock


@dataclass(frozen=True, eq=False)
class Chunk:
    """Samples as they arrive: complex (any number, antennas), the first of them at `index` in its stream."""

    stream: str
    index: int
    samples: NDArray[Any]
    end: bool = False
    arrival: Arrival = field(default_factory=Arrival)

    @property
    def stop(self) -> int:
        """The index after the last sample."""
        return self.index + len(self.samples)


@dataclass(frozen=True, eq=False)
class Block:
    """One detection's worth of rows."""

    stream: str
    number: int
    samples: NDArray[Any]
    arrival: Arrival
    unfiltered: NDArray[Any] | None = None  # what the matched filter read, where there is one
    moved: int = 0  # samples by which it starts after its place on the cell file's grid

    @property
    def nbytes(self) -> int:
        return self.samples.nbytes + (0 if self.unfiltered is None else self.unfiltered.nbytes)


@dataclass(frozen=True)
class Lost:
    """A run of `count` blocks, from block `number` on, in which nothing can be detected."""

    stream: str
    number: int
    count: int
    status: Loss
    arrival: Arrival
    moved: int = 0  # as of a `Block`, for the first

    @classmethod
    def of(cls, block: Block, status: Loss) -> "Lost":
        return cls(block.stream, block.number, 1, status, block.arrival, block.moved)
