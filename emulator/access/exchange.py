"""One block's phase 3: what the devices do with their grant, and what comes of it."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from emulator.access import station
from emulator.access.slot import PAYLOAD_BYTES, Slot
from emulator.air.propagation import Samples, gaussian
from emulator.air.scene import Truth
from emulator.air.waveform import delayed
from receiver.cell import Cell
from receiver.feedback import decode
from receiver.wire.envelope import MalformedError


class Exchange(NamedTuple):
    delivered: frozenset[int] = frozenset()
    collided: int = 0  # devices that shared their pilot
    channel_error: float = 0.0  # ‖estimate - channel‖², over the active devices that were granted
    channel_energy: float = 0.0


def exchange(
    cell: Cell, truth: Truth, grant: Mapping[str, Any], rng: np.random.Generator, symbols: int | None = None
) -> Exchange:
    """`symbols` is the room for pilots and packets. By default they take what they need."""
    assert truth.channels is not None
    row_of = {int(device): row for row, device in enumerate(truth.devices)}
    sending = {device: own for device in row_of if (own := decode(cell, grant["bits"], device))}
    if not sending:
        return Exchange()
    rows, assignments = [row_of[device] for device in sending], list(sending.values())
    schedule, first = grant["assignments"], assignments[0]
    if (first.pilots, first.granted) != (grant["pilots"], len(schedule)):
        raise MalformedError("the grant's bits do not agree with its schedule")
    numbers, payloads = [own.pilot for own in assignments], {device: rng.bytes(PAYLOAD_BYTES) for device in sending}
    slot = Slot.of(cell, first.pilots, first.granted)
    if symbols:
        slot = slot.within(symbols)
    sent = slot.waveforms(numbers, list(payloads.values()))
    lateness = truth.delays[rows] - [own.timing_advance for own in assignments]
    samples = through_the_air(delayed(sent, lateness, cell.radio.rolloff), truth.channels[rows], rng)

    estimates, decoded = station.receive(slot, samples, schedule)

    served = {each["device"]: i for i, each in enumerate(schedule) if each["device"] in sending}
    channels = truth.channels[[row_of[device] for device in served]]
    return Exchange(
        frozenset(device for device, i in served.items() if decoded[i] == payloads[device]),
        sum(count for count in Counter(numbers).values() if count > 1),
        float(np.sum(np.abs(estimates[list(served.values())] - channels) ** 2)),
        float(np.sum(np.abs(channels) ** 2)),
    )


def through_the_air(sent: Samples, channels: Samples, rng: np.random.Generator) -> Samples:
    return sent.T @ channels + gaussian(rng, sent.shape[1], channels.shape[1])
