"""What is believed of each device before a block is seen."""

from dataclasses import dataclass, fields
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Matrix
from receiver.cell import Cell
from receiver.errors import UserError

_RANGES = {
    "activity": (0, 1),
    "snr_db": (-100, 100),
    "delay_deviation": (0, np.inf),
    "frequency_deviation_hz": (0, np.inf),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """Each field is optional, has a row for each of the cell's devices, and holds NaN where nothing is known.

    A prior is a belief, never a constraint: a device that contradicts it is still found, at a small cost.
    """

    activity: ArrayLike | None = None  # the probability that the device sends
    delay: ArrayLike | None = None  # symbols
    snr_db: ArrayLike | None = None  # per symbol and antenna, on average over its fading
    frequency_offset_hz: ArrayLike | None = None
    channel: ArrayLike | None = None  # (devices, antennas), in the stream's units: the steady part, but for a phase
    delay_deviation: ArrayLike | None = None  # the standard deviation of `delay`
    frequency_deviation_hz: ArrayLike | None = None  # the standard deviation of `frequency_offset_hz`
    noise_power: float | None = None  # one number, to which `snr_db` refers. By default it is each block's own

    def content(self) -> list[object] | None:
        """Equal only for priors that say the same. None unless each field that is given is an array of numbers."""
        given = [
            (name, np.asarray(value) if isinstance(value, float) else value)
            for name, value in vars(self).items()
            if value is not None
        ]
        if all(type(value) is np.ndarray and value.dtype.kind in "iufc" for _, value in given):
            return [(name, value.dtype, value.shape, value.tobytes()) for name, value in given]
        return None

    def arrays(self, cell: Cell) -> dict[str, Matrix]:
        """The fields that are given, checked, and with a row for each of the cell's decoys too.

        A decoy borrows a device's row, so that it is searched as devices are and has their false alarms.
        """
        given = {each.name: value for each in fields(self) if (value := getattr(self, each.name)) is not None}
        given.pop("noise_power", None)
        if not (self.noise_power is None or (isinstance(self.noise_power, Real) and 0 < self.noise_power < np.inf)):
            raise UserError(
                f"prior.noise_power must be one positive, finite, real number, not {self.noise_power!r:.40}"
            )
        decoys = cell.decoys
        rows = np.arange(cell.devices + np.count_nonzero(decoys >= cell.devices))
        lenders = np.delete(rows, decoys)
        rows[decoys] = lenders[np.arange(len(decoys)) * len(lenders) // max(len(decoys), 1)]
        return {name: _checked(name, value, cell)[rows] for name, value in given.items()}


def _checked(name: str, value: ArrayLike, cell: Cell) -> Matrix:
    is_channel = name == "channel"
    shape, kind = ((cell.devices, cell.antennas), complex) if is_channel else ((cell.devices,), float)
    try:
        if np.iscomplexobj(value) and not is_channel:
            raise TypeError
        array = np.asarray(value, kind)
    except (TypeError, ValueError):
        numbers = "complex" if is_channel else "real"
        raise UserError(f"prior.{name} must be {numbers} numbers, with NaN where nothing is known") from None
    if array.shape != shape:
        raise UserError(f"prior.{name} must have a row for each device, the shape {shape}, not {array.shape}")
    if (np.abs(array) > 1e100).any():
        raise UserError(f"prior.{name} holds infinity: use NaN where nothing is known")
    if name in _RANGES and ((array < _RANGES[name][0]) | (array > _RANGES[name][1])).any():
        raise UserError("prior.{} must be from {} to {}, or NaN".format(name, *_RANGES[name]))
    return array
