"""Text files, as editors on any system save them."""

import codecs
import json
from pathlib import Path

from receiver.errors import UserError


def read_text(path: Path, most_mib: int = 64) -> str:
    try:
        with path.open("rb") as file:
            data = file.read((most_mib << 20) + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most_mib << 20:
        raise UserError(f"{path} is over {most_mib} MiB: is it the right file?")
    return decode_text(data)


def decode_text(data: bytes) -> str:
    """Text in UTF-8, -16 or -32, with or without a byte-order mark, with any line ending."""
    # The json module tells these encodings apart for any text that starts in ASCII. A legacy code page
    # differs from UTF-8 only in comments, or in a value that then fails by name.
    text = codecs.decode(data, json.detect_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
