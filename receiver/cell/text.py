"""Text files, as editors on any system save them."""

import codecs
import json
from pathlib import Path

from receiver.errors import UserError


def read_text(path: Path) -> str:
    try:
        return decode_text(path.read_bytes())
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def decode_text(data: bytes) -> str:
    """Text in UTF-8, -16 or -32, with or without a byte-order mark, with any line ending."""
    # The json module tells these encodings apart for any text that starts in ASCII. A legacy code page
    # differs from UTF-8 only in comments, or in a value that then fails by name.
    text = codecs.decode(data, json.detect_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
