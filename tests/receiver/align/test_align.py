import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from emulator.air.frontend import Frontend
from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from emulator.stream.emit import chunks
from receiver import Cell
from receiver.align.command import align
from receiver.errors import UserError
from receiver.sources import Hints


@pytest.fixture
def aligned(tmp_path):
    """What `covrx align` prints for a scene whose first samples are cut off."""

    def aligned(scene, blocks, cut):
        samples = np.concatenate([chunk.samples for chunk in chunks(scene, "s", blocks)])
        samples[cut:].astype("<c8").tofile(tmp_path / "air.cf32")
        return align(scene.cell, [str(tmp_path / "air.cf32")], Hints(), 200, None)

    return aligned


@pytest.mark.parametrize("cut", [0, 1, 31, 103])
def test_the_papers_cell_is_found_to_the_sample(aligned, paper_cell, cut):
    assert tomllib.loads(aligned(Scene(paper_cell, 90, 1), 4, cut)) == {"frame": {"offset": -cut % 104}}


def test_offset_carrier_and_drift_together(aligned, sdr_cell):
    frontend = Frontend(dc_db=20, carrier_offset_hz=-610, clock_ppm=-200)
    text = aligned(Scene(sdr_cell, 40, 1, False, Propagation(20), frontend), 30, 150)
    frame = tomllib.loads(text)["frame"]
    assert frame["offset"] == pytest.approx(266, abs=1)
    assert frame["period"] == pytest.approx(416 * (1 - 200e-6), abs=416 * 40e-6)
    assert float(re.search(r"offset: (\S+)", text)[1]) == pytest.approx(-610, abs=6)
    assert "Sure" in text
    assert "lower" in text
    assert sdr_cell.replace(frame=frame).fingerprint == sdr_cell.fingerprint


def test_delays_that_do_not_fill_the_window_leave_a_stated_slack(aligned, cell):
    text = aligned(Scene(cell.replace(max_delay=20, frame={"period": 300, "offset": 100}), 1, 1), 3, 0)
    slack = int(re.search(r"up to (\d+) away", text)[1])
    assert abs(tomllib.loads(text)["frame"]["offset"] - 100) <= slack
    assert "Likely" in text


@pytest.mark.parametrize(("active", "blocks", "cause"), [(0, 20, "none of this cell's"), (5, 1, "too few")])
def test_noise_and_short_captures_get_no_line(aligned, cell, active, blocks, cause):
    with pytest.raises(UserError, match=cause):
        aligned(Scene(cell, active, 1), blocks, 3)


@pytest.mark.parametrize(
    ("name", "propagation"), [("cars", Propagation(20, doppler_hz=45)), ("city", Propagation(20, profile="ETU"))]
)
def test_a_cell_with_motion_or_multipath_is_found(aligned, name, propagation):
    cell = Cell.load(Path(__file__).parents[3] / f"docs/examples/{name}.toml")
    printed = aligned(Scene(cell, 30, 1, False, propagation), 8, 123)
    assert tomllib.loads(printed)["frame"]["offset"] == pytest.approx(416 - 123, abs=1)


def test_a_period_that_is_too_long_to_hold_is_named(aligned, cell, monkeypatch):
    monkeypatch.setattr("receiver.align.capture._MOST_BYTES", 10_000)
    with pytest.raises(UserError, match="too large to align"):
        aligned(Scene(cell, 4, 1), 8, 0)


def test_the_printed_period_keeps_the_fingerprint(aligned, cell):
    cell = cell.replace(radio={"samples_per_symbol": 4, "fractional_delay": True}, frame={"period": 2000})
    printed = aligned(Scene(cell, 6, 1, frontend=Frontend(clock_ppm=400)), 20, 0)
    assert "Set follow = true" in printed
    assert cell.replace(**tomllib.loads(printed)).fingerprint == cell.fingerprint
