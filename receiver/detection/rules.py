"""The rules that declare a device. Each gives a margin for every device, which is declared from 0 up."""

import numpy as np

from receiver.detection.kernels.algebra import Reals


def power_margins(power: Reals, threshold: float) -> Reals:
    """The paper's rule: ln(γ/threshold). A device with no power is never declared."""
    with np.errstate(divide="ignore"):
        margins: Reals = np.log(power) - np.log(max(threshold, 1e-300))
    return margins
