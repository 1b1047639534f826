"""The files of a SigMF archive, read in place."""

import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from receiver.errors import UserError
from receiver.sources.recordings.interleaved import Data
from receiver.sources.recordings.recording import READ_ERRORS


def members(path: Path) -> dict[PurePosixPath, Data]:
    """Every regular file of a tar, compressed or not, or of a zip. Nothing is unpacked to disk."""
    found: dict[str, Data] = {}
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                for entry in (each for each in archive.infolist() if not each.is_dir()):
                    found[entry.filename] = Data(entry.filename, entry.file_size, partial(_in_zip, path, entry))
        else:
            with tarfile.open(path) as tar:
                for member in filter(tarfile.TarInfo.isfile, tar):
                    found[member.name] = Data(member.name, member.size, partial(_in_tar, path, member))
    except READ_ERRORS as error:
        raise UserError(f"{path} is not a whole SigMF archive: {str(error).splitlines()[0]}") from None
    names = {PurePosixPath(name): data for name, data in found.items()}
    return {name: data for name, data in names.items() if not name.name.startswith("._")}  # macOS adds those


@contextmanager
def _in_zip(path: Path, entry: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive:
        try:
            file = archive.open(entry)
        except RuntimeError:  # which NotImplementedError is too
            raise UserError(f"{path} has a password, or a compression that covrx cannot read: unpack it") from None
        with file:
            yield file


@contextmanager
def _in_tar(path: Path, member: tarfile.TarInfo) -> Iterator[IO[bytes]]:
    with tarfile.open(path) as tar:
        file = tar.extractfile(member)
        assert file is not None
        yield file
