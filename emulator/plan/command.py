"""`covsim plan`, from its searches to its table."""

import math
import shlex
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from emulator.plan import search, trials
from emulator.plan.needs import Design, Needs
from emulator.sweep.workers import executor
from receiver import progress
from receiver.detection import COMPILING
from receiver.service.learning.tracking import LAG
from receiver.service.workers.job import cores
from receiver.service.workers.warming import warm

_USUAL_BATCHES = 40  # of a search, for the progress bar
_CHECKED_LOSSES = 20  # The check that is suggested would lose this many packets at the allowed rate.
_BUSY = 0.7  # of the cores may go to detection. The rest reads the radio, writes reports and absorbs bursts.


def measure(needs: Needs, antennas: Sequence[int], seed: int, workers: int | None) -> list[dict[str, Any]]:
    """A row for each number of antennas."""
    for count in antennas:  # so that a mistake is told before any work
        cell = needs.cell(Design(count, needs.bits, needs.bits))
    warm(cell, lambda: progress.say(COMPILING))
    batches, done = Counter[int](), set[int]()
    with (
        ThreadPoolExecutor(len(antennas)) as searches,
        executor(workers, None, progress.say) as pool,
        progress.bar("Planning") as update,
    ):

        def losses(design: Design, is_rough: bool, numbers: range) -> list[float]:
            found = pool.submit(trials.losses, needs, design, is_rough, 2 * seed + is_rough, numbers).result()
            batches[design.antennas] += 1
            shares = (1 if each in done else min(batches[each] / _USUAL_BATCHES, 0.95) for each in antennas)
            update(sum(shares), len(antennas))
            return found

        def row(count: int) -> dict[str, Any]:
            answer = search.shortest(needs, count, losses)
            done.add(count)
            if not answer:
                return {"antennas": count, "length": None}
            needed = pool.submit(trials.cores_needed, needs, answer.design, seed).result()
            return answer.design._asdict() | {
                "block_ms": 1000 * needs.block_s(answer.design),
                "active": needs.load(answer.design),
                "loss": answer.loss,
                "loss_bound": answer.loss_bound,
                "trials": answer.trials,
                "cores": needed,
                "keeps_up": needed <= _BUSY * min(cores(), LAG),
            }

        return list(searches.map(row, antennas))


def chosen(rows: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """The fewest antennas with which this machine keeps up, or else those that it comes nearest to serving."""
    served = [row for row in rows if row["length"]]
    return min(served, key=lambda row: (0 if row["keeps_up"] else row["cores"], row["antennas"]), default=None)


def as_text(rows: Sequence[dict[str, Any]]) -> str:
    lines = ["Antennas  Preamble  Packet  Block, ms  Devices a block  Loss at the edge  Cores  This machine"]
    for row in rows:
        if not row["length"]:
            lines.append(f"{row['antennas']:8}  no block of up to {search.LONGEST:,} symbols will do")
            continue
        loss, verdict = f"under {100 * row['loss_bound']:.2g}%", "keeps up" if row["keeps_up"] else "is too slow"
        lines.append(
            f"{row['antennas']:8}{row['length']:10}{row['packet_symbols']:8}{row['block_ms']:11.1f}"
            f"{row['active']:17.2g}{loss:>18}{row['cores']:7.2f}  {verdict}"
        )
    return "\n".join(lines)


def advice(row: dict[str, Any], loss: float, out: object) -> str:
    workers = f"covrx run --workers {int(row['cores'] / _BUSY) + 1} serves it"
    slower = "fewer blocks are less work, so try a longer --period-ms"
    check = f"--active {row['active']:.3g} --blocks {math.ceil(_CHECKED_LOSSES / (loss * row['active']))}"
    return (
        f"It has {row['antennas']} antennas: {workers if row['keeps_up'] else slower}.\n"
        f"To check it: covsim sweep --cell {shlex.quote(str(out))} {check} --out check"
    )
