"""Chunks → blocks, or counted gaps."""

from receiver.framing.framer import Framer
from receiver.framing.pieces import Arrival, Block, Chunk, Lost

__all__ = ["Arrival", "Block", "Chunk", "Framer", "Lost"]
