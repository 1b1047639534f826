"""A log's file as lines of text, however it was saved."""

import gzip
import io
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from receiver.errors import UserError
from receiver.wire import report
from receiver.wire.envelope import MAX_MAP_BYTES, MalformedError

MAX_LINE = 2 * MAX_MAP_BYTES


@contextmanager
def opened(path: Path) -> Iterator[io.TextIOWrapper]:
    """A failure to open it, or to read it later, is the user's."""
    try:
        with path.open("rb") as file:
            data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            yield io.TextIOWrapper(data, _encoding(data.peek(8)[:8]), errors="replace")
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def next_line(text: io.TextIOWrapper) -> str:
    """Nothing while the last line is cut short: it may yet be finished, or be set aside."""
    start, line = text.tell(), text.readline(MAX_LINE)
    if not line.endswith("\n") and 0 < len(line) < MAX_LINE:
        try:
            report.of_line(line.rpartition("\0")[2])
        except MalformedError:
            text.seek(start)
            return ""
    return line


def _encoding(start: bytes) -> str:
    """Zeros that a power cut has left must not be taken for UTF-16 or UTF-32."""
    is_wide = (
        start.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")) or start.replace(b"\0", b"")[:2] == b'{"'
    )
    return json.detect_encoding(start[:4]) if is_wide and b'{"' not in start else "utf-8-sig"
