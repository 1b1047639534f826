"""How kernels are compiled and cached.

Write no comprehension in a kernel: numba then prunes, as dead code, assignments to the arrays of a NamedTuple.
"""

import contextlib
import functools
import hashlib
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event, types
from numba.core.caching import FunctionCache
from numba.extending import typeof_impl

Function = TypeVar("Function", bound=Callable[..., Any])
Tuple = TypeVar("Tuple", bound=type)


def _cache_folder() -> str | None:
    """A folder of the user's own, named after the kernels' source. None if it cannot be written.

    numba notices an edit only in a kernel's own file, and would keep a caller that holds old code from another.
    """
    kernels = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    folder = Path(numba.config.CACHE_DIR or home, "covrx", hashlib.sha256(kernels).hexdigest()[:16])
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return str(folder.absolute()) if os.access(folder, os.W_OK) else None


_CACHE_FOLDER = _cache_folder()
COMPILING = "compiling the detector for this machine and kind of cell; this happens " + (
    "once" if _CACHE_FOLDER else "at each start, until NUMBA_CACHE_DIR names a folder that can be written"
)


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """A cache only saves time. A file that a crash has spoilt is made anew, or else done without."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a spoilt pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # it reads the index first
            _say_not_cached()


@functools.cache
def _say_not_cached() -> None:
    cause = f"cannot write all of {_CACHE_FOLDER}, so kernels are compiled at each start: delete it, or free space"
    warnings.warn_explicit(cause, RuntimeWarning, "covrx", 0)  # with no line of our source under it


def _compile(function: Function, **options: bool) -> Any:
    common = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
    compiled = numba.njit(**common, **options)(function)
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda kinds, keywords: resolve(tuple(map(_general, kinds)), keywords)
    return compiled


def _general(kind: Any) -> Any:
    """The type as which one kernel passes a value to another. Else each constant and layout is compiled anew."""
    return kind.copy(layout="A") if isinstance(kind, types.Array) and kind.ndim == 2 else types.unliteral(kind)


def step(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate, and so counts no references to arrays."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, _nrt=False))


def inline(function: Function) -> Function:
    """A `step` so short that a call would cost more than its work."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True))


def allocating(function: Function) -> Function:
    """A `step` that makes arrays."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, _nrt=True))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached where a folder is writable."""
    compiled = _compile(function)
    if numba.config.DISABLE_JIT:
        raise ImportError("covrx's kernels run only compiled: unset NUMBA_DISABLE_JIT")
    if _CACHE_FOLDER:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER
        with contextlib.suppress(RuntimeError):
            cache = _ForgivingCache(function)
            if Path(cache.cache_path).is_relative_to(_CACHE_FOLDER):  # numba falls back on the install's folder
                compiled._cache = cache
            else:
                _say_not_cached()
        numba.config.CACHE_DIR = before
    return cast(Function, compiled)


def strided(*names: str) -> Callable[[Tuple], Tuple]:
    """Kernels take these arrays of a NamedTuple as strided, even at sizes at which they are contiguous.

    Otherwise one device, or one delay, would stop a running receiver to compile every kernel again.
    """

    def decorate(kind: Tuple) -> Tuple:
        def type_of(value: Any, _: object) -> Any:
            fields = {name: numba.typeof(each) for name, each in value._asdict().items()}
            return types.NamedTuple([t.copy(layout="A") if n in names else t for n, t in fields.items()], kind)

        typeof_impl.register(kind, type_of)
        return kind

    return decorate


@contextlib.contextmanager
def on_compile(notify: Callable[[], object]) -> Iterator[None]:
    """Call `notify` once, if a kernel in this context is not in the cache and has to be compiled."""
    pending = [notify]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
