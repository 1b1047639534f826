"""The devices' known levels: an SNR in dB for each, per symbol and antenna."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from receiver.cell import preambles
from receiver.cell.text import read_text
from receiver.errors import UserError


def read(path: Path) -> ArrayLike:
    """A `.npy` array, or text with one number a line. Blank lines and `#` comments are skipped."""
    if path.suffix == ".npy":
        return preambles.read(path)
    values = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if text := line.partition("#")[0].strip():
            try:
                values.append(float(text))
            except ValueError:
                raise UserError(f"{path}, line {number}: {text!r:.40} must be one number, such as -3.5") from None
    return values


def check(values: ArrayLike, devices: int) -> NDArray[np.float64]:
    array = np.asarray(values)
    if array.shape != (devices,):
        raise UserError(f"the levels must be one for each of the {devices} devices, not of shape {array.shape}")
    if array.dtype.kind not in "iuf" or not (np.abs(array) <= 100).all():
        raise UserError("each level must be an SNR from -100 to 100 dB")
    levels = array.astype(np.float64)
    levels.flags.writeable = False
    return levels
