"""How both commands behave in a terminal: data on stdout, events on stderr, one line for a mistake."""

import atexit
import errno
import gc
import math
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from receiver.errors import UserError
from receiver.stopping import SUPERVISED

_NO_MEMORY = (
    "out of memory ({}): allow this process more, or lower --workers, the cell's devices, length or antennas,"
    " or its search of delay and frequency"
)
_NO_MEMORY_WORDS = re.compile("failed to map segment|annot allocate memory|can't start new thread|bad_alloc")


class Command(TyperCommand):
    """Refuses NaN, which the ranges of older Typers pass, and lists its options under their `rich_help_panel`."""

    def invoke(self, ctx: Any) -> Any:
        for parameter in self.params:
            if isinstance(value := ctx.params.get(parameter.name), float) and math.isnan(value):
                raise UserError(f"{parameter.opts[0]} must be a number, not nan")
        return super().invoke(ctx)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                groups.setdefault(getattr(parameter, "rich_help_panel", None) or usual, []).append(record)
        for title, records in groups.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


class _Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Each one's first sentence, wrapped where Typer would cut it off."""
        with formatter.section("Commands"):
            formatter.write_dl([(name, each.get_short_help_str(1000)) for name, each in self.commands.items()])


def new_app(summary: str) -> typer.Typer:
    app = typer.Typer(cls=_Commands, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

    @app.callback(help=summary, invoke_without_command=True)
    def root(
        context: typer.Context, version: bool = typer.Option(False, "--version", help="Show the version and exit.")
    ) -> None:
        if version:
            from importlib import metadata

            print(metadata.version("covrx"))
            raise typer.Exit
        if context.invoked_subcommand is None:
            print(context.get_help())

    return app


def run_app(app: typer.Typer, name: str) -> NoReturn:
    # Small matrices gain nothing from BLAS threads, and starting them delays every command.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # or the last collection, through numba's objects, delays the exit by half a second
    try:
        sys.exit(app(prog_name=name, standalone_mode=False))
    except UserError as error:
        fail(name, str(error), 2)
    except BrokenPipeError:  # the reader of our data has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except Exception as error:
        if _lacks_memory(error):
            fail(name, _NO_MEMORY.format(" ".join(str(error).split())[:200] or "none is left"), 2)
        if isinstance(error, OSError) and error.filename:  # even asking whether a path exists can fail
            fail(name, f"cannot use {error.filename!s:.200}: {error.strerror}", 2)
        if not hasattr(error, "format_message"):  # typer does not export its class of usage errors
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", name)
        fail(name, f"{error.format_message().rstrip('.')}. See `{command} --help`.", 2)


def _lacks_memory(error: BaseException | None) -> bool:
    """A library that cannot be loaded, or a thread that cannot start, says so in its own way."""
    if error is None:
        return False
    is_plain = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
    is_worded = isinstance(error, ImportError | OSError | RuntimeError) and _NO_MEMORY_WORDS.search(str(error))
    return is_plain or bool(is_worded) or _lacks_memory(error.__cause__ or error.__context__)


def fail(name: str, message: str, status: int) -> NoReturn:
    print(f"{name}: {' '.join(message.splitlines())}", file=sys.stderr)
    sys.exit(status)


def write_data(data: bytes) -> None:
    try:
        while data:  # unbuffered, so that a failure is not met again at exit
            data = data[os.write(sys.stdout.fileno(), data) :]
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UserError(f"cannot write to stdout: {error.strerror}") from None


def check_writable(paths: Iterable[Path], force: bool) -> None:
    """Each must have a folder, and be new or forced."""
    for path in paths:
        if not path.parent.is_dir():
            raise UserError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists() and not force:
            raise UserError(f"{path} exists: pass --force to overwrite it")


def write_files(files: dict[Path, bytes], force: bool) -> None:
    """Write none unless all are writable. The name - is stdout."""
    check_writable(files, force)
    for path, data in files.items():
        if str(path) == "-":
            write_data(data)
            continue
        try:
            path.write_bytes(data)
        except OSError as error:
            raise UserError(f"cannot write {path}: {error.strerror}") from None
        print(f"Wrote {path}", file=sys.stderr)


def show_events() -> None:
    """Send structlog's events to stderr."""
    import structlog

    console = structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False)
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.JSONRenderer() if SUPERVISED in os.environ else console,
        ],
        logger_factory=lambda: structlog.WriteLogger(sys.stderr),
    )
