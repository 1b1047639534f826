"""A socket, file or radio → chunks of samples, each with its index."""

from collections.abc import Callable

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.source import Source
from receiver.sources.stream import StreamSource

__all__ = ["Source", "open_source"]

_SCHEMES: dict[str, Callable[[str, Cell], Source]] = {"tcp": StreamSource, "ipc": StreamSource}


def open_source(address: str, cell: Cell) -> Source:
    """The source that `--source` names."""
    scheme = address.partition(":")[0]
    if scheme not in _SCHEMES:
        raise UserError(f"{address!r} is not a source: write tcp://HOST:PORT or ipc://PATH")
    return _SCHEMES[scheme](address, cell)
