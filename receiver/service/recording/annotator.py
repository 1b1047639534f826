"""Detections as SigMF annotations, for viewers such as inspectrum and IQEngine."""

import bisect
import json
import tempfile
from pathlib import Path

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.service.recording.metadata import (
    EXTENSION,
    annotation,
    new_metadata,
    paths_for,
    start_of,
    write_metadata,
)
from receiver.service.recording.recorder import Recorder
from receiver.sources.recordings.interleaved import Interleaved
from receiver.sources.recordings.recording import Recording
from receiver.sources.recordings.sigmf import DATA
from receiver.wire.report import Report

_GENERATOR = "covrx"


class Annotator:
    """A viewer wants the samples beside the metadata. One plain file is linked to; anything else is copied.

    With an `antenna`, the copy holds that one alone, for viewers that know only one channel.
    """

    def __init__(self, name: Path, recording: Recording, cell: Cell, antenna: int | None = None) -> None:
        track = recording.tracks[0]
        if track.sample_rate and not cell.sample_rate:
            cell = cell.replace(radio={"sample_rate": track.sample_rate})
        self._cell, (self._path, data_path) = cell, paths_for(name)
        self.recorder: Recorder | None = None
        self._base = 0  # what the file's positions count from
        self._tuned_hz: dict[int, float] = {}  # the centre frequency of the capture at each position
        if antenna is not None and antenna >= cell.antennas:
            raise UserError(f"--annotate-antenna must be under the cell's {cell.antennas} antennas")
        is_as_stored = len(recording.tracks) == 1 and antenna is None and not recording.correction.is_needed
        if is_as_stored and isinstance(track, Interleaved) and track.data.path and _can_link(track):
            self._link(data_path, track.data.path, track)
        else:
            if name.is_file():
                raise UserError(f"only a plain recording is annotated in place: name a new one, not {name}")
            self.recorder = Recorder(name, cell, dated=False, antenna=antenna)
            self._metadata, self._captures = self.recorder.metadata, self.recorder.captures
        self._notes = tempfile.TemporaryFile("w+")  # noqa: SIM115 (`finish` closes it)

    def _link(self, usual: Path, data: Path, track: Interleaved) -> None:
        """SigMF keeps the ending `.sigmf-data` for bare samples, so other files go by a name of their own."""
        link = usual if _is_bare(track) else usual.with_suffix(data.suffix if data.suffix != DATA else ".dat")
        names = [usual, link, usual.with_name(data.name)] if track.metadata and self._path.exists() else [link]
        if own := next((each for each in names if each.exists() and each.samefile(data)), None):
            link = own
        elif link.exists() or self._path.exists():
            raise UserError(f"{self._path} belongs to other samples: remove it, or choose another name")
        else:
            try:
                link.symlink_to(data.resolve())
            except OSError as error:
                raise UserError(f"cannot link {link} to the samples: {error.strerror}") from None
        given = track.metadata or new_metadata(self._cell, track.datatype)
        whole = given["global"] | {"core:datatype": track.datatype, "core:num_channels": track.antennas}
        whole |= {"core:sample_rate": track.sample_rate} if track.sample_rate else {}
        extensions = whole.get("core:extensions")
        others = [each for each in extensions if each != EXTENSION] if isinstance(extensions, list) else []
        whole["core:extensions"] = [*others, EXTENSION]
        whole["core:dataset"] = link.name
        if link == usual:
            del whole["core:dataset"]
            whole.pop("core:metadata_only", None)
        earlier = given.get("annotations") or []
        if not all(isinstance(note, dict) and isinstance(note.get("core:sample_start"), int) for note in earlier):
            raise UserError("an annotation of the recording has no whole core:sample_start: mend it first")
        kept = [note for note in earlier if note.get("core:generator") != _GENERATOR]
        captures = given.get("captures") or [{"core:sample_start": 0}]
        self._metadata = given | {"global": whole, "captures": captures, "annotations": kept}
        self._captures = list(track.captures)
        self._base = int(captures[-1].get("core:sample_start", 0)) - track.captures[-1].position
        for capture, placed in zip(reversed(captures), reversed(track.captures), strict=False):
            if isinstance(hz := capture.get("core:frequency"), int | float):
                self._tuned_hz[placed.position] = hz

    def add(self, report: Report) -> None:
        if detections := report.get("detections"):
            capture = self._captures[bisect.bisect(self._captures, report["index"], key=lambda c: c.start) - 1]
            start = self._base + capture.position + report["index"] - capture.start
            hz = self._tuned_hz.get(capture.position, 0.0)
            notes = [
                annotation(
                    self._cell, start, _GENERATOR, d["device"], d["delay"], d["snr_db"], hz, d.get("payload")
                )
                for d in detections
            ]
            self._notes.writelines(json.dumps(note) + "\n" for note in sorted(notes, key=start_of))

    def finish(self) -> None:
        with self._notes:
            self._notes.seek(0)
            try:
                write_metadata(self._path, self._metadata, map(json.loads, self._notes))
            except OSError as error:
                raise UserError(f"cannot write {self._path}: {error.strerror}") from None


def _is_bare(track: Interleaved) -> bool:
    return not (track.trailing_bytes or any(capture.header_bytes for capture in track.captures))


def _can_link(track: Interleaved) -> bool:
    """Whether SigMF metadata exists for these bytes, or needs to say no more than their datatype."""
    return bool(track.metadata) or (_is_bare(track) and len(track.captures) == 1)
