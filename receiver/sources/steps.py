"""What the steps from one timestamp to the next show of a clock: its rate, its rounding and its jitter."""

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

LEAST_STEPS = 4  # from which a new rate, or a rounding, is believed
ROUNDING = 0.55  # samples: an excess below this is none
JITTER_BOUND = 4  # times the median jitter
_FASTEST_SPARSE = 0.005  # occasional stamps that gain more than this share show regular gaps, not a fast clock


class Step(NamedTuple):
    samples: int  # counted between two stamps
    excess: float  # of the time between them over that count, in samples
    is_routine: bool


def measure_rate_error(steps: Sequence[Step], resolution: float) -> float:
    """The share by which the clock is fast, if most of its steps agree on one."""
    rate_error = median(step.excess / step.samples for step in steps)

    def agrees(step: Step) -> bool:
        off, slack = abs(step.excess - rate_error * step.samples), abs(rate_error) * step.samples / 4
        return off <= (slack if step.is_routine else min(slack, 1) + resolution)

    if any(not step.excess and abs(rate_error) * step.samples > ROUNDING for step in steps[-LEAST_STEPS * 3 :]):
        return 0.0  # the clock has just kept perfect time, so the excess is in frequent gaps
    agreeing = list(filter(agrees, steps))
    # Equal gaps at equal intervals look like a fast clock. But gaps do not grow with the interval before them.
    sizes = {round(step.excess / (4 + 4 * resolution)) for step in agreeing}
    if rate_error > _FASTEST_SPARSE and len(sizes) < LEAST_STEPS:
        agreeing = [step for step in agreeing if step.is_routine]
    return rate_error if len(agreeing) > max(0.6 * len(steps), 2) else 0.0


def measure_rounding(steps: Sequence[Step], rate: float) -> float:
    """The unit of the stamps, in samples, if rounding to it explains why most steps differ from the count.

    Whole milliseconds would else pass for a slow clock, with a gap each time that it catches up.
    """
    if len(steps) < LEAST_STEPS or min(step.excess for step in steps) >= 0:
        return 0.0
    times_ns = [abs(round(1e9 * (step.samples + step.excess) / rate)) for step in steps]
    unit_ns = math.gcd(*times_ns)
    is_a_step = unit_ns == min(times_ns) and str(unit_ns).rstrip("0") != "1"  # as when whole reads are lost
    unit = unit_ns * rate / 1e9
    return unit if not is_a_step and 0 < median(abs(step.excess) for step in steps) < unit else 0.0


def measure_jitter(steps: Sequence[Step], rate_error: float) -> float:
    """A bound on the jitter, from what no loss explains: frequent steps back, or some among many steps ahead."""
    offs = [step.excess - rate_error * step.samples for step in steps]
    back = [-off for off in offs if off < 0]
    routine = [abs(off) for off, step in zip(offs, steps, strict=True) if step.is_routine]
    typical = [
        median(back) if len(back) > max(len(steps) / 5, 2 if routine else 1) else 0,
        median(routine) if len(routine) > 4 and max(back, default=0) > ROUNDING / JITTER_BOUND else 0,
        1 / JITTER_BOUND if sum(ROUNDING < off < 1.5 for off in routine) > 1 else 0,  # a counter that slips
    ]
    return JITTER_BOUND * max(typical)
