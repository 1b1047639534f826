"""Steering the threshold, so that the decoys' long-run rate is the ceiling. docs/maths.md proves the bound."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Reals

_STEP = 0.0005  # of the shift, in natural logs, for each decoy that passes beyond the ceiling's share
_MOST = 3.0  # of the pooled estimate, either way
_EVERY = 4  # blocks, between estimates
_LEAST_POOLED, _MOST_POOLED = 320, 30_000  # margins
_RECENT = 320  # margins, which are compared with the pool to see whether the air has changed
_CAUTION = 3.0  # a pool in which this many decoys should pass lowers the threshold as for half of the rate
_CHANGED = 4.5  # standard deviations
_FAR_ABOVE = math.log(3)  # No air puts two of a decoy's margins this far above most decoys' highest.
_OFTEN_ABOVE = 8  # Nor does it put this many above that at all, where a decoy has 0.3 on average.


class Steering:
    """The shift is the sum of two parts. The quantile of the decoys' pooled margins finds the right threshold soon.
    The running surplus of decoys that passed then takes out whatever error it has.
    """

    def __init__(self, false_alarm: float) -> None:
        self._rate, self._blocks = false_alarm, 0
        self._pool: deque[Reals] = deque()  # each block's margins over the unshifted threshold
        self._estimate = self._surplus = 0.0
        self.in_use: NDArray[np.bool_] = np.zeros(0, bool)  # by a transmitter, so that they do not count

    @property
    def shift(self) -> float:
        return self._estimate + _STEP * self._surplus

    def add(self, margins: Reals, shift: float) -> None:
        """One block's decoys, whose threshold had this shift."""
        counted = margins[~self.in_use] if self.in_use.any() else margins
        self._surplus += np.count_nonzero(counted >= 0) - self._rate * len(counted)
        self._pool.append(margins + shift)
        self._blocks += 1
        if len(self._pool) * len(margins) > _MOST_POOLED + len(margins):
            self._pool.popleft()
        if self._blocks % _EVERY == 0:
            self._pool_anew(math.ceil(_RECENT / len(margins)))

    def _pool_anew(self, recent_blocks: int) -> None:
        pooled = np.array(self._pool)
        self.in_use = _are_in_use(pooled)
        pooled = pooled[:, ~self.in_use]
        has_changed = len(pooled) >= 3 * recent_blocks and _differ(pooled[:-recent_blocks], pooled[-recent_blocks:])
        if has_changed:  # at some time among the recent blocks, so only later ones are pooled
            pooled = pooled[-recent_blocks:]
            self._pool.clear()
        if has_changed or pooled.size >= _LEAST_POOLED:
            # A small pool's quantile is extrapolated. It may raise the threshold, but lowers it only with caution.
            ascending, expected = np.sort(pooled, axis=None), self._rate * pooled.size
            cautious = _quantile(ascending, self._rate * expected / (expected + _CAUTION))
            self._estimate = min(max(_quantile(ascending, self._rate), min(cautious, 0), -_MOST), _MOST)


def _are_in_use(pooled: Reals) -> NDArray[np.bool_]:
    """Decoys are exchangeable on any air, so one that stands far above three quarters of them is being sent."""
    usual = np.quantile(pooled.max(axis=0), 0.75, method="lower")
    far, often = ((pooled > level).sum(axis=0) for level in (max(usual + _FAR_ABOVE, 0), usual))
    return np.asarray((far > 1) | (often >= _OFTEN_ABOVE))


def _differ(earlier: Reals, recent: Reals) -> bool:
    """In the share of margins that are high. Blocks differ too, so its variance is taken over blocks."""
    level = np.quantile(earlier, 0.85)
    before, now = (earlier > level).mean(axis=1), (recent > level).mean(axis=1)
    variance = max(before.var(), 0.15 * 0.85 / earlier.shape[1]) * (1 / len(now) + 1 / len(before))
    return bool(abs(now.mean() - before.mean()) > _CHANGED * math.sqrt(variance))


def _quantile(margins: Reals, rate: float) -> float:
    """Of ascending margins, the one passed at this rate, from an exponential tail through the highest."""
    count = min(round(max(3 * rate * len(margins), 0.7 * math.sqrt(len(margins)))), len(margins) - 1)
    highest = np.exp(margins[-count - 1 :].clip(-2 * _MOST, 2 * _MOST))
    above = highest[1:] - highest[0]
    scale = float(np.minimum(above, 5 * np.median(above)).mean())  # which bounds what a wild margin can add
    return math.log(max(highest[0] + scale * math.log(count / (rate * len(margins))), 1e-9))
