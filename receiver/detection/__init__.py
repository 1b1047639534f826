"""A block → detections. Arrays only: no sockets, files, clocks or logging."""

from receiver.detection.detector import Detections, Detector

__all__ = ["Detections", "Detector"]
