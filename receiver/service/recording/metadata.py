"""The SigMF metadata that covrx writes: its file's name, its keys and its annotations."""

import heapq
import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.recordings.sigmf import DATA, META

EXTENSION = {"name": "covrx", "version": "1.0.0", "optional": True}


def paths_for(name: Path) -> tuple[Path, Path]:
    """The metadata and the data file of a recording, named by either or by their stem."""
    if name.is_dir():
        raise UserError(f"{name} is a folder: name the recording, as in {name / 'capture'}")
    stem = str(name).removesuffix(META).removesuffix(DATA).removesuffix(".sigmf")
    return Path(stem + META), Path(stem + DATA)


def new_metadata(cell: Cell, datatype: str) -> dict[str, Any]:
    whole = {
        "core:version": "1.2.5",
        "core:datatype": datatype,
        "core:num_channels": cell.antennas,
        "core:recorder": "covrx",
        "core:extensions": [EXTENSION],
        "covrx:cell": cell.fingerprint,
    }
    rate = {"core:sample_rate": cell.sample_rate} if cell.sample_rate else {}
    return {"global": whole | rate, "captures": [], "annotations": []}


def annotation(
    cell: Cell,
    block_start: int,
    generator: str,
    device: int,
    delay: float,
    snr_db: float,
    tuned_hz: float = 0.0,
    payload: str | None = None,
) -> dict[str, Any]:
    """One device's burst, in the block that starts at this position of a file that is centred on `tuned_hz`."""
    radio = cell.radio
    half_hz = min(1 + radio.rolloff, radio.samples_per_symbol) * radio.symbol_rate / 2
    middle_hz = tuned_hz + radio.shift_hz * (radio.samples_per_symbol > 1)
    edges = {"core:freq_lower_edge": middle_hz - half_hz, "core:freq_upper_edge": middle_hz + half_hz}
    return {
        "core:sample_start": block_start + round(delay * radio.samples_per_symbol),
        "core:sample_count": round((cell.prefix + cell.burst_length) * radio.samples_per_symbol),
        **(edges if radio.sample_rate else {}),
        "core:label": f"device {device}",
        "core:comment": f"delay {delay:g}, SNR {snr_db:.1f} dB",
        "core:generator": generator,
        "covrx:device": device,
        "covrx:delay": delay,
        "covrx:snr_db": snr_db,
        **({"covrx:payload": payload} if payload else {}),
    }


def start_of(note: dict[str, Any]) -> int:
    return int(note["core:sample_start"])


def write_metadata(path: Path, metadata: dict[str, Any], notes: Iterable[dict[str, Any]] = ()) -> None:
    """Replace the file in one step. `notes` must be in order, and can be more than memory holds."""
    head = json.dumps({key: value for key, value in metadata.items() if key != "annotations"}, indent=2)
    draft = path.with_name(path.name + ".part")
    with draft.open("w") as file:
        file.write(head.removesuffix("\n}") + ',\n  "annotations": [')
        for i, note in enumerate(heapq.merge(sorted(metadata["annotations"], key=start_of), notes, key=start_of)):
            file.write(f"{',' * (i > 0)}\n    {json.dumps(note)}")
        file.write("\n  ]\n}\n")
    if path.exists():
        shutil.copymode(path, draft)
    draft.replace(path)
