"""From the sites' evidence, as it comes, to exactly one report for each block, in order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

import numpy as np

from receiver.arrays import Reals
from receiver.cell import Cell
from receiver.framing.pieces import Loss
from receiver.network import alignment
from receiver.network.combining import Combiner
from receiver.network.link import Link, Told
from receiver.wire.envelope import VERSION
from receiver.wire.evidence import Decision, Evidence, identity
from receiver.wire.report import Report

_HISTORY = 256  # blocks, within which a site can be lined up
_FIRST_CHECKS = 4, 8, 16, 32  # a site's blocks, after which its evidence checks its offset
_CHECK_EVERY = 64  # and from then on
_SEARCH_EVERY = 4  # while it has no offset


class Fused(NamedTuple):
    report: Report
    decisions: dict[str, Decision]  # for the sites that are to learn from it
    margins: Reals | None = None  # of every device and decoy


@dataclass
class _Gathering:
    """One block of the network."""

    opened: float  # when the first site spoke of it
    time: float | None
    traces: Reals  # the sum of the sites'
    told: dict[Link, Told] = field(default_factory=dict)  # until it is reported


class Fusion:
    """Times are the caller's, in seconds. A block waits `wait_s` at most, from the first site's word on it."""

    def __init__(self, cell: Cell, addresses: Sequence[str], stream: str, wait_s: float = math.inf) -> None:
        self.links, self.combiner = [Link(each) for each in addresses], Combiner(cell)
        self._cell, self._identity, self._wait_s = cell, identity(cell), wait_s
        self._searched = cell.with_decoys().devices
        self._label, self._streams, self._stream = stream, 0, stream
        self._blocks: dict[int, _Gathering] = {}
        self._next = 0  # the first block that is not reported
        self._time = ""  # the latest stamp
        self._began: float | None = None

    def add(self, link: Link, evidence: Evidence, time: float | None, now: float) -> list[Fused]:
        """Returns the reports that are due."""
        header, due, is_ok = evidence.header, [], evidence.header["status"] == "ok"
        is_twin = evidence.site != link.name and any(each.name == evidence.site for each in self.links)
        link.is_refused = (
            is_twin or evidence.cell != self._identity or len(evidence.ratios) != self._searched * is_ok
        )
        link.name = link.name if is_twin else evidence.site
        if link.is_refused:
            return self.due(now)
        self._began, link.heard_at = now if self._began is None else self._began, now
        others = [each for each in self.links if each is not link and each.offset is not None]
        if header["stream"] != link.stream or header["block"] < link.stop:
            link.begin(header["stream"])
        if link.offset is None and not any(self._is_live(each, now) for each in others):
            due = self._lead(link, header["block"], now)
        elif others and link.offset is not None and header["block"] + link.offset > self._next + 64 * _HISTORY:
            link.offset = None if any(self._is_live(each, now) for each in others) else link.offset  # a wild jump
        link.stop, link.blocks, self._time = header["block"] + header["count"], link.blocks + is_ok, header["time"]
        link.recent.append(told := Told(evidence, time, now))
        if is_ok:
            self._place(link, told)
            self._line_up(link, len(others))
        return due + self.due(now)

    def _is_live(self, link: Link, now: float) -> bool:
        """One that has not spoken yet is given the same wait, from the first that did."""
        since = max(link.heard_at, now if self._began is None else self._began)
        return not (link.has_ended or link.is_refused) and now - since <= self._wait_s

    def _lead(self, link: Link, block: int, now: float) -> list[Fused]:
        """No site is left to line it up with, so a new stream takes its numbers."""
        due = self.due(now, is_last=True)
        self._streams += any(each.offset is not None for each in self.links) or bool(self._blocks)
        self._stream = f"{self._label}-{self._streams}" if self._streams else self._label
        for each in self.links:
            each.offset = None
        self._blocks, self._next, link.offset = {}, block, 0
        return due

    def _place(self, link: Link, told: Told) -> None:
        if link.offset is None:
            return
        number, trace = told.evidence.header["block"] + link.offset, alignment.trace(told.evidence.ratios)
        if number >= self._next and number not in self._blocks:
            self._blocks[number] = _Gathering(told.arrived, told.time, np.zeros(len(trace)))
        block = self._blocks.get(number)
        link.is_late = told.arrived > block.opened + self._wait_s if block else True
        if block:
            block.traces += trace
            told.placed = number
            if number >= self._next:
                block.told[link] = told

    def _line_up(self, link: Link, others: int) -> None:
        """Time stamps place a site at once. Its evidence overrules them, and stands in where they fail."""
        if link.offset is None:
            is_due = link.blocks % _SEARCH_EVERY == 0
        elif link.offset == 0 and all(each.blocks <= link.blocks for each in self.links):
            is_due = others > 1 and link.blocks % _CHECK_EVERY == 0  # the eldest yields only to a majority
        else:
            is_due = others > 0 and (link.blocks in _FIRST_CHECKS or link.blocks % _CHECK_EVERY == 0)
        if not is_due and link.offset is not None:
            return
        own = {each.evidence.header["block"]: each for each in link.recent if len(each.evidence.ratios)}
        offset = None
        if is_due:
            known = {number: block.traces.copy() for number, block in self._blocks.items()}
            self._take_out(link, known)
            offset = alignment.by_evidence(
                {n: alignment.trace(each.evidence.ratios) for n, each in own.items()}, known
            )
        if offset is None and link.offset is None:
            times = {number: block.time for number, block in self._blocks.items() if block.time is not None}
            stamps = {number: each.time for number, each in own.items() if each.time is not None}
            offset = alignment.by_time(stamps, times)
        if offset not in (None, link.offset):
            self._take_out(link, {number: block.traces for number, block in self._blocks.items()})
            for block in self._blocks.values():
                block.told.pop(link, None)
            link.offset = offset
            for told in own.values():
                told.placed = None
                self._place(link, told)

    @staticmethod
    def _take_out(link: Link, traces: dict[int, Reals]) -> None:
        """Or a site would confirm itself."""
        for told in link.recent:
            if told.placed in traces:
                traces[told.placed] -= alignment.trace(told.evidence.ratios)

    def due(self, now: float, is_last: bool = False) -> list[Fused]:
        """Call now and then, since a wait can run out. With `is_last`, nothing waits."""
        return list(self._due(now, is_last))

    def _due(self, now: float, is_last: bool) -> Iterator[Fused]:
        # A site that is not lined up yet is waited for through its first blocks only.
        awaited = [
            each.frontier
            for each in self.links
            if not (is_last or each.is_late or (each.offset is None and each.blocks > _FIRST_CHECKS[0]))
            and self._is_live(each, now)
        ]
        ready = min(awaited) if awaited else max(each.frontier for each in self.links)
        while True:
            first = self._next
            if first not in self._blocks:
                first = min((number for number in self._blocks if number > first), default=-1)
            stop = (
                max(ready, first + 1) if first >= 0 and now > self._blocks[first].opened + self._wait_s else ready
            )
            if stop <= self._next:
                return
            count = 1 if first == self._next else int(min(stop, first) if first >= 0 else stop) - self._next
            yield self._report(count, now)
            self._next += count
            while len(self._blocks) > _HISTORY and (oldest := min(self._blocks)) < self._next:
                del self._blocks[oldest]

    def _report(self, count: int, now: float) -> Fused:
        number, cell, told = self._next, self._cell, dict[Link, Told]()
        if block := self._blocks.get(number):
            told, block.told = {link: block.told[link] for link in self.links if link in block.told}, {}
        sites = {
            link.name: link.status_of(told[link].evidence)
            if link in told
            else link.absence(number, self._is_live(link, now))
            for link in self.links
        }
        report: Report = {
            "v": VERSION,
            "stream": self._stream,
            "block": number,
            "index": cell.first_sample(number),
            "count": count,
            "status": "ok"
            if told
            else next((each for each in sites.values() if each in get_args(Loss)), "incomplete"),
            "time": min((each.evidence.header["time"] for each in told.values()), default=self._time),
            "latency_ms": round(max((_age_ms(each, now) for each in told.values()), default=0.0), 3),
            "sites": sites,
        }
        return (
            self._decided(report, {link: each.evidence for link, each in told.items()})
            if told
            else Fused(report, {})
        )

    def _decided(self, report: Report, told: dict[Link, Evidence]) -> Fused:
        """A deaf or saturated site counts only where no site is sound."""
        counted = {link: each for link, each in told.items() if report["sites"][link.name] == "ok"} or told
        others = [each for link, each in told.items() if link not in counted]
        margins, declared, detections = self.combiner.decide(list(counted.values()), others)
        headers = [each.header for each in counted.values()]
        report["saturated"] = all(each.get("saturated") for each in headers)
        report["foreign"] = any(each.get("foreign") for each in headers)
        report["interference"] = max((each.get("interference") or [] for each in headers), key=len)
        if len(decoys := self._cell.decoys):
            report["decoys"] = {"tried": len(decoys), "declared": int(np.count_nonzero(margins[decoys] >= 0))}
        report["detections"] = detections
        for link, evidence in told.items():
            link.weigh(evidence.ratios[declared["device"]], len(told))
        decisions = {
            link.name: Decision(
                each.header["stream"], each.header["block"], declared[: None if link in counted else 0]
            )
            for link, each in told.items()
        }
        return Fused(report, decisions, margins)


def _age_ms(told: Told, now: float) -> float:
    return told.evidence.header.get("latency_ms", 0.0) + 1000 * (now - told.arrived)
