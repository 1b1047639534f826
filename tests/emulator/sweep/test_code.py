"""Finding a method's source, and filing a sweep's work under it."""

import shutil
import sys

import pytest

from emulator.air.scene import Scene
from emulator.sweep import code, trials
from emulator.sweep.code import Code
from emulator.sweep.study import Point, points_of

FILES = {
    "random.py": "import random\ndef f(_):\n    import near\n    return near.VALUE + len(random.sample([0], 1))\n",
    "near.py": "from lab.constants import VALUE\n",
    "lab/constants.py": "VALUE = 1\n",
    "lab/deep/__init__.py": "",
    "lab/deep/mine.py": "from ..constants import VALUE\ndef f(_):\n    return VALUE + 1\n",
    "unrelated.py": "",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / "work" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "work" / name).write_text(text)
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    yield tmp_path / "work"
    code._load.cache_clear()
    code._installed_digest.cache_clear()


def key(cell, method):
    code._installed_digest.cache_clear()  # as in a new process
    (point,) = points_of(Scene(cell, 0, 0), {}, [method])
    return point.key


@pytest.mark.parametrize("method", ["random.py:f", "lab.deep.mine:f"])
def test_an_edit_of_what_a_method_imports_gives_a_new_key_and_new_code_without_the_files(cell, folder, method):
    first, before = key(cell, method), Code.of(method)
    (folder / "unrelated.py").write_text("edited = True")
    assert key(cell, method) == first
    (folder / "lab/constants.py").write_text("VALUE = 5\n")
    assert key(cell, method) != first
    after = Code.of(method)
    shutil.rmtree(folder / "lab")
    (folder / "near.py").unlink()
    assert [each.load(method)(None) for each in (before, after)] == [2, 6]


def test_an_edit_of_the_detector_gives_a_new_key_and_stops_a_worker_that_lacks_it(cell, folder, monkeypatch):
    monkeypatch.setattr(code, "_ROOT", folder)
    source = folder / "receiver/detection/kernels/any.py"
    source.parent.mkdir(parents=True)
    source.write_text("STEPS = 1")
    first, point = key(cell, "bcd"), Point(Scene(cell, 0, 0), "bcd", paper=False)
    source.write_text("STEPS = 2")
    assert key(cell, "bcd") != first
    with pytest.raises(ValueError, match="a worker has other code of covrx"):
        trials.run_batch(point, range(1))


@pytest.mark.parametrize("method", ["installed_lab:f", "registered"])
def test_an_edit_of_an_installed_package_gives_a_new_key(cell, tmp_path, monkeypatch, method):
    (info := tmp_path / "site/installed_lab-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: installed_lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[covrx.methods]\nregistered = installed_lab:f\n")
    (source := tmp_path / "site/installed_lab.py").write_text("f = abs")
    monkeypatch.syspath_prepend(tmp_path / "site")
    first = key(cell, method)
    source.write_text("f = round")
    assert key(cell, method) != first


@pytest.mark.parametrize(
    ("method", "text", "cause"),
    [
        ("absent.py:f", "", "cannot read the method's file absent.py"),
        ("mine.py:g", "f = abs", "mine.py:g: .*defines no 'g'"),
        ("mine.py:f", "f = 3", "mine.py:f must be a function"),
        ("mine.py:f", "def f(:", r"mine.py:f: SyntaxError: .*\(mine.py, line 1\)"),
        ("mine.py:f", "\nimport absent", r"No module named 'absent' \(mine.py, line 2\)"),
        ("mine.py:f", "raise SystemExit(0)", "mine.py:f: SystemExit"),
        ("absent.module:f", "", "absent.module:f: .*No module named 'absent'"),
        ("a/b:f", "", "write FILE.py:NAME or package.module:name"),
    ],
)
def test_a_method_that_cannot_be_loaded_is_named_with_the_cause(folder, method, text, cause):
    (folder / "mine.py").write_text(text)
    with pytest.raises(ValueError, match=cause):
        Code.of(method).load(method)
