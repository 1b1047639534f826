"""A track of interleaved bytes, read once from start to end."""

import hashlib
import itertools
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np
import structlog
from numpy.typing import NDArray

from receiver.errors import UserError
from receiver.sources.recordings import headers, plausibility
from receiver.sources.recordings.recording import PIECE_BYTES, Piece, Track, date_after
from receiver.wire import datatypes

PACKED_24 = "ci24_le"  # of WAV files; SigMF has no such datatype
_LEAST_PADDING = 64  # samples in a row, over all antennas

events = structlog.get_logger()


class Data(NamedTuple):
    """Bytes in a file, an archive or a pipe. A pipe has no size, and its `read` gives None while it has nothing."""

    name: str
    size: int | None
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    path: Path | None = None  # if they are a file of their own


def file_data(path: Path) -> Data:
    return Data(str(path), path.stat().st_size, lambda: path.open("rb"), path)


class Capture(NamedTuple):
    """A run of samples with no gap, which lasts until the next."""

    position: int = 0  # in the file, in samples
    start: int = 0  # in the stream
    header_bytes: int = 0
    time_ns: int | None = None


@dataclass
class Interleaved(Track):
    data: Data
    datatype: str
    antennas: int
    captures: Sequence[Capture] = (Capture(),)
    trailing_bytes: int = 0
    sample_rate: float | None = None
    sha512: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)  # of a SigMF recording
    gain: float = 1  # for integers that do not fill their type
    on_doubt: Literal["refuse", "warn"] | None = None  # what to do if the samples do not look like the datatype
    _evidence: bytes = field(default=b"", init=False)
    _dated: Capture = field(default_factory=Capture, init=False)

    def pieces(self) -> Generator[Piece | None, None, None]:
        row = (6 if self.datatype == PACKED_24 else datatypes.sample_bytes(self.datatype)) * self.antennas
        end = np.inf if self.data.size is None else self.data.size - self.trailing_bytes
        digest, done, head = hashlib.sha512(), 0, b""
        with self.data.open() as file:

            def read(most: float) -> bytes | None:
                nonlocal done, head
                got: bytes | None = file.read(int(min(most, PIECE_BYTES)))
                if len(head) < headers.HEAD_BYTES and got:  # a pipe can give them a few at a time
                    self._refuse_header(head := head + got)
                done += len(got or b"")
                if got and self.sha512:
                    digest.update(got)
                self.share_read = done / self.data.size if self.data.size else None
                return got

            for capture, following in itertools.zip_longest(self.captures, self.captures[1:]):
                begin = done + capture.header_bytes
                while done < begin and read(begin - done):
                    pass
                stop = begin + (following.position - capture.position) * row if following else end
                rest, count = b"", 0
                while done < min(stop, end) and (got := read(min(stop, end) - done)) != b"":
                    rest += got or b""
                    if not (whole := len(rest) - len(rest) % row):
                        yield None
                        continue
                    self._check_datatype(rest[:whole])
                    samples, rest = self._decode(rest[:whole]), rest[whole:]
                    yield Piece(capture.start + count, samples, self._time_ns(capture, count))
                    count += len(samples)
                if rest or done < (stop if following else begin):
                    events.warning("the file is cut short", file=self.data.name, bytes=done)
                    return
            while self.sha512 and read(PIECE_BYTES):
                pass
        if self.sha512 and digest.hexdigest() != self.sha512.lower():
            events.warning("the data does not match core:sha512: it is cut short, or changed", file=self.data.name)

    def _decode(self, data: bytes) -> NDArray[Any]:
        if self.datatype == PACKED_24:
            widened = np.pad(np.frombuffer(data, np.uint8).reshape(-1, 3), [(0, 0), (1, 0)])
            return datatypes.decode(widened.tobytes(), "ci32_le", self.antennas)
        samples = datatypes.decode(data, self.datatype, self.antennas)
        if not self.datatype.startswith("cf"):
            _mark_padding(samples)
        return samples if self.gain == 1 else samples * self.gain

    def _time_ns(self, capture: Capture, count: int) -> int | None:
        """A capture with no date of its own counts on from the last that had one."""
        dated = self._dated = self._dated if capture.time_ns is None else capture
        return date_after(dated.time_ns, capture.start + count - dated.start, self.sample_rate)

    def check_start(self, data: bytes) -> None:
        """For another reader of these bytes: check the first of them, as `pieces` would."""
        self._refuse_header(data)
        self._check_datatype(data[self.captures[0].header_bytes :])

    def _refuse_header(self, head: bytes) -> None:
        if not self.captures[0].header_bytes and (kind := headers.format_of(head)):
            fix = "name the file itself" if self.data.size is None else "open it without SigMF metadata"
            raise UserError(f"{self.data.name} has a {kind} header, so it is not bare samples: {fix}")

    def _check_datatype(self, data: bytes) -> None:
        """Gather bytes until there are enough for a guess, which is made once."""
        if self.on_doubt is None:
            return
        self._evidence += plausibility.without_padding(data)
        if len(self._evidence) < plausibility.LEAST_BYTES:
            return
        action, self.on_doubt = self.on_doubt, None
        if not plausibility.seems_wrong(self._evidence, self.datatype):
            return
        if action == "refuse":
            raise plausibility.DatatypeError(
                f"the samples in {self.data.name} cannot be of the datatype {self.datatype}, by the look of them:"
                f" `covrx align` finds the right --format, and --format {self.datatype} overrules this guess"
            )
        events.warning(
            "the samples do not look like this datatype: if little is found, `covrx align` tries the others",
            file=self.data.name,
            datatype=self.datatype,
        )


def _mark_padding(samples: NDArray[Any]) -> None:
    """Digital RF fills what it did not record with the least integer. A long run of that becomes NaN."""
    if not (is_least := samples == -1 - 1j).any():
        return
    edges = np.flatnonzero(np.diff(is_least.all(axis=1), prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        if (stop - start) * samples.shape[1] >= _LEAST_PADDING:
            samples[start:stop] = np.nan
