"""Telling a file's format by its first bytes, so that no header is taken for samples."""

import os
import re
import zlib
from pathlib import Path

HEAD_BYTES = 64
_MAGIC = {
    "NumPy": rb"\x93NUMPY",
    "MATLAB": rb"MATLAB \d",
    "WAV": rb"(RIFF|RIFX|RF64|BW64)",
    "KrakenSDR": rb"\x5a\xb9\xf7\x2b",
    # A serialised dictionary, which starts with any of its keys. GNU Radio has two codes for its first link.
    "File Meta Sink": rb"[\x09\x07]\x07\x02\x00[\x04-\x07](strt|bytes|rx_rate|rx_time|cplx|type|size|version)",
    "Wave64": rb"riff\x2e\x91\xcf\x11",
    "FLAC": rb"fLaC",
    "HDF5": rb"\x89HDF\r\n",
    "MIDAS BLUE": rb"BLUE(EEEI|IEEE)",
    "SatDump ZIQ": rb"ZIQ[_2]",
    "pcap": rb"\xd4\xc3\xb2\xa1\x02\x00|\x0a\x0d\x0d\x0a....\x4d\x3c\x2b\x1a",
    "gzip": rb"\x1f\x8b\x08[\x00\x08]",
    "zip": rb"PK\x03\x04",
    "xz": rb"\xfd7zXZ\x00",
    "bzip2": rb"BZh\d1AY&SY",
    "zstd": rb"\x28\xb5\x2f\xfd",
}


def format_of(head: bytes) -> str | None:
    """The format that begins with these bytes. None for bare samples."""
    if len(head) >= 32 and zlib.crc32(head[:28]).to_bytes(4, "little") == head[28:32]:
        return "SDRangel"  # it has no magic word, but a checksum
    return next((name for name, magic in _MAGIC.items() if re.match(magic, head, re.DOTALL)), None)


def format_of_file(path: Path) -> str | None:
    """None also for a pipe, whose bytes can be read only once."""
    if not os.path.isfile(path):  # noqa: PTH113 (never raises)
        return None
    with path.open("rb") as file:
        return format_of(file.read(HEAD_BYTES))
