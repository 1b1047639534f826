"""The shortest block that meets a network's needs with so many antennas."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from emulator.plan.needs import Design, Needs
from emulator.plan.trials import density

LONGEST = 2000  # Symbols. Over a longer block, neither a channel nor a crystal stands still.
_STEP = 1.12  # Each length that is tried is this many times the one below it.
_SHARES = 0.3, 0.2, 0.42  # The preamble's shares of a block that are tried. The first is usually near the best.
_LEAST_LENGTH = 16  # A shorter preamble leaves too few rows to estimate the noise from.
_ENERGY_A_BIT = 5.0  # A whole block needs about this over the noise, which only sets where the search starts.
_MOST_LOAD = 200  # Devices in a block. More would take this search hours.
_TRIALS = 200  # Of a length, in a quiet cell. Its confirmation has twice as many, to see losses that are no fades.
_DEVIATIONS = 2.0  # by which a loss must lie under the allowed one

Losses = Callable[[Design, bool, range], list[float]]  # runs these trials: rough ones, or in the real cell


class Answer(NamedTuple):
    design: Design
    loss: float
    loss_bound: float  # with about 97.5% confidence
    trials: int


def shortest(needs: Needs, antennas: int, losses: Losses) -> Answer | None:
    """None if no block of up to LONGEST symbols will do."""
    least = _LEAST_LENGTH + needs.bits
    totals = [round(least * _STEP**rung) for rung in range(math.floor(math.log(LONGEST / least, _STEP)) + 1)]
    totals = [total for total in totals if needs.load(Design(antennas, 0, total)) <= min(_MOST_LOAD, needs.devices)]

    def design(rung: int, share: float) -> Design:
        length = max(min(round(share * totals[rung]), totals[rung] - needs.bits), _LEAST_LENGTH)
        return Design(antennas, length, totals[rung] - length)

    def holds(rung: int, share: float) -> bool:
        return _tested(needs, design(rung, share), True, losses) is not None

    # Outwards from a guess in growing strides, and then by halves.
    gain = 10 ** (needs.snr_db / 10) * special.gammaincinv(antennas, needs.loss)
    fails, works, stride, share = -1, len(totals), 1, _SHARES[0]
    rung = int(np.searchsorted(totals, _ENERGY_A_BIT * needs.bits / gain))
    while works - fails > 1:
        rung = min(max(rung, fails + 1), works - 1)
        if holds(rung, share):
            works, rung = rung, max(rung - stride, (fails + rung) // 2)
        else:
            fails, rung = rung, min(rung + stride, (rung + works + 1) // 2)
        stride *= 2
    for other in _SHARES[1:]:
        while works > 0 and design(works - 1, other) != design(works - 1, _SHARES[0]) and holds(works - 1, other):
            works, share = works - 1, other
        if share == other:
            break
    # The search is rough and favours a length that was lucky, so new blocks in the real cell have the last word.
    confirmed = (_tested(needs, design(rung, share), False, losses) for rung in range(works, len(totals)))
    return next(filter(None, confirmed), None)


def _tested(needs: Needs, design: Design, is_rough: bool, losses: Losses) -> Answer | None:
    """None unless the loss is shown to be under the allowed one. A clear case stops early."""
    load, found = needs.load(design), list[float]()
    # A crowded block holds many packets, but no weights help there, so a lower loss takes more of them.
    usual = _TRIALS if is_rough else 2 * _TRIALS
    most = round(usual * max(1 / (1 + load) ** 0.5, min(load, 1) * 0.04 / (needs.loss * (1 + load))))
    one_more = 1 / (density(needs.loss, needs.loss) + load)  # a loss that was not seen, so that none is no proof
    while True:
        found += losses(design, is_rough, range(len(found), len(found) + math.ceil(most / 10)))
        mean, count = float(np.mean(found)), len(found)
        margin = _DEVIATIONS * math.sqrt((np.var(found) + one_more**2 / count) / count)
        if mean + margin <= needs.loss and 2 * count >= most:
            return Answer(design, mean, mean + margin, count)
        if mean - margin / 2 > needs.loss or count >= most:
            return None
