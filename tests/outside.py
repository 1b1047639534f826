"""What some tests need from outside the project. Without it they are skipped, and say so."""

import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

SYSTEM_PYTHON = "/usr/bin/python3"


def shared(name):
    """A third-party file, which may not be copied into the project."""
    path = Path(__file__).parents[2] / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is not beside the project")
    return path


@cache
def _system_module(module):
    if Path(SYSTEM_PYTHON).exists():
        code = f"import {module}; print({module}.__file__)"
        return subprocess.run([SYSTEM_PYTHON, "-c", code], capture_output=True, text=True).stdout.strip()
    return ""


def system_module(module, package):
    if not (path := _system_module(module)):
        pytest.skip(f"Debian's {package} is not installed")
    return Path(path)


def program(name, package):
    if not (path := shutil.which(name)):
        pytest.skip(f"{name}, of Debian's {package}, is not installed")
    return path
