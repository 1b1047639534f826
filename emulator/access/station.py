"""The base station's side of phase 3. It has the samples and its own schedule, and nothing of the truth."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.access.slot import SYMBOLS, Slot, payload_of
from emulator.air.propagation import Samples


def estimate(samples: Samples, sequences: Samples, power: NDArray[np.float64]) -> Samples:
    """The MMSE channels, (devices, antennas), of devices that sent these rows with these powers."""
    return np.asarray(
        np.linalg.solve(sequences.conj() @ sequences.T + np.diag(1 / power), sequences.conj() @ samples)
    )


def receive(
    slot: Slot, samples: Samples, schedule: Sequence[Mapping[str, Any]]
) -> tuple[Samples, list[bytes | None]]:
    """Each scheduled device's channel, and its payload if the CRC holds."""
    numbers, power = (
        [each["pilot"] for each in schedule],
        10 ** (np.array([each["snr_db"] for each in schedule]) / 10),
    )
    channels = estimate(samples[: slot.pilot_length], slot.pilots(numbers), power)
    # Linear MMSE over chips and antennas together, with what the estimates leave out counted as noise.
    signatures = (slot.codes(numbers)[:, :, None] * channels[:, None]).reshape(len(numbers), -1)
    noise = 1 + np.sum(power / (1 + power * slot.pilot_length))
    chips = samples[slot.pilot_length :].reshape(SYMBOLS, -1).T
    symbols = estimate(chips, signatures, np.full(len(numbers), 1 / noise))
    return channels, [payload_of(row) for row in symbols]
