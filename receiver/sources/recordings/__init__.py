"""Recordings: telling a file's format, and opening it."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings import arrays, file_meta, headers, kraken, raw, sdrangel, sigmf, wav
from receiver.sources.recordings.hints import Hints
from receiver.sources.recordings.interleaved import Interleaved
from receiver.sources.recordings.recording import Recording, Track
from receiver.sources.recordings.sequential import Sequential

__all__ = ["Hints", "open_recording"]

# The formats whose header is written by the recorder itself, and so tells the datatype beyond doubt.
_READERS = {"WAV": wav.track, "SDRangel": sdrangel.track}
_ENDINGS = {".npy": "NumPy", ".mat": "MATLAB", ".sdriq": "SDRangel"}

events = structlog.get_logger()


def open_recording(names: Sequence[str], cell: Cell, hints: Hints) -> Recording:
    """One file with every antenna, several with some each, or a KrakenSDR's frames."""
    paths = [Path(found) for name in names for found in _matches(name)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise UserError("a file is named twice: give each antenna's file once")
    paths = [path for path in paths if not (path.suffix == ".hdr" and path.with_suffix("") in paths)]
    antennas = cell.antennas if len(paths) == 1 else 1
    try:
        if all(headers.format_of_file(path) == "KrakenSDR" for path in paths):
            tracks: list[Track] = [_described_by_header(kraken.track(paths, cell, hints), hints, paths[0])]
        else:
            tracks = [track for path in paths for track in _tracks(path, cell, antennas, hints)]
    except OSError as error:
        raise UserError(f"cannot read {error.filename or paths[0]}: {error.strerror}") from None
    if (found := sum(track.antennas for track in tracks)) != cell.antennas:
        what = f"{paths[0]} holds" if len(paths) == 1 else f"the {len(paths)} files hold"
        raise UserError(f"{what} {found} antennas, but the cell file says antennas = {cell.antennas}")
    if len({track.sample_rate for track in tracks} - {None}) > 1:
        raise UserError(f"the files of {names[0]} differ in their sample rate")
    return Recording("stdin" if names[0] == "-" else paths[0].name, tracks, cell, hints.correction(cell))


def _matches(name: str) -> list[str]:
    """Expand a pattern that no shell has. Numbers sort by value, so that rx2 comes before rx10."""
    found = [] if Path(name).exists() else glob.glob(name)  # noqa: PTH207 (it may be absolute)
    return sorted(found, key=lambda each: re.sub(r"\d+", lambda number: number[0].zfill(20), each)) or [name]


def _tracks(path: Path, cell: Cell, antennas: int, hints: Hints) -> Sequence[Track]:
    if described := sigmf.find(path):
        hints.allow(["datatype", "layout", "sample_rate"], path)
        return [_in_layout(track, hints) for track in sigmf.tracks(described, cell, antennas, hints)]
    if str(path) != "-" and (not path.exists() or path.is_dir()):
        raise UserError(f"there is no file {path}")
    kind = headers.format_of_file(path)
    if kind in (None, "HDF5"):
        kind = _ENDINGS.get(path.suffix.lower(), kind)
    if kind in ("NumPy", "MATLAB"):
        hints.allow(["antenna_axis", *["variable"] * (kind == "MATLAB")], path)
        return arrays.tracks(path, kind, cell, antennas, hints)
    if kind in _READERS:
        return [_described_by_header(_READERS[kind](path, cell, hints), hints, path)]
    if kind == "File Meta Sink" or file_meta.detached_header(path):
        hints.allow(["datatype", "sample_rate"], path)
        return [file_meta.track(path, cell, hints)]
    if kind == "KrakenSDR":
        raise UserError(f"{path} has a KrakenSDR header, and other files have none: name only its frames")
    if kind:
        raise UserError(f"{path} has a {kind} header, which covrx does not read: unpack it, or save it as raw IQ")
    hints.allow(["datatype", "layout"], path)
    return [_in_layout(raw.track(path, antennas, hints.datatype), hints)]


def _in_layout(track: Interleaved, hints: Hints) -> Track:
    return Sequential.instead_of(track) if hints.layout == "sequential" else track


def _described_by_header(track: Interleaved | Sequential, hints: Hints, path: Path) -> Track:
    hints.allow(["datatype", "sample_rate"], path)
    if hints.datatype and raw.datatype_named(hints.datatype, "--format") != track.datatype:
        events.warning(
            "--format is ignored: the header tells the datatype", file=str(path), datatype=track.datatype
        )
    return track
