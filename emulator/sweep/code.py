"""The source code behind a method: finding a user's, naming it by a digest, and loading it in any worker."""

import ast
import functools
import hashlib
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import operator
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from receiver.cell.tables import METHOD_ENTRY_POINTS
from receiver.errors import UserError

_ROOT = Path(__file__).parents[2]
# The parts of covrx that draw a block, detect in it and score it; and the files among them that only show results.
_COUNTING = ("receiver/cell", "receiver/framing", "receiver/detection", "emulator")
_SHOWING = ("emulator/sweep/plots.py", "emulator/sweep/results.py", "emulator/sweep/command.py")
_NEVER_SENT = sys.stdlib_module_names | {"receiver", "emulator"}

_loading = threading.Lock()


@functools.cache
def _installed_digest(package: str | None) -> str:
    """Taken once, because a process goes on running the code that it has imported."""
    places = [_ROOT / folder for folder in _COUNTING]
    if package and (spec := importlib.util.find_spec(package)):
        places += map(Path, spec.submodule_search_locations or [spec.origin or package])
    paths = [path for place in places for path in ([place] if place.is_file() else sorted(place.rglob("*")))]
    counted = [path for path in paths if path.suffix in (".py", ".csv", ".json", ".toml") and path.is_file()]
    return _digest([path.read_bytes() for path in counted if path not in [_ROOT / name for name in _SHOWING]])


def _digest(texts: list[bytes]) -> str:
    return hashlib.sha256(b"\0".join(texts)).hexdigest()[:16]


class Module(NamedTuple):
    name: str
    path: str
    text: bytes


@dataclass(frozen=True)
class Code:
    """All that a method runs, as it was when the sweep began. Its `repr` changes with any edit of that."""

    digest: str = field(default_factory=lambda: _installed_digest(None))  # of covrx, and of `package`
    package: str | None = None  # an installed one, which each worker must have
    entry: tuple[str, str] | None = None  # the module and the name of a user's function
    sent_digest: str = ""
    sent: tuple[Module, ...] = field(default=(), repr=False, compare=False)  # these travel with the work

    @classmethod
    def of(cls, method: str) -> "Code":
        """Of a method's name, of `FILE.py:NAME`, or of `package.module:name`."""
        place, is_own, name = method.rpartition(":")
        if not is_own:
            registered = metadata.entry_points(group=METHOD_ENTRY_POINTS, name=method)
            entry = next(((each.module, each.attr) for each in registered), None)
            package = entry and entry[0].partition(".")[0]
            return cls(_installed_digest(package), package, entry)
        if place.endswith(".py"):
            return cls._of_file(Path(place), name)
        if not all(part.isidentifier() for part in place.split(".")):
            raise UserError(f"cannot load the method {method}: write FILE.py:NAME or package.module:name")
        package = place.partition(".")[0]
        if modules := _with_neighbours(_modules(package, Path.cwd()), Path.cwd()):
            return cls._sending(modules, (place, name))
        return cls(_installed_digest(package), package, (place, name))

    @classmethod
    def _of_file(cls, path: Path, name: str) -> "Code":
        try:
            text = path.read_bytes()
        except OSError as error:
            raise UserError(f"cannot read the method's file {path}: {error.strerror}") from None
        # Under a name of its own, so that a file called random.py hides nothing.
        module = Module(f"covsim_{_digest([text])}", str(path.absolute()), text)
        return cls._sending(_with_neighbours([module], path.absolute().parent), (module.name, name))

    @classmethod
    def _sending(cls, modules: list[Module], entry: tuple[str, str]) -> "Code":
        digest = _digest([part for each in modules for part in (each.name.encode(), each.text)])
        return cls(entry=entry, sent_digest=digest, sent=tuple(modules))

    def check_installed(self) -> None:
        """Refuse to file the results of other code under this one's digest."""
        if _installed_digest(self.package) != self.digest:
            what = f"covrx or {self.package}" if self.package else "covrx"
            raise UserError(f"a worker has other code of {what}: install the same on each machine, and restart it")

    def load(self, method: str) -> Callable[..., Any]:
        """The user's function. `method` is what messages call it."""
        try:
            with _loading:
                function = _load(self)
        except (Exception, SystemExit) as error:  # a user's module can raise anything
            raise UserError(f"cannot load the method {method}: {self.explain(error)}") from None
        if not callable(function):
            raise UserError(f"the method {method} must be a function of one Problem, not {type(function).__name__}")
        return function  # type: ignore[no-any-return]

    def explain(self, error: BaseException) -> str:
        return f"{type(error).__name__}: {error}{self.place_of(error)}"

    def place_of(self, error: BaseException) -> str:
        """The last line of the user's files that an exception came through, in brackets. Empty if there is none."""
        paths = {module.path for module in self.sent}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in paths]
        return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""


@functools.cache
def _load(code: Code) -> Any:
    """A worker can outlive many edits, so the modules of an earlier sweep make way."""
    assert code.entry is not None
    sys.meta_path[:] = [_Importer(code.sent), *(each for each in sys.meta_path if not isinstance(each, _Importer))]
    for each in code.sent:
        sys.modules.pop(each.name, None)
    place, name = code.entry
    module = importlib.import_module(place)
    if not hasattr(module, name.partition(".")[0]):
        raise LookupError(f"it defines no {name!r}")
    return operator.attrgetter(name)(module)


class _Importer(importlib.abc.SourceLoader):
    """Imports modules from their text, whether or not this machine has their files."""

    def __init__(self, modules: tuple[Module, ...]) -> None:
        self._paths = {module.name: module.path for module in modules}
        self._texts = {module.path: module.text for module in modules}

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        if fullname in self._paths:
            return importlib.util.spec_from_file_location(fullname, self._paths[fullname], loader=self)
        return None

    def get_filename(self, fullname: str) -> str:
        return self._paths[fullname]

    def get_data(self, path: str) -> bytes:
        return self._texts[path] if path in self._texts else Path(path).read_bytes()


def _modules(name: str, folder: Path) -> list[Module]:
    """The module of this name in the folder, or all the modules of the package. None if it lies elsewhere."""
    spec = importlib.machinery.PathFinder.find_spec(name, [str(folder), *sys.path])
    if name in _NEVER_SENT or spec is None:
        return []
    if spec.origin == str(path := folder / f"{name}.py"):
        return [Module(name, str(path), path.read_bytes())]
    if str(folder / name) not in (spec.submodule_search_locations or ()):
        return []
    found: dict[str, Module] = {}
    for path in sorted((folder / name).rglob("*.py")):
        parts = path.relative_to(folder).with_suffix("").parts
        for depth in range(1, len(parts)):  # a folder without an __init__.py is given an empty one
            package = ".".join(parts[:depth])
            found.setdefault(package, Module(package, str(folder.joinpath(*parts[:depth], "__init__.py")), b""))
        module = ".".join(parts).removesuffix(".__init__")
        found[module] = Module(module, str(path), path.read_bytes())
    return list(found.values())


def _with_neighbours(modules: list[Module], folder: Path) -> list[Module]:
    """These, and all that they import from the folder, directly or not."""
    found, seen = list(modules), {module.name for module in modules}
    for module in found:  # it grows on the way
        for name in sorted(set(_imported(module)) - seen):
            seen.add(name)
            found += _modules(name, folder)
    return found


def _imported(module: Module) -> Iterator[str]:
    """The top-level names in its absolute imports."""
    try:
        tree = ast.parse(module.text)
    except (SyntaxError, ValueError):
        return  # importing it will say what is wrong
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
