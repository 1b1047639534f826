"""Finding the complex arrays of a MATLAB file, also inside its structs and cell arrays."""

import re
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from receiver.errors import UserError

# Opens something with a shape and a dtype that can be sliced. It is opened for each piece, so memory stays flat.
Opener = Callable[[], AbstractContextManager[Any]]
_Named = Iterator[tuple[str, Any]]
_PARTS = {"i": "q", "re": "im", "real": "imag"}


class _Pair:
    """Two real arrays of one shape, which stand for a complex one."""

    dtype = np.dtype(complex)

    def __init__(self, real: Any, imag: Any) -> None:
        self.parts, self.shape, self.size = (real, imag), real.shape, real.size

    def __getitem__(self, key: Any) -> Any:
        return self.parts[0][key] + 1j * self.parts[1][key]


def is_complex(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "c" or (dtype.names == ("real", "imag") and not dtype.hasobject)


def arrays(path: Path, variable: str | None, antennas: int) -> tuple[list[Opener], bool]:
    """One array, or a vector for each antenna. Also, whether their axes are in the reverse of MATLAB's order."""
    import h5py

    if not h5py.is_hdf5(path):  # before version 7.3, a file can only be read whole
        from scipy.io import loadmat

        stored = dict(each for name, value in loadmat(path).items() for each in _in_memory(name, value))
        stored |= _pairs(stored)
        return [partial(nullcontext, stored[name]) for name in _choose(path, stored, variable, antennas)], False
    with h5py.File(path) as file:
        stored = dict(each for name in file if name[0] != "#" for each in _on_disk(name, file[name]))
        stored |= _pairs(stored)
        chosen = [stored[name] for name in _choose(path, stored, variable, antennas)]
        parts = [each.parts if isinstance(each, _Pair) else [each] for each in chosen]
        return [partial(_opened, path, [part.name for part in each]) for each in parts], True


@contextmanager
def _opened(path: Path, places: list[str]) -> Generator[Any, None, None]:
    import h5py

    with h5py.File(path) as file:
        parts = [file[place] for place in places]
        yield _Pair(*parts) if len(parts) > 1 else parts[0]


def _pairs(stored: dict[str, Any]) -> dict[str, _Pair]:
    """I and Q that are stored apart. Each pair goes by the name of its I."""
    real = {name.lower(): value for name, value in stored.items() if value.dtype.kind in "if"}
    pairs = {}
    for name in stored:
        if match := re.fullmatch(rf"(.*[._]|)({'|'.join(_PARTS)})", name.lower()):
            first, second = real.get(match[0]), real.get(match[1] + _PARTS[match[2]])
            if first is not None and second is not None and first.shape == second.shape:
                pairs[name] = _Pair(first, second)
    return pairs


def _in_memory(name: str, value: Any) -> _Named:
    """Every array within a value, named as MATLAB would index it: `capture.iq`, `rx{2}`, `runs(3).iq`."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield name, value
        return
    for number, element in enumerate(np.asarray(value).ravel("F"), 1):
        if value.dtype.names is None:
            yield from _in_memory(f"{name}{{{number}}}", element)
        for field in value.dtype.names or ():
            yield from _in_memory(
                f"{name}({number}).{field}" if value.size > 1 else f"{name}.{field}", element[field]
            )


def _on_disk(name: str, node: Any, naming: str = "{name}{{{number}}}") -> _Named:
    """The same for version 7.3, where a struct is a group, and a cell array holds references."""
    if not hasattr(node, "dtype"):
        for field, member in node.items():
            is_cell = "MATLAB_class" in member.attrs  # and not a field of an array of structs
            yield from _on_disk(f"{name}.{field}", member, naming if is_cell else f"{name}({{number}}).{field}")
    elif node.dtype.hasobject:
        for number, reference in enumerate(np.ravel(node[()]), 1):
            if reference and not isinstance(reference, bytes | np.ndarray):
                yield from _on_disk(naming.format(name=name, number=number), node.file[reference])
    else:
        yield name, node


def _choose(path: Path, stored: dict[str, Any], variable: str | None, antennas: int) -> list[str]:
    if variable in stored:
        return [variable]
    every = [name for name, value in stored.items() if is_complex(value.dtype) and value.size > 1]
    if not every:
        raise UserError(
            f"{path} holds only real values, in its structs and cells too: covrx needs complex IQ samples"
        )
    if variable:
        within = re.compile(re.escape(variable) + r"([.({]|$)")
        names = [name for name in every if within.match(name) or within.match(_unindexed(name))]
    else:
        whole = [name for name in every if not isinstance(stored[name], _Pair)] or every
        names = [name for name in whole if name.isidentifier()] or whole
    are_vectors = all(max(stored[name].shape) == stored[name].size for name in names)
    if len(names) == 1 or (len(names) == antennas and are_vectors and len(set(map(_unindexed, names))) == 1):
        return names
    listed = ", ".join(every[:12]) + ", …" * (len(every) > 12)
    raise UserError(f"{path} holds the complex variables {listed}: name one with --variable")


def _unindexed(name: str) -> str:
    return re.sub(r"[({]\d+[)}]", "", name)
