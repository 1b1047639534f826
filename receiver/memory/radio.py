"""The radio's own timing, frequency, gain and phases, which change for all devices at once."""

import math

import numpy as np

from receiver.arrays import Integers, Matrix, Reals

# Smaller changes are left to each device's own averages.
_LEAST = np.array(
    [
        0.05,  # symbols
        0.05,  # cycles a preamble
        0.4,  # the log of a power
        0.25,  # the log of a squared cosine
    ]
)
_WITNESSES = 8  # Where a block has fewer known devices, those of earlier blocks are asked too.
_AGREEING = 2.2  # The standard deviations by which the devices that erred one way must outnumber the others.


class RadioState:
    """Devices are learnt relative to it, so that a jump is followed for those too that have not sent since."""

    def __init__(self, antennas: int) -> None:
        self.offsets = np.zeros(3)  # its delay, its frequency, and the log of its gain
        self.phases = np.ones(antennas, np.complex64)
        self._forget()

    def _forget(self) -> None:
        self._witnesses: tuple[Matrix, ...] = (
            np.zeros(0, np.int64),
            np.zeros((0, 4)),
            np.zeros((0, len(self.phases)), np.complex64),
        )

    def follow(self, devices: Integers, misfits: Reals, turns: Matrix) -> None:
        """Take an error that most devices share. `turns` are their directions times the conjugates of the known."""
        if len(devices) < _WITNESSES:
            is_kept = (self._witnesses[0][:, None] != devices).all(axis=1)
            devices, misfits, turns = (
                np.concatenate([old[is_kept], new])[-_WITNESSES:]
                for old, new in zip(self._witnesses, (devices, misfits, turns), strict=True)
            )
        self._witnesses = devices, misfits, turns
        votes, voters = (misfits > _LEAST).sum(axis=0) - (misfits < -_LEAST).sum(axis=0), ~np.isnan(misfits)
        for kind, (lead, count) in enumerate(zip(votes.tolist(), voters.sum(axis=0).tolist(), strict=True)):
            if abs(lead) > max(count / 2, _AGREEING * math.sqrt(count)):
                if kind < len(self.offsets):
                    self.offsets[kind] += np.sort(misfits[voters[:, kind], kind])[count // 2]
                else:
                    self._turn(turns[voters[:, kind]])
                self._forget()

    def _turn(self, turns: Matrix) -> None:
        """Each device's turns are the antennas' new phases, but for a phase of its own."""
        leading = np.linalg.eigh(turns.T @ turns.conj())[1][:, -1]
        self.phases *= np.exp(1j * np.angle(leading))
