"""How far a log has been read, and finding that place again after any number of rotations.

A place is known by a line's content, because rotation changes names, and copying or compressing changes inodes.
"""

import glob
import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from receiver.errors import UserError
from receiver.log.text import MAX_LINE, next_line, opened

_ROTATED = re.compile(r"\.(\d{1,4})(\.gz)?", re.ASCII)


def digest(text: str) -> str:
    return hashlib.blake2b(text.strip().encode(), digest_size=16).hexdigest()


class Mark(NamedTuple):
    """One line of one file."""

    offset: int
    digest: str


class Place(NamedTuple):
    """By default, the start of the oldest rotated file."""

    last: Mark | None = None  # the last line that was read
    before: Mark | None = None  # a line of the file before that one, for when a power cut has taken `last`
    due: tuple[str, int] | None = None  # the digest of the stream, and the block, that should come next


class Found(NamedTuple):
    name: Path
    text: io.TextIOWrapper  # at the first line that is still to be read
    is_new_file: bool  # it does not hold the place's last line
    is_adrift: bool  # no file does


def after_rotated(path: Path) -> Place:
    """The start of the file that now has the log's own name."""
    for name in reversed(_files(path)):
        with suppress(UserError), opened(name) as text:
            if name != path and (line := next_line(text)):
                return Place(before=Mark(0, digest(line)))
    return Place()


@contextmanager
def find(path: Path, place: Place) -> Iterator[Found]:
    """Opens the file that holds what follows the place. Where that is in doubt, it errs towards reading twice."""
    while True:
        files = _files(path)
        with ExitStack() as stack:
            try:
                found = _search(list(files) or [path], place, stack)
            except UserError:
                if _files(path) == files:
                    raise
                continue
            if _files(path) == files:  # or a rotation has changed what the names mean
                yield found
                return


def _search(names: list[Path], place: Place, stack: ExitStack) -> Found:
    own = _holder(names, place.last)
    if own:
        first, offset = own
    else:
        before = _holder(names[:-1], place.before)
        first, offset = before[0] + 1 if before else 0, 0
    for name in names[first:]:
        stack.close()
        text = stack.enter_context(opened(name))
        start = text.seek(offset if name == names[first] else 0)
        if next_line(text):
            text.seek(start)
            break
    return Found(name, text, is_new_file=not start, is_adrift=not own)


def _holder(names: list[Path], mark: Mark | None) -> tuple[int, int] | None:
    """Which file holds the marked line, and where that line ends."""
    if mark:
        for index in reversed(range(len(names))):
            with opened(names[index]) as text, suppress(OverflowError):  # an offset in UTF-16 fits no other file
                text.seek(mark.offset)
                if (line := text.readline(MAX_LINE)) and digest(line) == mark.digest:
                    return index, text.tell()
    return None


def _files(path: Path) -> dict[Path, int]:
    """The log's files from the oldest to the newest, each with its inode."""
    by_age = {0: path}
    # NAME.1 comes after NAME.1.gz and so replaces it, since the latter is unfinished while both exist.
    for name in sorted(path.parent.glob(f"{glob.escape(path.name)}.*"), reverse=True):
        if rotated := _ROTATED.fullmatch(name.name.removeprefix(path.name)):
            by_age[int(rotated[1]) + 1] = name
    files = {}
    for _, name in sorted(by_age.items(), reverse=True):
        with suppress(FileNotFoundError):
            files[name] = name.stat().st_ino
    return files
