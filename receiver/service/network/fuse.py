"""`covrx fuse`: the sites' evidence in, and the network's reports and decisions out."""

import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack

import structlog
from threadpoolctl import threadpool_limits

from receiver.cell import Cell
from receiver.network.fusion import Fused, Fusion
from receiver.service.network.notices import Notices
from receiver.service.pipeline import Vitals
from receiver.service.run import Options, open_outputs
from receiver.wire import evidence
from receiver.wire.report import parse_time
from receiver.wire.sockets import POLL_S, Subscriber, receive_any

events = structlog.get_logger()


class _Hub:
    def __init__(self, cell: Cell, sites: Sequence[Subscriber[evidence.Evidence]], wait_s: float) -> None:
        self._cell, self._sites = cell, sites
        self.fusion = Fusion(cell, [each.endpoint for each in sites], uuid.uuid4().hex[:12], wait_s)
        self._poll_s = min(POLL_S, wait_s / 4)
        self._connected = 0

    def step(self) -> list[Fused]:
        """Take one message from each site that has any, so that a backlog is worked off evenly."""
        received, fusion = receive_any(self._sites, self._poll_s), self.fusion
        due, now = [], time.monotonic()
        if self._connected < (connected := sum(each.has_connected for each in self._sites)):
            self._connected = connected
            events.info("connected", sites=connected)
        for index, told in received.items():
            due += fusion.add(fusion.links[index], told, parse_time(told.header["time"]).timestamp(), now)
        return due or fusion.due(now)

    def vitals(self, max_silence_s: float = 0.0) -> Vitals:
        cell, links = self._cell, self.fusion.links
        heard_at = max(each.heard_at for each in links)
        refused = ", ".join(each.name for each in links if each.is_refused)
        return Vitals(
            silent_s=time.monotonic() - heard_at if heard_at > 0 else None,
            obstacle=f"refused {refused}" if refused and heard_at < 0 else None,
            queue_depth=0,
            malformed=sum(each.malformed for each in self._sites),
            ignored_chunks=0,
            troubles={("decoy", None)} if self.fusion.combiner.steering.in_use.any() else set(),
            lock=None,
            ceiling=cell.detector.ceiling,
            shift=self.fusion.combiner.steering.shift if len(cell.decoys) else None,
            devices=cell.devices,
        )


def fuse(cell: Cell, endpoints: Sequence[str], wait_s: float, options: Options, stop: threading.Event) -> None:
    with ExitStack() as stack, threadpool_limits(1):
        sites = [stack.enter_context(Subscriber(each, evidence.TOPIC, evidence.decode)) for each in endpoints]
        opened, hub, notices = open_outputs(options, stack), _Hub(cell, sites, wait_s), Notices()
        if opened.metrics:
            opened.metrics.pipeline = hub
        events.info("ready", sites=len(sites), **opened.served)
        blocks, is_last = 0, False
        while not is_last:
            is_last = stop.is_set()
            for fused in hub.fusion.due(time.monotonic(), is_last) if is_last else hub.step():
                for output in opened.outputs:
                    output(fused.report)
                if opened.publisher:
                    for site, decision in fused.decisions.items():
                        opened.publisher.send(evidence.encode_decision(site, decision))
                notices.add(fused.report)
                blocks += fused.report["count"]
            notices.refuse(each.name for each in hub.fusion.links if each.is_refused)
    events.info("stopped", blocks=blocks, malformed=sum(each.malformed for each in sites))
