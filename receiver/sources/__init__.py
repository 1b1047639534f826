"""A socket, file or radio → chunks of samples, each with its index."""

import os
import re
from collections.abc import Sequence
from importlib import import_module, metadata

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.corrections import Corrected
from receiver.sources.recordings import Hints, open_recording
from receiver.sources.source import Source

__all__ = ["Hints", "Source", "is_recording", "open_source"]

# Other packages add schemes through the entry-point group `covrx.sources`.
_SCHEMES = {
    "tcp": "stream:StreamSource",
    "ipc": "stream:StreamSource",
    "gnuradio+tcp": "gnuradio:GnuRadioSource",
    "gnuradio+ipc": "gnuradio:GnuRadioSource",
    "soapy": "soapy:SoapySource",
    "uhd": "uhd:UhdSource",
}


def _scheme(addresses: Sequence[str]) -> str | None:
    match = re.match(r"([a-z][a-z0-9+_.-]+):", addresses[0])
    if not match or (match[1] not in _SCHEMES and os.path.exists(addresses[0])):  # noqa: PTH110 (never raises)
        return None
    if len(addresses) > 1:
        raise UserError("only files can be several sources, one for each antenna")
    return match[1]


def is_recording(addresses: Sequence[str]) -> bool:
    return _scheme(addresses) is None


def open_source(addresses: Sequence[str], cell: Cell, hints: Hints | None = None) -> Source:
    """The source that `--source` names."""
    address, scheme = addresses[0], _scheme(addresses)
    if scheme is None:
        return open_recording(addresses, cell, hints or Hints())
    if scheme in _SCHEMES:
        module, name = _SCHEMES[scheme].split(":")
        kind = getattr(import_module(f"receiver.sources.{module}"), name)
    else:
        plugins = metadata.entry_points(group="covrx.sources")
        if scheme not in plugins.names:
            known = ", ".join(f"{name}:" for name in [*_SCHEMES, *plugins.names])
            raise UserError(f"{address!r} is not a source: give a file, or start with one of {known}")
        kind = plugins[scheme].load()
    if hints and (flags := hints.for_files()):
        structlog.get_logger().warning(f"{flags[0]} is for files, and is ignored: set the source in its address")
    correction = (hints or Hints()).correction(cell)
    source: Source = kind(address, cell)
    return Corrected(source, correction) if correction.is_needed else source
