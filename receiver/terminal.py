"""How both commands behave in a terminal: data on stdout, events on stderr, one line for a mistake."""

import atexit
import gc
import os
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

import typer
from typer.core import TyperGroup

from receiver.errors import UserError

# Set by a parent that reads our events as JSON, and holds our stdin open for as long as it lives.
SUPERVISED = "COVRX_SUPERVISED"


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
        if isinstance(error, OSError) and error.filename:  # even asking whether a path exists can fail
            fail(name, f"cannot use {error.filename!s:.200}: {error.strerror}", 2)
        if not hasattr(error, "format_message"):  # typer does not export its class of usage errors
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", name)
        fail(name, f"{error.format_message().rstrip('.')}. See `{command} --help`.", 2)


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


def write_files(files: dict[Path, bytes], force: bool) -> None:
    """Write none unless each has a folder, and is new or forced. The name - is stdout."""
    for path in files:
        if not path.parent.is_dir():
            raise UserError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists() and not force:
            raise UserError(f"{path} exists: pass --force to overwrite it")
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


def stop_on_signal(deadline_s: float | None = None) -> threading.Event:
    """An event that Ctrl-C or SIGTERM sets, so that work in hand can finish.

    A second signal exits at once, and so does the deadline.
    """
    stop = threading.Event()

    def give_up() -> None:
        if select.select([], [sys.stderr], [], 0)[1]:  # it may be what is stuck
            os.write(sys.stderr.fileno(), f"covrx: gave up draining after {deadline_s:g} s\n".encode())
        os._exit(1)

    def handle(number: int, _: FrameType | None) -> None:
        if stop.is_set():
            os._exit(128 + number)
        stop.set()
        if deadline_s is not None:
            timer = threading.Timer(deadline_s, give_up)
            timer.daemon = True
            timer.start()

    def exit_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    signal.signal(signal.SIGINT, handle)
    signal.signal(signal.SIGTERM, handle)
    if SUPERVISED in os.environ:
        threading.Thread(target=exit_with_parent, daemon=True).start()
    return stop


@contextmanager
def exit_if_stopped(stop: threading.Event, clean_up: Callable[[], object], status: int) -> Iterator[None]:
    """Around work that cannot be interrupted and is not worth finishing, such as compiling."""
    is_over = threading.Event()

    def watch() -> None:
        while not is_over.wait(0.05):
            if stop.is_set():
                clean_up()
                os._exit(status)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()
