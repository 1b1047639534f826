"""Who sent a preamble, and how late: detection at a base station with many antennas."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from receiver.cell import Cell
    from receiver.detection import Detections, Prior, Problem
    from receiver.detector import Detector
    from receiver.framing import Chunk
    from receiver.packets.format import transmit
    from receiver.service.intake.reading import read
    from receiver.sources import Source

__version__ = "0.1.0"
__all__ = ["Cell", "Chunk", "Detections", "Detector", "Prior", "Problem", "Source", "read", "transmit"]

_HOMES = {
    "Cell": "receiver.cell",
    "Detections": "receiver.detection",
    "Detector": "receiver.detector",
    "Prior": "receiver.detection",
    "Problem": "receiver.detection",
    "read": "receiver.service.intake.reading",
    "Chunk": "receiver.framing",
    "Source": "receiver.sources",
    "transmit": "receiver.packets.format",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `covrx --help` waits for neither NumPy nor numba."""
    if name not in _HOMES:
        raise AttributeError(f"module 'receiver' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
