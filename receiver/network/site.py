"""A site's part: it gives its evidence on each block, and learns from the network's decision when that comes."""

from collections import deque
from typing import NamedTuple

import numpy as np

from receiver.arrays import Matrix
from receiver.cell import Cell
from receiver.detector import Weighed
from receiver.memory import Memory, Sightings
from receiver.wire.evidence import AUDIBLE, DECLARED, HEARING, MOST, Decision, Evidence, checked_name, identity
from receiver.wire.report import Report

_PATIENCE = 128  # blocks that wait for a decision. With none for so long, the site learns alone


class _Waiting(NamedTuple):
    key: tuple[str, int]  # its stream and its number
    sightings: Sightings  # of every device
    declared: list[int]  # by the site alone


class Site:
    def __init__(self, name: str, cell: Cell, memory: Memory | None) -> None:
        self.name, self._cell, self._memory = checked_name(name), identity(cell), memory
        self._waiting: deque[_Waiting] = deque()
        self._unanswered = 0  # blocks since the last decision
        self._changed: set[int] = set()  # A contradiction shows late, so it marks the device's next sighting.

    @property
    def is_alone(self) -> bool:
        return self._unanswered > _PATIENCE

    def tell(self, own: Report, weighed: Weighed | None, sightings: Sightings | None) -> Evidence:
        """Call with each of the site's own reports, in order. It marks their changed devices."""
        header, detections = own.copy(), own.get("detections", [])
        header.pop("detections", None)
        if weighed is None:
            return Evidence(self.name, self._cell, header, np.zeros(0), np.zeros(0, HEARING), {})
        declared = [each["device"] for each in detections]
        self._unanswered += 1
        if sightings:
            self._waiting.append(_Waiting((own["stream"], own["block"]), sightings, declared))
        while self._waiting and (self.is_alone or len(self._waiting) > _PATIENCE):
            self._learn(np.zeros(0, DECLARED))
        ratios = np.nan_to_num(weighed.evidence).clip(-MOST, MOST).astype(np.float16).astype(float)
        devices = np.union1d(np.flatnonzero(ratios[: len(weighed.delays)] > AUDIBLE), declared).astype(int)
        hearings = np.zeros(len(devices), HEARING)
        hearings["device"], hearings["changed"] = devices, np.isin(devices, list(self._changed & set(declared)))
        for key, values in ("delay", weighed.delays), ("snr_db", weighed.snr_db), ("hz", weighed.hz):
            hearings[key] = values[devices]
        for each in detections:
            if each["device"] in self._changed:
                each["changed"] = True
        self._changed -= set(declared)
        payloads = {each["device"]: bytes.fromhex(text) for each in detections if (text := each.get("payload"))}
        return Evidence(self.name, self._cell, header, ratios, hearings, payloads)

    def hear(self, decision: Decision) -> None:
        """Decisions come in order, so earlier blocks that still wait will get none."""
        self._unanswered, keys = 0, [each.key for each in self._waiting]
        if (key := (decision.stream, decision.block)) in keys:
            for _ in range(keys.index(key)):
                self._learn(np.zeros(0, DECLARED))
            self._learn(decision.declared)

    def _learn(self, taught: Matrix) -> None:
        """From the oldest block that waits: the devices that the site or the network declared."""
        _, sightings, own = self._waiting.popleft()
        assert self._memory
        evidence = np.full(len(sightings.records), -np.inf)
        taught = taught[taught["device"] < len(evidence)]
        evidence[taught["device"]] = taught["score"]
        evidence[own] = np.maximum(evidence[own], sightings.records["evidence"][own])
        self._changed.update(self._memory.learn(sightings.taught(evidence)).tolist())
