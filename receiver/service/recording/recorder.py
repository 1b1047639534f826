"""Saving the samples of a stream as SigMF."""

import contextlib
from pathlib import Path
from typing import IO, Any

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.service.recording.metadata import new_metadata, paths_for, write_metadata
from receiver.sources.recordings.interleaved import Capture
from receiver.sources.recordings.sigmf import META
from receiver.wire.report import iso_time

events = structlog.get_logger()


class Recorder:
    """Saves chunks that are in order. Each gap starts a capture, and each later stream a recording: NAME-2, …"""

    def __init__(self, name: Path, cell: Cell, dated: bool = True, antenna: int | None = None) -> None:
        """With an `antenna`, only that one's samples are saved."""
        self._name, self._cell, self._dated = name, cell, dated
        self._antennas = range(cell.antennas) if antenna is None else [antenna]
        self._stream: str | None = None
        self._number = 1
        try:
            self._open(name)
        except FileExistsError as error:
            raise UserError(f"{error.filename} exists: remove it, or choose another name") from None
        except OSError as error:
            raise UserError(f"cannot write {error.filename}: {error.strerror}") from None

    def _open(self, name: Path) -> None:
        self.meta_path, data_path = paths_for(name)
        if self.meta_path.exists():
            raise FileExistsError(0, "", self.meta_path)
        self._file: IO[bytes] = data_path.open("xb")
        self.metadata = new_metadata(self._cell, "cf32_le")
        self.metadata["global"]["core:num_channels"] = len(self._antennas)
        self.captures: list[Capture] = []
        self._position, self._stop = 0, -1

    def write(self, chunk: Chunk) -> None:
        if not len(chunk.samples):
            return
        if self._stream not in (None, chunk.stream):
            self.close()
            while any(path.exists() for path in paths_for(self._next_name())):
                self._number += 1
            self._open(self._next_name())
            events.info("recording a new stream", file=str(self.meta_path))
        if not self._position and chunk.samples.dtype == complex:
            self.metadata["global"]["core:datatype"] = "cf64_le"
        if chunk.index != self._stop:
            self._start_capture(chunk)
        kind = "<c16" if "64" in self.metadata["global"]["core:datatype"] else "<c8"
        self._file.write(chunk.samples[:, self._antennas].astype(kind, "C").data)
        self._file.flush()
        self._stream, self._position, self._stop = chunk.stream, self._position + len(chunk.samples), chunk.stop

    def _next_name(self) -> Path:
        return Path(f"{str(paths_for(self._name)[0]).removesuffix(META)}-{max(self._number, 2)}")

    def _start_capture(self, chunk: Chunk) -> None:
        """The metadata goes first, so that whatever a crash leaves is on the right grid."""
        capture: dict[str, Any] = {"core:sample_start": self._position, "core:global_index": chunk.index}
        if self._dated:
            span_ns = (len(chunk.samples) - 1) * 1e9 / self._cell.sample_rate if self._cell.sample_rate else 0
            capture["core:datetime"] = iso_time(chunk.arrival.time_ns - round(span_ns))
        self.metadata["captures"].append(capture)
        self.captures.append(Capture(self._position, chunk.index))
        write_metadata(self.meta_path, self.metadata)

    def write_or_give_up(self, chunk: Chunk) -> None:
        """For a live receiver, whose detection goes on when the disk is full."""
        if not self._file.closed:
            try:
                self.write(chunk)
            except OSError as error:
                events.error("the recording ends here", cause=error.strerror, index=chunk.index)
                self.close()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # each write was flushed, so its failure has been told
            self._file.close()
        if not self.captures:
            paths_for(self.meta_path)[1].unlink(missing_ok=True)
