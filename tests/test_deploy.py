"""The files in deploy/, checked by the tools that will read them. No container engine runs the Compose file."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main
import yaml

from emulator.cli import app as covsim
from receiver.cli import app as covrx
from receiver.detection.kernels import jit
from tests.outside import program

ROOT = Path(__file__).parents[1]
UNITS = sorted(ROOT.glob("deploy/systemd/*.service"))


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_the_units_verify_and_restart_as_a_plain_user():
    assert "covrx" not in run(program("systemd-analyze", "systemd"), "verify", *UNITS)
    assert len(UNITS) == 6
    assert all({"User=covrx", "Restart=always"} <= set(unit.read_text().splitlines()) for unit in UNITS)


def test_the_alerts_fire_when_they_should_and_each_is_explained():
    promtool = program("promtool", "prometheus")
    run(promtool, "check", "config", ROOT / "deploy/prometheus/prometheus.yml")
    run(promtool, "test", "rules", ROOT / "tests/alerts.yml")
    alerts = re.findall(r"alert: (\w+)", (ROOT / "deploy/prometheus/rules.yml").read_text())
    assert alerts == re.findall(r"\| `(Covrx\w+)`", (ROOT / "docs/operations.md").read_text())


def commands():
    for unit in UNITS:
        yield re.search(r"ExecStart=/usr/bin/env (.*)", unit.read_text().replace("\\\n", ""))[1]
    for service in yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"].values():
        yield service["command"]


@pytest.mark.parametrize("command", list(commands()))
def test_each_command_line_parses(command):
    name, subcommand, *arguments = shlex.split(
        re.sub(r"\$SITES|\$\{SITES:-\}", "--reports A", command).replace("$SITE", "--site a")
    )
    parser = typer.main.get_command({"covrx": covrx, "covsim": covsim}[name]).commands[subcommand]
    assert parser.make_context(subcommand, arguments).params["mqtt" if subcommand == "forward" else "cell"]


@pytest.mark.long
def test_kernels_are_cached_outside_the_install_and_need_no_cache_at_all(tmp_path):
    code = """if True:
        from receiver.detection.kernels.quantile import quantile
        quantile(4, 0.0, 0.1, 1.0, 0.0, 0.0)
        print(sum(quantile.stats.cache_hits.values()), quantile.stats.cache_path)
    """

    def hits_and_folder(cache):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "HOME": "/nonexistent"}
        return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split()

    (first, folder), (second, _) = hits_and_folder(tmp_path), hits_and_folder(tmp_path)
    assert (first, second) == ("0", "1")
    assert Path(folder).is_relative_to(tmp_path)
    (tmp_path / "file").touch()
    assert hits_and_folder(tmp_path / "file/unwritable") == ["0", "None"]


def test_a_spoilt_cache_is_made_anew_and_one_that_cannot_be_is_done_without(tmp_path, monkeypatch):
    def hits():
        compiled = jit.kernel(twice)
        assert compiled(2) == 4
        return sum(compiled.stats.cache_hits.values())

    monkeypatch.setattr(jit, "_CACHE_FOLDER", str(tmp_path))
    assert [hits(), hits()] == [0, 1]
    for pattern, size in ("*.nbi", 0), ("*.nbc", 0), ("*.nbc", 100):
        os.truncate(next(tmp_path.rglob(pattern)), size)
        assert [hits(), hits()] == [0, 1]
    (index := next(tmp_path.rglob("*.nbi"))).unlink()
    index.mkdir()  # which not even root can read or replace
    with pytest.warns(RuntimeWarning, match="compiled at each start"):
        assert [hits(), hits()] == [0, 0]


def twice(number):
    return 2 * number


def test_compose_keeps_the_check_of_the_host_header():
    served = [found[1] for command in commands() if (found := re.search(r"--http (0\.0\.0\.0\S+)", command))]
    assert ["?hosts=" in address for address in served] == [True, True]


def test_the_systemd_recipe_can_reach_a_radio():
    page = (ROOT / "docs/operations.md").read_text()
    assert re.search(r"useradd .*--groups plugdev covrx", page)
    assert re.search(r"venv --system-site-packages /opt/covrx .*'numpy<2'", page)
    assert "PrivateDevices" not in (ROOT / "deploy/systemd/covrx-receiver.service").read_text()
