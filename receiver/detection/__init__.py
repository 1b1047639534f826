"""A block → detections, on arrays only: no sockets, files, clocks or logging. This module is the package's face.

block → clean → method (with the cell's dictionary, and any prior) → decide → Detections
"""

from receiver.detection.calibration import CalibratingDetector
from receiver.detection.decide.threshold import Caution
from receiver.detection.detections import Detections
from receiver.detection.dictionary.whole import delayed_preambles
from receiver.detection.kernels.jit import COMPILING, on_compile
from receiver.detection.methods.own import OwnMethod, Problem, own_output
from receiver.detection.methods.plain import bcd as plain_bcd
from receiver.detection.prior import Prior

__all__ = [
    "COMPILING",
    "CalibratingDetector",
    "Caution",
    "Detections",
    "OwnMethod",
    "Prior",
    "Problem",
    "delayed_preambles",
    "on_compile",
    "own_output",
    "plain_bcd",
]
