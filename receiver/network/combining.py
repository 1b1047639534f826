"""The sum of the sites' evidence on one block, its threshold, and the devices that pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell
from receiver.steering import Steering
from receiver.wire.evidence import AUDIBLE, DECLARED, MOST, Evidence
from receiver.wire.report import Detection

# The chance that a device reaches one site alone. Sites that have yet to learn this would outvote that one.
_ALONE = 0.02
_LOWEST = -10.0  # Scores count from here, since steering takes the log of a statistic with an exponential tail.
_HEARS = 3.0  # the evidence from which a site's own delay and level are listed


def combined(ratios: Reals) -> Reals:
    """Of (sites, devices). It is a log-likelihood ratio too, so a silent device reaches t with e⁻ᵗ at most."""
    alone = np.logaddexp.reduce(ratios, axis=0) + math.log(_ALONE / len(ratios))
    return np.asarray(np.logaddexp(ratios.sum(axis=0) + math.log1p(-_ALONE), alone))


class Combined(NamedTuple):
    margins: Reals  # of every device and decoy over the threshold, in natural logs
    declared: Matrix  # DECLARED records
    detections: list[Detection]


class Combiner:
    """The threshold starts at that bound, which needs no decoys. They then steer it to the ceiling."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self.steering = cell, Steering(cell.detector.ceiling)

    def decide(self, counted: Sequence[Evidence], others: Sequence[Evidence]) -> Combined:
        """Of the `others`, only the packets count."""
        cell, sites, shift = self._cell, [*counted, *others], self.steering.shift
        ratios = np.array([each.ratios for each in sites])
        scores = combined(ratios[: len(counted)])
        margins = np.log((scores - _LOWEST).clip(1) / (-math.log(cell.detector.ceiling) - _LOWEST)) - shift
        if len(cell.decoys):
            self.steering.add(margins[cell.decoys], shift)
        is_heard = (scores > 0) & (ratios[: len(counted)] > AUDIBLE).any(axis=0)
        margins = np.where(is_heard | (margins < 0), margins, -1e-9)

        hearings = np.concatenate([each.hearings for each in sites])
        owners = np.repeat(np.arange(len(sites)), [len(each.hearings) for each in sites])
        payloads = {device: payload for each in sites[::-1] for device, payload in each.payloads.items()}
        devices = hearings["device"]
        own, is_decoded = ratios[owners, devices], np.isin(devices, list(payloads))
        is_kept = is_decoded | ((margins[devices] >= 0) & (owners < len(counted)))
        kept = np.flatnonzero(is_kept & (devices < cell.devices) & ~np.isin(devices, cell.decoys))
        kept = kept[np.lexsort((-own[kept], devices[kept]))]  # each device's best site comes first
        np.maximum.at(scores, devices[is_decoded], own[is_decoded])

        found: dict[int, Detection] = {}
        for (device, delay, snr_db, hz, changed), owner, evidence in zip(
            hearings[kept].tolist(), owners[kept].tolist(), own[kept].tolist(), strict=True
        ):
            site, delay = sites[owner].site, round(delay, 3) if cell.radio.fractional_delay else round(delay)
            if device not in found:
                score, snr_db = round(float(scores[device]), 2), round(snr_db, 2)
                best: Detection = {"device": device, "delay": delay, "snr_db": snr_db, "score": score}
                found[device] = self._completed(best, site, hz, payloads.get(device))
            elif evidence < _HEARS:
                continue
            found[device]["sites"][site] = {"delay": delay, "snr_db": round(snr_db, 2)}
            if changed:
                found[device]["changed"] = True
        margins[list(found)] = margins[list(found)].clip(0)
        declared = np.zeros(len(found), DECLARED)
        declared["device"], declared["score"] = list(found), scores[list(found)].clip(max=MOST)
        return Combined(margins, declared, list(found.values()))

    def _completed(self, detection: Detection, site: str, hz: float, payload: bytes | None) -> Detection:
        cell = self._cell
        if cell.radio.max_frequency_offset_hz:
            detection["frequency_offset_hz"] = float(f"{hz:.5g}")
        if cell.packet:
            detection["payload"] = payload.hex() if payload else None
        if cell.sample_rate:
            detection["delay_us"] = round(1e6 * detection["delay"] / cell.radio.symbol_rate, 4)
        detection["site"], detection["sites"] = site, {}
        return detection
