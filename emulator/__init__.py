"""The emulated cell, and the experiments that score the receiver against it."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from emulator.library import Scene, score, sweep
else:
    # Python binds a subpackage's name here on its first import only. Once that is undone, `sweep` is the function.
    import_module("emulator.sweep")
    del globals()["sweep"]

__all__ = ["Scene", "score", "sweep"]


def __getattr__(name: str) -> object:
    """Import on first use, so that `covsim --help` waits for neither NumPy nor numba."""
    if name not in __all__:
        raise AttributeError(f"module 'emulator' has no attribute {name!r}")
    return getattr(import_module("emulator.library"), name)


def __dir__() -> list[str]:
    return __all__
