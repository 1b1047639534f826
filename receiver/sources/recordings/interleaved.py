"""A track of interleaved bytes, read once from start to end."""

import hashlib
import itertools
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import structlog
from numpy.typing import NDArray

from receiver.errors import UserError
from receiver.sources.recordings.recording import PIECE_BYTES, Piece, Track
from receiver.wire import datatypes

_HEADERS = (b"\x93NUMPY", b"MATLAB ", b"RIFF")
_LAST_DATE_NS = 2 * 10**20  # in the year 8307

events = structlog.get_logger()


class Data(NamedTuple):
    """Bytes in a file, an archive or a pipe. A pipe has no size, and its `read` gives None while it has nothing."""

    name: str
    size: int | None
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    path: Path | None = None  # if they are a file of their own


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
    _dated: Capture = field(default_factory=Capture, init=False)

    def pieces(self) -> Generator[Piece | None, None, None]:
        row = datatypes.sample_bytes(self.datatype) * self.antennas
        end = np.inf if self.data.size is None else self.data.size - self.trailing_bytes
        digest, done, is_checked = hashlib.sha512(), 0, False
        with self.data.open() as file:

            def read(most: float) -> bytes | None:
                nonlocal done
                got: bytes | None = file.read(int(min(most, PIECE_BYTES)))
                if not done and got and got.startswith(_HEADERS) and not self.captures[0].header_bytes:
                    raise UserError(
                        f"{self.data.name} has a NumPy, MATLAB or WAV header, so it is not bare samples"
                    )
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
                    samples, rest = datatypes.decode(rest[:whole], self.datatype, self.antennas), rest[whole:]
                    is_checked = is_checked or self._check_datatype(samples)
                    yield Piece(capture.start + count, samples, self._time_ns(capture, count))
                    count += len(samples)
                if rest or done < (stop if following else begin):
                    events.warning("the file is cut short", file=self.data.name, bytes=done)
                    return
            while self.sha512 and read(PIECE_BYTES):
                pass
        if self.sha512 and digest.hexdigest() != self.sha512.lower():
            events.warning("the data does not match core:sha512: it is cut short, or changed", file=self.data.name)

    def _time_ns(self, capture: Capture, count: int) -> int | None:
        """A capture with no date of its own counts on from the last that had one."""
        dated = self._dated = self._dated if capture.time_ns is None else capture
        if dated.time_ns is None or not self.sample_rate:
            return None
        since_ns = (capture.start + count - dated.start) * 1e9 / self.sample_rate
        if dated.time_ns + since_ns + PIECE_BYTES * 1e9 / self.sample_rate > _LAST_DATE_NS:
            raise UserError(f"core:datetime and core:sample_rate put {self.data.name} thousands of years from now")
        return dated.time_ns + round(since_ns)

    def _check_datatype(self, samples: NDArray[Any]) -> bool:
        """Refuse values that no receiver gives, which bytes read as another type do. False if too few to tell."""
        parts = np.stack([samples.real.ravel(), samples.imag.ravel()])
        sizes = np.abs(parts[np.isfinite(parts) & (parts != 0)])
        is_float = self.datatype.startswith("cf")
        if len(sizes) < (200 if is_float else 2000):
            return False
        if is_float:  # nonsense spans hundreds of decibels
            low, high = np.quantile(np.log2(sizes), [0.1, 0.9])
            is_wrong = high - low > 24 or high < -120
        else:  # or fills the whole scale evenly, or leaves its middle empty
            shares = np.array([np.histogram(part, 8, (-1, 1))[0] for part in parts]) / parts.shape[1]
            is_wrong = (np.ptp(shares, axis=1) < 0.05).any() or shares[:, 2:6].sum() < 0.04
        if is_wrong:
            fix = "correct its core:datatype" if self.metadata else "name the right one with --format"
            raise UserError(f"the samples in {self.data.name} cannot be of the datatype {self.datatype}: {fix}")
        return True
