"""An error rate, with its interval."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Rate:
    """A rate, and its 95% interval. With no trials there is no value, and the interval is 0 to 1."""

    errors: int
    trials: int
    low: float
    high: float

    @property
    def value(self) -> float | None:
        return self.errors / self.trials if self.trials else None

    def __str__(self) -> str:
        return "no trials" if self.value is None else f"{self.value:.1e} ({self.low:.1e} to {self.high:.1e})"

    @classmethod
    def over_blocks(cls, errors: ArrayLike, trials: ArrayLike, repeats: ArrayLike = 1) -> "Rate":
        """The rate of per-block counts, each of which came up in `repeats` blocks.

        Errors cluster within a block, so the interval is Clopper and Pearson's on an effective number of
        trials: as many independent ones as would give the variance seen between blocks, and never more.
        """
        each, out_of, times = np.broadcast_arrays(np.asarray(errors, float), np.asarray(trials, float), repeats)
        total, count, blocks = times @ each, times @ out_of, times.sum()
        if count == 0:
            return cls(0, 0, 0.0, 1.0)
        from scipy import special  # it is slow to import, and a log without decoys needs none

        rate, effective = total / count, count if blocks > 1 else 1.0
        if blocks > 1 and 0 < rate < 1:
            variance = times @ (each - rate * out_of) ** 2 * blocks / (blocks - 1) / count**2
            widening = (special.stdtrit(blocks - 1, 0.975) / special.ndtri(0.975)) ** 2
            effective = rate * (1 - rate) / max(variance * widening, rate * (1 - rate) / count)
        bad, good = rate * effective, (1 - rate) * effective
        low = special.betaincinv(bad, good + 1, 0.025) if bad else 0.0
        high = special.betaincinv(bad + 1, good, 0.975) if good else 1.0
        return cls(int(total), int(count), float(low), float(high))

    @classmethod
    def of_pairs(cls, pairs: Iterable[tuple[int, int]] | Counter[tuple[int, int]]) -> "Rate":
        """From each block's errors and trials, or from a count of such pairs."""
        rows = [(*pair, repeats) for pair, repeats in Counter(pairs).items()]
        return cls.over_blocks(*np.reshape(rows, (-1, 3)).T)

    def as_object(self) -> dict[str, float | None]:
        return {
            "declared": self.errors,
            "tried": self.trials,
            "rate": self.value,
            "low": self.low,
            "high": self.high,
        }
