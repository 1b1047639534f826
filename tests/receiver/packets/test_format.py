"""The `[packet]` table, and the symbols that a device sends. The vectors come from a separate implementation."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pytest

import receiver
from receiver.cell import pulse, template
from receiver.packets.format import crc


def signs(symbols):
    """Two bits a symbol, in hex: whether its real part is negative, and whether its imaginary part is."""
    assert np.abs(symbols.view(float)) == pytest.approx(0.5**0.5)
    return np.packbits(symbols.view(float) < 0).tobytes().hex()


def test_the_crc_has_its_check_value():
    bits = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    assert np.packbits(crc(bits[None])).tobytes().hex() == "21cf02"


@pytest.mark.parametrize(
    ("payload", "device", "symbols", "seed", "digest"),
    [
        (bytes.fromhex("0a0b0c0d"), 7, 56, 1, "ddac274f285bb203"),
        (bytes.fromhex("0a0b0c0d"), 7, 252, 1, "ad0fa5de036bd02f"),
        (b"\xff", 199, 101, 5, "ecf7f5fbafb99059"),
        (bytes(range(64)), 0, 2412, 0, "3d1a903453c4ef3e"),
    ],
)
def test_the_format_never_changes(paper_cell, payload, device, symbols, seed, digest):
    cell = paper_cell.replace(packet={"bytes": len(payload), "symbols": symbols, "seed": seed})
    sent = receiver.transmit(cell, device, payload)
    assert np.array_equal(sent[:100], cell.preambles[device])
    assert hashlib.sha256(signs(sent[100:]).encode()).hexdigest()[:16] == digest


def test_the_vector_in_the_docs_is_right(paper_cell):
    page = (Path(__file__).parents[3] / "docs/packets.md").read_text()
    sent = receiver.transmit(paper_cell.replace(packet={"bytes": 4}), 7, bytes.fromhex("0a0b0c0d"))
    assert re.findall("`([0-9a-f]{28})`", page) == [signs(sent[100:156])]


def test_a_block_and_its_period_grow_by_the_packet(paper_cell, sdr_cell):
    cell = paper_cell.replace(packet={"bytes": 4})
    assert (cell.packet.symbols, cell.block_length, cell.period) == (252, 356, 356)
    assert cell.replace(packet={"bytes": 1}).packet.symbols == 144
    assert cell.replace(packet=None).fingerprint == paper_cell.fingerprint != cell.fingerprint
    sensors = template.parse(template.cell_text(preset="sensors"))
    assert (
        sensors.settings
        == sdr_cell.replace(packet={"bytes": 4}, radio={"max_frequency_offset_hz": 8680.0}).settings
    )
    assert np.array_equal(receiver.transmit(paper_cell, 3), paper_cell.preambles[3])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"packet": {}}, "packet.bytes is missing"),
        ({"packet": {"bytes": 0}}, "packet.bytes = 0"),
        ({"packet": {"bytes": 65}}, "packet.bytes = 65"),
        ({"packet": {"bytes": "4"}}, "packet.bytes = '4'"),
        ({"packet": {"bytes": 4, "symbols": 55}}, "packet.symbols must be at least 56"),
        ({"packet": {"byte": 4}}, "did you mean packet.bytes"),
        ({"packet": {"bytes": 4}, "frame": {"period": 104}}, "must be at least a block, 356"),
        ({"packet": {"bytes": 4}, "preambles": {"cyclic": True}}, r"cyclic preamble: remove the \[packet\]"),
    ],
)
def test_a_mistake_in_the_table_is_named(paper_cell, keys, cause):
    with pytest.raises(ValueError, match=cause):
        paper_cell.replace(**keys)


def test_a_prach_refuses_packets():
    with pytest.raises(ValueError, match=r"PRACH: remove the \[packet\]"):
        template.parse(template.cell_text(preset="prach") + "[packet]\nbytes = 4\n")


@pytest.mark.parametrize(
    ("packet", "device", "payload", "cause"),
    [
        ({"bytes": 4}, 0, b"abc", "has 3 bytes, but packet.bytes is 4"),
        ({"bytes": 4}, 0, "abcd", "give a payload of 4 bytes"),
        ({"bytes": 4}, 0, None, "give a payload of 4 bytes"),
        ({"bytes": 4}, -1, b"abcd", "from 0 to 199"),
        (None, 0, b"abcd", "has no packets"),
    ],
)
def test_a_payload_that_does_not_fit_is_refused(paper_cell, packet, device, payload, cause):
    with pytest.raises(ValueError, match=cause):
        receiver.transmit(paper_cell.replace(packet=packet), device, payload)


def test_an_exported_burst_holds_the_packet(start, tmp_path):
    export = "covrx", "init", "--preset", "sensors", "--waveform", "burst", "--device", 7
    assert "add --payload, with 4 bytes" in start(*export).refusal()
    assert "two hex digits a byte" in start(*export, "--payload", "hello").refusal()
    start(*export, "--payload", "0A0B0C0D").succeeds()
    (note,) = json.loads((tmp_path / "burst.sigmf-meta").read_text())["annotations"]
    taps = pulse.root_raised_cosine(np.arange(-64, 65) / 4, 0.35)
    filtered = np.convolve(np.fromfile(tmp_path / "burst.sigmf-data", "<c8"), taps, "same")
    symbols = filtered[note["core:sample_start"] :][: note["core:sample_count"] : 4]
    sent = receiver.transmit(receiver.Cell.load(tmp_path / "cell.toml"), 7, bytes.fromhex("0a0b0c0d"))
    assert symbols * (np.linalg.norm(sent) / np.linalg.norm(symbols)) == pytest.approx(sent, abs=0.01)
