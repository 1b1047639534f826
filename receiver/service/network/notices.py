"""Saying when a site has stopped counting, and when it counts again."""

from collections import Counter
from collections.abc import Iterable

import structlog

from receiver.wire.report import Report

_LASTING = 40  # reports in a row, after which a status is told
_ADVICE = {
    "down": "sends nothing: check that it runs with --site, and its address",
    "late": "is too slow: give it more --workers, or the network a longer --wait",
    "deaf": "hears none of the network's devices: check its antennas and its frame",
    "saturated": "hears more devices than it can resolve: give it more antennas",
    "unaligned": "cannot be lined up: it shares no time stamps and too few devices with the others. Set its clock",
    "refused": "is refused: give all sites the same preambles, decoys and [packet] table, and each its own name",
}

events = structlog.get_logger()


class Notices:
    def __init__(self) -> None:
        self._runs: Counter[tuple[str, str]] = Counter()
        self._told: dict[str, str] = {}

    def add(self, report: Report) -> None:
        self._runs = Counter({each: self._runs[each] + 1 for each in report["sites"].items()})
        for (site, status), run in self._runs.items():
            if run == _LASTING:
                self._tell(site, status)

    def refuse(self, sites: Iterable[str]) -> None:
        """At once, since there may be no other site to make a report."""
        for site in sites:
            self._tell(site, "refused")

    def _tell(self, site: str, status: str) -> None:
        if status == self._told.get(site, "ok"):
            return
        self._told[site] = status
        if status == "ok":
            events.info(f"site {site} counts again")
        else:
            events.warning(f"site {site} {_ADVICE.get(status, f'loses its blocks ({status}): see its warnings')}")
