"""The examples in docs/examples, on recordings of real air."""

import json
import runpy
import shutil
from pathlib import Path

import pytest

from tests.outside import shared

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"


@pytest.fixture
def reports(start, tmp_path, monkeypatch):
    def reports(script, cell, *source):
        monkeypatch.chdir(tmp_path)
        runpy.run_path(str(EXAMPLES / script))
        run = start("covrx", "run", "--cell", shutil.copy(EXAMPLES / cell, tmp_path), "--source", *source)
        return [json.loads(line) for line in run.succeeds().stdout.splitlines()]

    return reports


@pytest.mark.long
def test_the_strong_satellites_are_where_a_correlator_puts_them(reports):
    expected = {26: (899.75, 500), 31: (289.75, 0), 29: (413.25, -2000), 16: (989.5, 2500), 32: (691.5, -3500)}
    first, _ = reports("gps_codes.py", "gps.toml", shared("radio/air/gps_l1_4MHz.ci8"), "--swap-iq")
    found = {each["device"] + 1: each for each in first["detections"]}
    assert len(found) <= 12  # no more are in view at once
    for prn, (delay_us, hz) in expected.items():
        assert found[prn]["delay_us"] == pytest.approx(delay_us, abs=1 / 1.023)
        assert found[prn]["frequency_offset_hz"] == pytest.approx(hz, abs=300)


def test_the_nb_iot_preamble_starts_on_subcarrier_7(reports):
    recording = shared("radio/sigmf/V16-beacon-NB-IoT-uplink.sigmf-meta")
    (report,) = reports("nbiot_preambles.py", "nbiot.toml", recording)
    assert [each["device"] for each in report["detections"]] == [7]
