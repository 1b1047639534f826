"""Recordings: SigMF, raw IQ, NumPy and MATLAB files."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings import arrays, raw, sigmf
from receiver.sources.recordings.recording import Recording, Track


@dataclass(frozen=True)
class Hints:
    """What a user can tell us that a file does not."""

    datatype: str | None = None
    antenna_axis: int | None = None
    variable: str | None = None


def open_recording(names: Sequence[str], cell: Cell, hints: Hints) -> Recording:
    """One file with every antenna, or a file for each."""
    paths = [Path(found) for name in names for found in _matches(name)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise UserError("a file is named twice: give each antenna's file once")
    antennas = cell.antennas if len(paths) == 1 else 1
    tracks = [track for path in paths for track in _tracks(path, cell, antennas, hints)]
    if (found := sum(track.antennas for track in tracks)) != cell.antennas:
        what = f"{paths[0]} holds" if len(paths) == 1 else f"the {len(paths)} files hold"
        raise UserError(f"{what} {found} antennas, but the cell file says antennas = {cell.antennas}")
    return Recording("stdin" if names[0] == "-" else paths[0].name, tracks, cell)


def _matches(name: str) -> list[str]:
    """Expand a pattern that no shell has."""
    return [name] if Path(name).exists() else sorted(glob.glob(name)) or [name]  # noqa: PTH207 (it may be absolute)


def _tracks(path: Path, cell: Cell, antennas: int, hints: Hints) -> list[Track]:
    described = sigmf.find(path)
    is_array = not described and path.suffix.lower() in (".npy", ".mat")
    for flag, value, applies in [
        ("--format", hints.datatype, not (described or is_array)),
        ("--antenna-axis", hints.antenna_axis, is_array),
        ("--variable", hints.variable, is_array and path.suffix.lower() == ".mat"),
    ]:
        if value is not None and not applies:
            raise UserError(f"{flag} does not apply to a file such as {path}: leave it out")
    if described:
        return sigmf.tracks(described, cell, antennas)
    if str(path) != "-" and (not path.exists() or path.is_dir()):
        raise UserError(f"there is no file {path}")
    if is_array:
        return [arrays.track(path, cell, antennas, hints.antenna_axis, hints.variable)]
    return [raw.track(path, antennas, hints.datatype)]
