"""A user's own method: as a function, and by a name that a package registers."""

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.scene import Scene
from receiver import Cell, Detector
from tests.scores import holds, score

MATCHED = """
import numpy as np

def matched(problem):
    energy = np.sum(np.abs(problem.atoms) ** 2, axis=2)
    heard = np.mean(np.abs(problem.atoms.conj() @ problem.samples) ** 2, axis=2) / energy
    power = (heard - problem.noise_power) / energy
    return power * (power > 0.4 * power.max())
"""


@pytest.fixture
def matched():
    exec(MATCHED, names := {})
    return names["matched"]


@pytest.fixture
def cell(cell):
    return cell.replace(detector={"decoys": 0})


@pytest.mark.parametrize("is_continuous", [False, True])
def test_a_function_finds_devices_under_the_cells_rule(paper_cell, matched, is_continuous):
    cell = paper_cell.replace(radio={"fractional_delay": is_continuous, "remove_dc": True})
    block, truth = Scene(cell, 3, 1, frontend=Frontend(dc_db=30)).draw(0)
    found = Detector(cell, method=matched).detect(block)
    assert np.array_equal(found.devices, truth.devices)
    assert np.allclose(found.delays, truth.delays, atol=0.1)
    assert np.isfinite(found.margins).all()


def test_a_plain_matched_filter_which_overrates_every_power_still_finds_devices(paper_cell):
    def plain(problem):
        heard = np.mean(np.abs(problem.atoms.conj() @ problem.samples) ** 2, axis=2) / 100
        return (heard - problem.noise_power).clip(0) / 100

    miss, false_alarm, _ = score(Scene(paper_cell, 20, 1), 10, method=plain)
    assert miss.value < 0.5
    assert holds(false_alarm, 1e-3)


def test_only_a_device_to_which_it_gives_power_is_declared(cell):
    block, truth = Scene(cell, 4, 1).draw(0)
    gamma = Detector(cell, method="bcd").detect(block).gamma
    gamma[truth.devices[0]] = 0
    assert np.array_equal(Detector(cell, method=lambda _: gamma).detect(block).devices, truth.devices[1:])


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (lambda: np.ones(30), r"\(30, 3\), not \(30,\)"),
        (lambda: None, "not NoneType"),
        (lambda: np.full((30, 3), np.nan), "NaN"),
        (lambda: np.ones((30, 3), complex), "real powers"),
        (lambda: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_mistake_names_the_method(cell, result, cause):
    def mine(problem):
        return result()

    with pytest.raises(ValueError, match=f"the method mine .*{cause}"):
        Detector(cell, method=mine).detect(Scene(cell, 4, 1).draw(0)[0])


def test_a_cell_file_takes_a_registered_name_and_never_a_path(cell_file, tmp_path, monkeypatch):
    (tmp_path / "my_methods.py").write_text(MATCHED)
    (package := tmp_path / "my_methods-1.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: my-methods\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[covrx.methods]\nmatched = my_methods:matched\n")
    monkeypatch.syspath_prepend(tmp_path)
    cell = Cell.load(cell_file).replace(detector={"method": "matched"})
    block, truth = Scene(cell, 1, 1).draw(0)
    assert np.array_equal(Detector(cell).detect(block).devices, truth.devices)
    with pytest.raises(ValueError, match="matched"):
        cell.replace(detector={"method": "my_methods.py:matched"})


@pytest.mark.parametrize("method", ["bcd", "cde"])
@pytest.mark.parametrize(("antennas", "active"), [(1, 30), (2, 30), (4, 60)])
def test_the_papers_methods_hold_the_ceiling_in_a_block_that_they_overfit(method, antennas, active):
    cell = Cell({"devices": 100, "length": 40}, antennas=antennas, max_delay=2, edge_snr_db=0, noise_power=1.0)
    assert holds(score(Scene(cell, active, 1), 30, method=method)[1], 1e-3)
