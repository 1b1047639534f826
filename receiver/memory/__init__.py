"""Knowing the devices: what earlier blocks showed of each, as a `Prior` for the next."""

from receiver.memory.memory import Memory
from receiver.memory.sightings import Sightings

__all__ = ["Memory", "Sightings"]
