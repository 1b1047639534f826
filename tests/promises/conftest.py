import json
import shutil
from pathlib import Path

import msgpack
import pytest

RELEASE = Path(__file__).with_name("release")


@pytest.fixture
def release(tmp_path, monkeypatch):
    """A copy of the release's files, as the current folder."""
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def facts():
    return json.loads((RELEASE / "facts.json").read_text())


@pytest.fixture
def messages():
    return msgpack.unpackb((RELEASE / "messages.msgpack").read_bytes())


@pytest.fixture
def logged():
    return [json.loads(line) for line in (RELEASE / "reports.jsonl").read_text().splitlines()]
