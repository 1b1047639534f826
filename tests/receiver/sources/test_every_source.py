"""One suite over every source: 4 antennas, and where the source can show it, samples 200 to 236 lost."""

import json
import re
import struct
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from receiver.framing import Chunk
from receiver.wire import iq
from receiver.wire.sockets import Publisher
from tests.processes import ANY_PORT, TIMEOUT_S
from tests.receiver.sources.ramps import ramp, ramp_cell, whole_blocks

SPANS = [(0, 70), (70, 200), (237, 300), (300, 380), (380, 400)]
WITH_GAPS = ["stream", "gnuradio_pub", "gnuradio_pull", "soapy", "uhd", "sigmf"]


@pytest.fixture
def make(request, opened, sink, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(kind, cell):
        if kind == "stream":
            publisher = Publisher(ANY_PORT)
            request.addfinalizer(publisher.close)
            source = opened(publisher.endpoint, cell)
            assert publisher.has_subscriber(iq.TOPIC, TIMEOUT_S)
            for span in SPANS:
                publisher.send(iq.encode(Chunk("s", span[0], ramp(*span)), cell.fingerprint))
            return source
        if kind.startswith("gnuradio"):
            source, send = sink(cell, pull=kind.endswith("pull"))
            for span in SPANS:
                send([struct.pack("<HBQQ", 0x5FF0, 1, span[0], 0) + ramp(*span).tobytes()])
            return source
        if kind == "sigmf":
            captures = [{"core:sample_start": 0}, {"core:sample_start": 200, "core:global_index": 237}]
            whole = {"core:datatype": "cf32_le", "core:num_channels": 4}
            Path("a.sigmf-meta").write_text(json.dumps({"global": whole, "captures": captures}))
            np.concatenate([ramp(*span) for span in SPANS]).tofile("a.sigmf-data")
        elif kind == "plugin":  # the very example in the docs
            page = (Path(__file__).parents[3] / "docs/radios.md").read_text()
            Path("my_radio.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
            Path("my_radio-1.dist-info").mkdir()
            Path("my_radio-1.dist-info/METADATA").write_text("Name: my-radio\nVersion: 1")
            Path("my_radio-1.dist-info/entry_points.txt").write_text("[covrx.sources]\nmine = my_radio:MyRadio")
            monkeypatch.syspath_prepend(tmp_path)
            np.ascontiguousarray(ramp(0, 400)).tofile("device")
        elif kind in ("soapy", "uhd"):
            request.getfixturevalue("usrp" if kind == "uhd" else kind)
        else:
            ramp(0, 400).tofile("a.cf32")
            np.save("a.npy", ramp(0, 400))
            savemat("a.mat", {"iq": ramp(0, 400).T, "rate": 1e6})
        names = {"sigmf": "a", "plugin": "mine:device", "soapy": "soapy:driver=mock", "uhd": "uhd:type=b200"}
        return opened(names.get(kind, f"a.{kind}"), cell)

    return make


@pytest.mark.parametrize("kind", [*WITH_GAPS, "cf32", "npy", "mat", "plugin"])
def test_samples_keep_their_place_and_a_gap_costs_one_block(make, kind):
    cell = ramp_cell(radio={"sample_rate": 1e6})
    whole, lost = whole_blocks(make(kind, cell), cell, 400, first=100_000 if kind == "soapy" else 0)
    assert lost == ([4] if kind in WITH_GAPS else [])
    assert sorted(whole + lost)[:8] == list(range(8))


@pytest.mark.parametrize("kind", [*WITH_GAPS, "npy", "mat"])
def test_the_wrong_number_of_antennas_is_refused(make, kind):
    cell = ramp_cell(antennas=6)
    with pytest.raises(ValueError, match=r"antennas|shape"):
        whole_blocks(make(kind, cell), cell, 400)
