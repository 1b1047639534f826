"""What else is on the air: tones, noise, chirps, bursts, impulses, neighbours and recordings."""

from emulator.air.interference.interferer import Interferer

__all__ = ["Interferer"]
