"""Phase 2: one common message for each block, from which each device works out its pilot and its timing advance."""

from receiver.feedback.codes import Assignment, Grant, decode, encode

__all__ = ["Assignment", "Grant", "decode", "encode"]
