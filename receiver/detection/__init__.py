"""A block → detections. Arrays only: no sockets, files, clocks or logging."""

from receiver.detection.detections import Detections
from receiver.detection.detector import Detector

__all__ = ["Detections", "Detector"]
