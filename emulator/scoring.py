"""Detections against the truth: errors, and rates with their intervals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emulator.air.scene import Truth
from receiver.rate import Rate

if TYPE_CHECKING:
    from receiver import Detections


class Errors(NamedTuple):
    """One block's counts. A device declared with the wrong delay is a miss."""

    misses: int
    active: int
    false_alarms: int
    silent: int


def count_errors(truth: Truth, devices: ArrayLike, delays: ArrayLike, total: int) -> Errors:
    """The errors in one block of a cell with `total` devices, not counting its decoys."""
    devices = np.asarray(devices, np.int64)
    misses = len(truth.devices) - len(hits(truth, devices, delays)[0])
    false_alarms = np.count_nonzero(~np.isin(devices, truth.devices))
    return Errors(misses, len(truth.devices), int(false_alarms), total - len(truth.devices))


def hits(truth: Truth, devices: ArrayLike, delays: ArrayLike) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where those declared with the right delay stand in the truth, and among the declared."""
    _, true, declared = np.intersect1d(truth.devices, np.asarray(devices, np.int64), return_indices=True)
    is_right = np.abs(np.asarray(delays)[declared] - truth.delays[true]) < truth.right_within
    return true[is_right], declared[is_right]


def delay_squares(truth: Truth, devices: ArrayLike, delays: ArrayLike) -> float:
    """The sum of the hits' squared errors."""
    true, declared = hits(truth, devices, delays)
    return float(np.sum((np.asarray(delays)[declared] - truth.delays[true]) ** 2))


def rates(blocks: ArrayLike) -> tuple[Rate, Rate]:
    """The miss rate and the false-alarm rate of a list of `Errors`."""
    misses, active, false_alarms, silent = np.reshape(blocks, (-1, 4)).T
    return Rate.over_blocks(misses, active), Rate.over_blocks(false_alarms, silent)


class PacketErrors(NamedTuple):
    """One block's counts. A packet is lost unless its device is reported with the very payload that it sent."""

    lost: int
    sent: int
    wrong: int  # payloads that were reported, and that their device did not send


def payloads_of(found: "Detections") -> dict[int, bytes | None] | None:
    """By device. None in a cell without packets."""
    return None if found.payloads is None else dict(zip(found.devices.tolist(), found.payloads, strict=True))


def count_packets(truth: Truth, payloads: Mapping[int, bytes | None]) -> PacketErrors:
    """`payloads` has those of the declared devices."""
    sent = {} if truth.payloads is None else dict(zip(truth.devices.tolist(), truth.payloads, strict=True))
    are_right = [sent.get(device) == payload for device, payload in payloads.items() if payload is not None]
    return PacketErrors(len(sent) - sum(are_right), len(sent), are_right.count(False))


def packet_loss(blocks: ArrayLike) -> tuple[Rate, int]:
    """The share of packets lost, and the count of wrong payloads, of a list of `PacketErrors`."""
    lost, sent, wrong = np.reshape(blocks, (-1, 3)).T
    return Rate.over_blocks(lost, sent), int(wrong.sum())
