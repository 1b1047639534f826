"""Finding the files of a SigMF recording, collection or archive.

The `sigmf` package is not used: it joins gaps silently, misplaces header bytes and unpacks archives into memory.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from receiver.cell import Cell
from receiver.cell.text import decode_text
from receiver.errors import UserError
from receiver.sources.recordings import archive, metadata
from receiver.sources.recordings.hints import Hints
from receiver.sources.recordings.interleaved import Data, Interleaved, file_data
from receiver.sources.recordings.recording import READ_ERRORS

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")

_Lookup = Callable[[PurePosixPath], Data | None]


def find(path: Path) -> Path | None:
    """The metadata, collection or archive that a name stands for: any file of a recording, or their stem."""
    if path.name.endswith((META, COLLECTION, *_ARCHIVES)) and not path.is_dir():
        return path
    if path.name.endswith(DATA):
        return path.with_suffix(META)
    if path.is_file():  # a dataset under another name has its metadata beside it, which names it
        beside = path.with_suffix(META)
        return beside if beside.is_file() and json.dumps(path.name) in decode_text(beside.read_bytes()) else None
    candidates = [Path(f"{path}{ending}") for ending in (COLLECTION, META, *_ARCHIVES)]
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def tracks(path: Path, cell: Cell, antennas: int, hints: Hints) -> list[Interleaved]:
    """`antennas` is what a lone recording is taken to hold, if it does not say."""
    if not path.is_file():
        raise UserError(f"there is no file {path}")
    if not path.name.endswith(_ARCHIVES):
        return _described(PurePosixPath(path.name), lambda name: _beside(path, name), cell, antennas, hints)
    files = archive.members(path)
    names = [n for n in files if n.suffix == COLLECTION] or [n for n in files if n.suffix == META]
    if len(names) != 1:
        raise UserError(f"{path} holds {len(names)} recordings and no one collection: unpack it, and name yours")

    def lookup(name: PurePosixPath) -> Data | None:
        """A collection names its recordings without their folders."""
        return files.get(name) or next((data for n, data in files.items() if n.name == name.name), None)

    return _described(names[0], lookup, cell, antennas, hints)


def _beside(path: Path, name: PurePosixPath) -> Data | None:
    places = path.parent / name, path.parent / name.stem / name.name  # the second is an unpacked archive's
    return next((file_data(place) for place in places if os.path.isfile(place)), None)  # noqa: PTH113 (never raises)


def _described(name: PurePosixPath, lookup: _Lookup, cell: Cell, antennas: int, hints: Hints) -> list[Interleaved]:
    if name.suffix == META:
        return [_recording(name, lookup, cell, antennas, hints)]
    collection = _json(name, lookup).get("collection")
    streams = collection.get("core:streams") if isinstance(collection, dict) else None
    found = []
    for stream in streams if isinstance(streams, list) and streams else [None]:
        match stream:
            case {"name": str(stem)} | [str(stem), *_]:
                member = name.parent / (stem.removesuffix(META) + META)
                found.append(_recording(member, lookup, cell, antennas if len(streams or ()) == 1 else 1, hints))
            case _:
                raise UserError(f"{name} must list its recordings in collection.core:streams")
    return found


def _recording(name: PurePosixPath, lookup: _Lookup, cell: Cell, antennas: int, hints: Hints) -> Interleaved:
    def dataset(own_name: str | None) -> Data:
        wanted = name.parent / own_name if own_name else name.with_suffix(DATA)
        if data := lookup(wanted):
            return data
        raise UserError(f"its data file {wanted} is missing")

    described = _json(name, lookup)
    try:
        return metadata.track(described, dataset, cell, antennas, hints)
    except UserError as error:
        raise UserError(f"{name}: {error}") from None


def _json(name: PurePosixPath, lookup: _Lookup) -> dict[str, Any]:
    if not (data := lookup(name)):
        raise UserError(f"the metadata {name} is missing")
    try:
        with data.open() as file:
            value = json.loads(decode_text(file.read()))
    except READ_ERRORS as error:
        raise UserError(f"cannot read {name}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise UserError(f"{name} is not valid JSON: {error}") from None
    if not isinstance(value, dict):
        raise UserError(f"{name} is not SigMF: it must be a JSON object")
    return value
