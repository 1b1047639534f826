"""From the sites' evidence, as it comes, to exactly one report for each block, in order."""

import math
from collections import deque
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
_WILD = 64 * _HISTORY  # A site whose numbers jump this far from the others' is lined up anew.
_SILENT_BLOCKS = 3  # after which, and after the wait, a site counts as down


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
        self._leader: Link | None = None  # whose block numbers the network took
        self._opened = deque([-math.inf], _SILENT_BLOCKS)  # of the last blocks that were reported

    def expect(self, link: Link, stream: str, first: int, offset: int | None) -> None:
        """Before any evidence: where a site's stream will begin, if that is known."""
        link.begin(stream, offset, first)
        self._next = int(min((each.frontier for each in self.links if each.offset is not None), default=0))

    def add(self, link: Link, evidence: Evidence, time: float | None, now: float) -> list[Fused]:
        """`time` is the block's stamp, if it can be trusted. Returns the reports that are due."""
        header, due, is_ok = evidence.header, [], evidence.header["status"] == "ok"
        is_twin = evidence.site != link.name and any(each.name == evidence.site for each in self.links)
        is_foreign = evidence.cell != self._identity or len(evidence.ratios) != self._searched * is_ok
        link.name, link.is_refused = link.name if is_twin else evidence.site, is_twin or is_foreign
        if link.is_refused:
            return self.due(now)
        if header["stream"] != link.stream or header["block"] < link.stop:
            link.begin(header["stream"])
        link.stop, link.blocks = header["block"] + header["count"], link.blocks + is_ok
        link.heard_at, self._time = now, header["time"]
        link.recent.append(told := Told(evidence, time, now))
        others = [each for each in self.links if each is not link and each.offset is not None]
        is_wild = link.offset is not None and abs(link.frontier - self._next) > _WILD
        if is_wild and any(not (each.has_ended or each.is_late) for each in others) and self._wait_s < math.inf:
            link.begin(header["stream"], first=link.stop)
            link.recent.append(told)
        if link.offset is None and self._is_left_alone(link, others, now):
            # Sites of one sender's stream share its numbers, which a new stream would report a second time.
            shared = [each.offset for each in others if each.stream == link.stream and not each.has_ended]
            if shared and shared[0] is not None:
                self._move(link, shared[0])
            else:
                due = self._lead(link, now)
        elif is_ok:
            self._place(link, told)
            self._line_up(link, len(others))
        return due + self.due(now)

    def _is_left_alone(self, link: Link, others: list[Link], now: float) -> bool:
        since = link.recent[-min(len(link.recent), _SILENT_BLOCKS)].arrived
        if any(each.heard_at > since for each in others):
            return False
        has_waited = now > link.recent[0].arrived + self._wait_s and len(link.recent) >= _SILENT_BLOCKS
        has_waited &= all(now > each.heard_at + self._wait_s for each in others)
        return has_waited or all(each.has_ended for each in others)

    def _lead(self, link: Link, now: float) -> list[Fused]:
        """No site is left to line it up with, so a new stream takes its numbers."""
        due = self.due(now, is_last=True)
        self._streams += bool(self._leader or self._blocks)
        self._stream = f"{self._label}-{self._streams}" if self._streams else self._label
        for each in self.links:
            each.offset, each.is_late = None, False
        self._blocks, self._leader, self._next = {}, link, link.recent[0].evidence.header["block"]
        self._move(link, 0)
        return due

    def _move(self, link: Link, offset: int) -> None:
        self._take_out(link, {number: block.traces for number, block in self._blocks.items()})
        for block in self._blocks.values():
            block.told.pop(link, None)
        link.offset = offset
        for told in link.recent:
            told.placed = None
            if len(told.evidence.ratios):
                self._place(link, told)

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
        elif link is self._leader:
            is_due = others > 1 and link.blocks % _CHECK_EVERY == 0  # It yields only to a majority.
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
        if offset is not None and offset != link.offset:
            self._move(link, offset)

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
        while True:
            awaited = [each for each in self.links if each.is_awaited and not is_last]
            ready = min(each.frontier for each in awaited) if awaited else max(each.frontier for each in self.links)
            first: float = self._next
            if first not in self._blocks:
                first = min((number for number in self._blocks if number > first), default=math.inf)
            if ready > self._next:
                count = 1 if first == self._next else int(min(ready, first)) - self._next
                yield self._report(count, now)
                self._next += count
            elif awaited and first < math.inf and now > self._blocks[int(first)].opened + self._wait_s:
                for each in awaited:  # and they are not waited for again until they come in time
                    each.is_late = each.frontier <= first
            else:
                break
        while len(self._blocks) > _HISTORY and (oldest := min(self._blocks)) < self._next:
            del self._blocks[oldest]

    def _is_live(self, link: Link, now: float) -> bool:
        return not link.has_ended and link.heard_at > min(self._opened[0], now - self._wait_s)

    def _report(self, count: int, now: float) -> Fused:
        number, cell, told = self._next, self._cell, dict[Link, Told]()
        if block := self._blocks.get(number):
            told, block.told = {link: block.told[link] for link in self.links if link in block.told}, {}
            self._opened.append(block.opened)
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
