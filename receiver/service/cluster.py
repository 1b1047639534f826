"""Reaching a Dask cluster."""

from typing import TYPE_CHECKING

from receiver.errors import UserError

if TYPE_CHECKING:
    from distributed import Client


def connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise UserError("--scheduler needs Dask: in covrx's folder, run pip install '.[cluster]'") from None
    try:
        return Client(address, timeout=5, set_as_default=False)
    except (OSError, ValueError):
        raise UserError(f"no Dask scheduler answers at {address}: start one with `dask scheduler`") from None
