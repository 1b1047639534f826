"""The score of phases 2 and 3."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from emulator.access.loop import Delivery

_SUMMED = [each.name for each in fields(Delivery) if each.name not in ("block", "status")]


class Deliveries:
    """The devices of a lost block, or of a late grant, count as not delivered."""

    def __init__(self) -> None:
        self.blocks = 0
        self._sums: dict[str, Any] = defaultdict(int)

    def add(self, delivery: Mapping[str, Any]) -> None:
        self.blocks += 1
        self._sums[delivery["status"]] += 1
        for key in _SUMMED:
            self._sums[key] += delivery[key]

    def as_object(self) -> dict[str, Any]:
        sums = self._sums
        nmse = _share(sums["channel_error"], sums["channel_energy"])
        return {
            "grant_bits": _share(sums["pilot_bits"], sums["ok"]),
            "late_grants": sums["late"],
            "collision_rate": _share(sums["collided"], sums["first_attempts"] + sums["retries"]),
            "delivered_rate": _share(sums["delivered"], sums["first_attempts"]),
            "channel_nmse_db": nmse and 10 * math.log10(nmse),
            **{key: sums[key] for key in ("delivered", "first_attempts", "delivered_retries", "retries")},
        }

    def as_lines(self) -> list[str]:
        score = self.as_object()
        if score["delivered_rate"] is None:
            return []
        lines = [
            f"Grants        {score['grant_bits'] or 0:.1f} bits for the pilots, {score['late_grants']} late;"
            f" {score['collision_rate']:.2%} of devices collided",
            f"Delivered     {score['delivered_rate']:.2%} of {score['first_attempts']:,} first attempts,"
            f" {score['delivered_retries']:,} of {score['retries']:,} retries",
        ]
        nmse_db = score["channel_nmse_db"]
        return lines if nmse_db is None else [*lines, f"Channel error {nmse_db:.1f} dB"]


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None
