"""`covsim record`: a scene as a SigMF recording, with the truth as its annotations."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emulator.air.scene import Scene
from emulator.stream.emit import chunks
from receiver.errors import UserError
from receiver.framing import Arrival
from receiver.service.recording.metadata import annotation, start_of, write_metadata
from receiver.service.recording.recorder import Recorder


def record(
    scene: Scene, blocks: int, name: Path, on_progress: Callable[[float, float], None], date: Arrival | None = None
) -> Path:
    """Returns the metadata's path. Recordings of one moment are given the same `date`."""
    try:
        with closing(Recorder(name, scene.cell)) as recorder:
            for chunk in chunks(scene, "recording", blocks):
                on_progress(chunk.index / scene.cell.first_sample(blocks), 2)
                recorder.write(
                    replace(chunk, samples=chunk.samples.astype(np.complex64), arrival=date or chunk.arrival)
                )
        write_metadata(recorder.meta_path, recorder.metadata, _truth(scene, blocks, on_progress))
    except OSError as error:
        raise UserError(f"cannot write {name}: {error.strerror}") from None
    return recorder.meta_path


def _truth(scene: Scene, blocks: int, on_progress: Callable[[float, float], None]) -> Iterator[dict[str, Any]]:
    """Drawn a second time, so that memory stays flat."""
    for number in range(blocks):
        truth, air = scene.truth(number), scene.true_cell
        start = air.first_sample(number) + round((air.block_start(number) - air.offset) * (scene.frontend.pace - 1))
        rows = zip(
            truth.devices.tolist(), truth.delays.round(3).tolist(), truth.snr_db.round(2).tolist(), strict=True
        )
        payloads = [each.hex() for each in truth.payloads or [b""] * len(truth.devices)]
        notes = (
            annotation(air, start, "covsim", *row, payload=each) for row, each in zip(rows, payloads, strict=True)
        )
        yield from sorted(notes, key=start_of)
        on_progress(blocks + number, 2 * blocks)
