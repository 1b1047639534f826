"""`covrx run --site`: a receiver that is one site of a network."""

import structlog

from receiver.detection.tracked import StreamState
from receiver.framing import Arrival, Block
from receiver.network.site import Site
from receiver.service.workers.job import Outcome, Work
from receiver.wire import evidence
from receiver.wire.sockets import Publisher, Subscriber

events = structlog.get_logger()


def as_site(work: Work) -> Work:
    def weighing(block: Block, expected: StreamState | None) -> Outcome:
        return work(block, (expected or StreamState(is_young=True))._replace(is_site=True))

    return weighing


class Member:
    """It never waits for the network: a decision is taken up with the first block after it has come."""

    def __init__(self, site: Site, publisher: Publisher, network: Subscriber[evidence.Decision] | None) -> None:
        self._site, self._publisher, self._network = site, publisher, network

    def relay(self, outcome: Outcome, arrival: Arrival) -> Outcome:
        """It keeps the block's sightings, to be learnt from later."""
        was_alone = self._site.is_alone
        while self._network and (decision := self._network.receive(0)):
            self._site.hear(decision)
        outcome.report["latency_ms"] = round(1000 * arrival.age_s(), 3)
        self._publisher.send(evidence.encode(self._site.tell(outcome.report, outcome.weighed, outcome.sightings)))
        if self._network and self._site.is_alone and not was_alone:
            events.warning("the network does not answer, so this site learns alone: check --network")
        elif was_alone and not self._site.is_alone:
            events.info("the network answers again")
        return outcome._replace(sightings=None)
