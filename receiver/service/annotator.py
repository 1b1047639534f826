"""Detections as SigMF annotations, for viewers such as inspectrum and IQEngine."""

import bisect
import json
import tempfile
from pathlib import Path

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.service.recorder import (
    EXTENSION,
    Recorder,
    annotation,
    new_metadata,
    paths_for,
    start_of,
    write_metadata,
)
from receiver.sources.recordings.interleaved import Interleaved
from receiver.sources.recordings.recording import Recording
from receiver.wire.report import Report

_GENERATOR = "covrx"


class Annotator:
    """A viewer wants the samples beside the metadata. One plain file is linked to; anything else is copied."""

    def __init__(self, name: Path, recording: Recording, cell: Cell) -> None:
        self._cell, (self._path, data_path) = cell, paths_for(name)
        self.recorder: Recorder | None = None
        self._base = 0  # what the file's positions count from
        track = recording.tracks[0]
        if len(recording.tracks) == 1 and isinstance(track, Interleaved) and track.data.path:
            self._link(data_path, track.data.path, track)
        else:
            if name.is_file():
                raise UserError(f"only a plain recording is annotated in place: name a new one, not {name}")
            self.recorder = Recorder(name, cell, dated=False)
            self._metadata, self._captures = self.recorder.metadata, self.recorder.captures
        self._notes = tempfile.TemporaryFile("w+")  # noqa: SIM115 (`finish` closes it)

    def _link(self, link: Path, data: Path, track: Interleaved) -> None:
        if not (link.exists() and link.samefile(data)):
            if link.exists() or self._path.exists():
                raise UserError(f"{self._path} belongs to other samples: remove it, or choose another name")
            try:
                link.symlink_to(data.resolve())
            except OSError as error:
                raise UserError(f"cannot link {link} to the samples: {error.strerror}") from None
        given = track.metadata or new_metadata(self._cell, track.datatype)
        whole = given["global"] | {"core:num_channels": track.antennas}
        extensions = whole.get("core:extensions")
        others = [each for each in extensions if each != EXTENSION] if isinstance(extensions, list) else []
        whole["core:extensions"] = [*others, EXTENSION]
        if "core:dataset" in whole:
            whole["core:dataset"] = link.name
        earlier = given.get("annotations") or []
        if not all(isinstance(note, dict) and isinstance(note.get("core:sample_start"), int) for note in earlier):
            raise UserError("an annotation of the recording has no whole core:sample_start: mend it first")
        kept = [note for note in earlier if note.get("core:generator") != _GENERATOR]
        captures = given.get("captures") or [{"core:sample_start": 0}]
        self._metadata = given | {"global": whole, "captures": captures, "annotations": kept}
        self._captures = list(track.captures)
        self._base = int(captures[-1].get("core:sample_start", 0)) - track.captures[-1].position

    def add(self, report: Report) -> None:
        if detections := report.get("detections"):
            capture = self._captures[bisect.bisect(self._captures, report["index"], key=lambda c: c.start) - 1]
            start = self._base + capture.position + report["index"] - capture.start
            notes = [
                annotation(self._cell, start, _GENERATOR, d["device"], d["delay"], d["snr_db"]) for d in detections
            ]
            self._notes.writelines(json.dumps(note) + "\n" for note in sorted(notes, key=start_of))

    def finish(self) -> None:
        with self._notes:
            self._notes.seek(0)
            try:
                write_metadata(self._path, self._metadata, map(json.loads, self._notes))
            except OSError as error:
                raise UserError(f"cannot write {self._path}: {error.strerror}") from None
