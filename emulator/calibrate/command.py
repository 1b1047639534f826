"""Running the scenes, and telling what fits them."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial

from emulator.calibrate.fit import CANDIDATES, RATES, best, count
from emulator.calibrate.scenes import scenes
from receiver.detection import Caution


def lines(blocks: int, pool: Executor, say: Callable[[str], None]) -> Iterator[str]:
    """The fitted numbers, and a table of the rates that they give."""
    named = dict(scenes())
    say(f"Detecting {blocks} blocks of each of {len(named)} scenes")
    counts = list(pool.map(partial(count, blocks=blocks), named.values()))
    chosen = best(counts)
    for name, fitted, present in zip(Caution._fields, CANDIDATES[chosen].tolist(), Caution(), strict=True):
        yield f"{name} = {fitted:g}  # in use: {present:g}"
    yield ""
    yield f"| Scene | {' | '.join(f'False alarms over {rate:g}' for rate in RATES)} | Misses | Saturated |"
    yield "|---" * (3 + len(RATES)) + "|"
    for name, each in zip(named, counts, strict=True):
        pairs = zip(each.false_alarms[:, chosen], each.allowed[:, 0], strict=True)
        shares = " | ".join(f"{seen / allowed:.2f} ({seen:.0f})" for seen, allowed in pairs)
        yield f"| {name} | {shares} | {each.miss_rate[chosen]:.4f} | {each.saturated:.0%} |"
