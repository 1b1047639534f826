"""Ghosts of a strong device. In a set of chirps, its image and its sidebands are the very preambles of others."""

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Integers, Matrix
from receiver.detection.methods.task import Fit, Task

_LOUDEST_GHOST = 0.01  # Of a device's power. Radios keep their image and their sidebands at least 20 dB down.
_SOURCES = 4  # The strongest devices, whose ghosts are sought.
_MATCH = 0.5  # The share of its energy from which an atom is an image or a sideband.
_BESIDE = np.array([-3, -2, -1, 1, 2, 3])  # The sidebands that tell the level around one.
_OVER_BESIDE = 5.0  # One sideband in 100 stands so far over their mean.


def echoes(task: Task, fit: Fit, declared: Integers) -> Integers:
    """Those of these devices that may be no more than a path, the image or a sideband of a stronger one."""
    dictionary, power, places = task.dictionary.plain, fit.power[declared], fit.places[declared]
    are_echoes = dictionary.are_echoes(declared, places, power)
    if len(declared) and power.min() < _LOUDEST_GHOST * power.max():
        seen, sources = task.observation, np.argsort(-power)[:_SOURCES]
        (weak,) = (power < _LOUDEST_GHOST * power.max()).nonzero()
        both = np.concatenate([sources, weak])
        atoms = dictionary.atoms(declared[both], places[both])
        atoms = atoms / np.linalg.norm(atoms, axis=1, keepdims=True)
        ghosts = _are_ghosts(
            atoms[: len(sources)], atoms[len(sources) :], seen.factor if seen.block is None else seen.block
        )
        are_echoes[weak] |= (ghosts & (power[weak] < _LOUDEST_GHOST * power[sources, None])).any(axis=0)
    return declared[are_echoes]


def _are_ghosts(sources: Matrix, atoms: Matrix, block: Matrix) -> NDArray[np.bool_]:
    """(sources, atoms). Phase noise and a changing gain give a source a whole skirt of sidebands, so an atom that
    is one of them counts as a device only if it stands out of that skirt.
    """
    ghosts, rows = np.abs(sources @ atoms.T) ** 2 > _MATCH, len(block)
    by_half_cycle = np.abs(np.fft.fft(sources.conj()[:, None] * atoms, 2 * rows)) ** 2
    for source, atom in np.argwhere(by_half_cycle.max(axis=2) > _MATCH):
        cycles = round(by_half_cycle[source, atom].argmax() / 2)
        skirt = (np.abs(np.fft.fft(sources[source].conj()[:, None] * block, axis=0)) ** 2).sum(axis=1)
        beside = (cycles + _BESIDE) % rows
        level = np.linalg.norm(atoms[atom].conj() @ block) ** 2
        ghosts[source, atom] |= level < _OVER_BESIDE * skirt[beside[beside > 0]].mean()
    return np.asarray(ghosts)
