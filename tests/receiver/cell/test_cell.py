import hashlib
import math
import struct

import numpy as np
import pytest
from scipy import stats

from receiver import Cell
from receiver.cell.preambles import derive
from receiver.cell.template import cell_text

TEXT = cell_text(devices=6, length=8)


def load(tmp_path, data):
    path = tmp_path / "cell.toml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return Cell.load(path)


def test_the_default_file_is_the_papers_cell(paper_cell):
    cell = paper_cell
    assert (cell.devices, cell.length, cell.max_delay, cell.antennas, cell.period) == (200, 100, 4, 16, 104)
    assert cell.noise_power * 10 ** (cell.edge_snr_db / 10) == pytest.approx(1, abs=1e-3)


def test_seeded_preambles_never_change(paper_cell):
    assert paper_cell.fingerprint == "6c2318a2a3fe3acb"
    assert paper_cell.replace(preambles={"kind": "qpsk"}).fingerprint == "7a59a15684f9632e"


def test_a_transmitter_can_derive_its_preamble_from_the_docs():
    stream = hashlib.shake_256(b"covrx-preamble-v1/gaussian/7/5/3").digest(40)
    for symbol, (a, b) in zip(derive(4, 5, "gaussian", 7)[3], struct.iter_unpack("<II", stream), strict=True):
        radius, angle = math.sqrt(-math.log((a + 0.5) / 2**32)), 2 * math.pi * (b + 0.5) / 2**32
        assert symbol * 65536 == complex(*(round(65536 * radius * f(angle)) for f in (math.cos, math.sin)))


@pytest.mark.parametrize("kind", ["gaussian", "qpsk"])
def test_adding_devices_changes_no_preamble(kind):
    assert np.array_equal(derive(50, 16, kind, 3)[:20], derive(20, 16, kind, 3))


def test_preambles_follow_their_laws(paper_cell):
    parts = paper_cell.preambles.view(float).ravel()  # 40,000 values; one seed in 1,000 would fail
    assert stats.kstest(parts * 2**0.5, "norm").pvalue > 1e-3
    assert np.allclose(abs(derive(9, 50, "qpsk", 1)), 1, atol=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_from_any_editor_loads(tmp_path, encoding, newline):
    saved = (TEXT + "# Zürich\n").replace("\n", newline).encode(encoding)
    assert load(tmp_path, saved).fingerprint == load(tmp_path, TEXT).fingerprint


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("antennas = 16", "antenas = 16", "unknown key antenas: did you mean antennas"),
        ("antennas = 16", "", "antennas is missing"),
        ("antennas = 16", 'antennas = "16"', "antennas = '16': should be a valid integer"),
        ("antennas = 16", "antennas = 0", "antennas = 0"),
        ("antennas = 16", "antennas = true", "antennas = True"),
        ("antennas = 16", "antennas = 1 6", "not valid TOML.*line 3"),
        ("antennas = 16", "antennas = 16\nthreshold = 0.1", "did you mean detector.threshold"),
        ("edge_snr_db = -6.1", "edge_snr_db = nan", "edge_snr_db = nan"),
        ("# noise_power = 4.074", "noise_power = -1", "noise_power = -1"),
        ("seed = 1", "sead = 1", "did you mean preambles.seed"),
        ("seed = 1", 'file = "x.npy"', "stands alone"),
        ('kind = "gaussian"', 'kind = "gauss"', "preambles.kind = 'gauss'.*qpsk"),
        ("devices = 6", "devices = 10_000_000_000", "less than or equal to 1000000"),
        ("offset = 0", "period = 11", "frame.period = 11 must be at least a block, 12"),
        ("# false_alarm = 1e-3", "false_alarm = 5", "detector.false_alarm = 5"),
        ("# false_alarm = 1e-3", "false_alarm = 0.01\nthreshold = 0.1", "two rules"),
        ("# levels", "levels", "cannot read.*levels.txt"),
        ("[detector]", "[detecter]", "did you mean detector"),
        ("[preambles]", "[preamble]", r"\[preambles\] table is missing"),
        ("[radio]", "[radio]\nmax_frequency_offset_hz = 5", "needs radio.sample_rate"),
        (
            "[radio]",
            "[radio]\nmax_frequency_offset_hz = 300\nsample_rate = 1000",
            "quarter of the symbol rate, 250",
        ),
        ("[radio]", "[radio]\nsamples_per_symbol = 1.2", "aliases"),
        ("[frame]", "[frame]\nperiod = 104.5", "must be whole"),
    ],
)
def test_a_mistake_gets_one_line_with_its_cause(tmp_path, old, new, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        load(tmp_path, TEXT.replace(old, new))
    assert "\n" not in str(caught.value)
    assert "cell.toml" in str(caught.value)


def test_preambles_from_a_file_match_their_seed(tmp_path):
    seeded = load(tmp_path, TEXT)
    text = TEXT[: TEXT.index("[preambles]")] + '[preambles]\nfile = "own.npy"'
    with pytest.raises(ValueError, match="cannot read"):
        load(tmp_path, text)
    np.save(tmp_path / "own.npy", np.array([{}]))
    with pytest.raises(ValueError, match="not a whole"):
        load(tmp_path, text)
    np.save(tmp_path / "own.npy", seeded.preambles.astype(np.complex64))
    assert load(tmp_path, text).fingerprint == seeded.fingerprint


def test_levels_come_from_a_file_beside_the_cell(tmp_path):
    text, path = TEXT.replace("# levels", "levels"), tmp_path / "levels.txt"
    path.write_text("# dB\r\n0\r\n1.5\r\n-2\r\n3\r\n4\r\n5\r\n\r\n", encoding="utf-16")
    assert load(tmp_path, text).replace(antennas=3).levels_db.tolist() == [0, 1.5, -2, 3, 4, 5]
    for content, cause in [("0\n1,5", "line 2"), ("0\n1", "each of the 6 devices"), ("nan\n" * 6, "from -100")]:
        path.write_text(content)
        with pytest.raises(ValueError, match=cause):
            load(tmp_path, text)


@pytest.mark.parametrize(
    "saved",
    [
        "device,snr_db\n0,1.5\n1,-2\n2,3\n",
        "\ufeffDevice;SNR (dB)\r\n2;3\r\n0;1,5\r\n1;-2\r\n;\r\n",
        'Roof survey\n\n"name","snr_db","device"\n"a, east","1.5","0"\n"b","-2","1"\n"c","3","2"\n',
        "device\tsnr_db\n0\t1.5 dB\n1\t\u22122 dB\n2\t3 dB",
        "snr_db\n1.5\n-2\n3\n",
    ],
)
def test_levels_as_a_spreadsheet_saves_them(tmp_path, saved):
    (tmp_path / "levels.txt").write_bytes(saved.encode())
    assert load(tmp_path, cell_text(devices=3).replace("# levels", "levels")).levels_db.tolist() == [1.5, -2, 3]


@pytest.mark.parametrize(
    "saved",
    [
        "device\n0\n1\n2\n",
        "Device ID;\r\n7;\r\n3;\r\n12;\r\n",
        "device,snr_db\n0\n1\n2\n",
        "snr_db,device\n,0\n,1\n,2\n",
        "Roof survey\n\nsensor\n1\n2\n3\n",
        "device,delay\n0,1.5\n1,0.5\n2,3\n",
    ],
)
def test_a_file_with_no_levels_is_not_read_as_levels(tmp_path, saved):
    (tmp_path / "levels.txt").write_bytes(saved.encode())
    with pytest.raises(ValueError, match=r"levels\.txt, (the column .* named snr_db|line 2)"):
        load(tmp_path, cell_text(devices=3).replace("# levels", "levels"))


@pytest.mark.parametrize("text", ["0\n1\n2", "snr_db\n0\n1\n2", "Device SNR\n10\n5\n3"])
def test_levels_may_still_be_whole_numbers(tmp_path, text):
    (tmp_path / "levels.txt").write_text(text)
    cell = load(tmp_path, cell_text(devices=3).replace("# levels", "levels"))
    assert cell.levels_db.tolist() == [float(each) for each in text.split()[-3:]]


def test_a_choice_means_the_same_in_any_case(cell):
    def chosen(spell):
        changes = {"preambles": {"kind": spell("qpsk")}, "detector": {"method": spell("bcd")}}
        return cell.replace(**changes, grant={"code": spell("hash")})

    assert chosen(str.upper).settings == chosen(str.title).settings == chosen(str).settings
    assert chosen(str.upper).fingerprint == chosen(str).fingerprint
    assert cell_text(kind="QPSK", preset="SDR") == cell_text(kind="qpsk", preset="sdr")


def test_a_new_rule_replaces_the_old(cell):
    changed = cell.replace(detector={"threshold": 0.1}).replace(detector={"false_alarm": 0.01})
    assert (changed.detector.threshold, changed.detector.false_alarm) == (None, 0.01)


def test_a_cell_from_arrays_is_checked_and_scaled():
    keys = {"antennas": np.int64(4), "max_delay": 0, "edge_snr_db": 0, "noise_power": 1}
    assert np.allclose(Cell(np.full((3, 5), 100j), **keys).preambles, 1j)
    with pytest.raises(ValueError, match="device 1 is all zero"):
        Cell(np.array([[1, 1], [0, 0]]), **keys)
    with pytest.raises(ValueError, match="devices, length"):
        Cell(np.ones(5), **keys)


@pytest.mark.parametrize("text", ["1.5 dB\n-2 dB\n3 dB", "Mean SNR\n1.5\n-2\n3"])
def test_one_column_of_levels_may_have_spaces(tmp_path, text):
    (tmp_path / "levels.txt").write_text(text)
    cell = load(tmp_path, cell_text(devices=3).replace("# levels", "levels"))
    assert cell.levels_db.tolist() == [1.5, -2, 3]


@pytest.mark.parametrize("key", ["self", "levels_db"])
def test_the_names_of_arguments_are_no_keys(tmp_path, key):
    with pytest.raises(ValueError, match=f"unknown key {key}"):
        load(tmp_path, f"{key} = 1\n{TEXT}")


def test_numpy_numbers_serve_in_tables_too(cell):
    assert len(cell.replace(detector={"decoys": np.int64(3)}, preambles={"seed": np.int8(2)}).decoys) == 3
    assert cell.replace(detector={"decoys": np.arange(2)}).decoys.tolist() == [0, 1]


def test_decoys_count_towards_a_cells_size(cell):
    with pytest.raises(ValueError, match="too large: devices and decoys"):
        cell.replace(preambles={"devices": 1, "length": 100_000}, detector={"decoys": 10_000})


def test_an_unknown_kind_is_refused_before_it_is_written():
    with pytest.raises(ValueError, match="use --preset prach"):
        cell_text(kind="prach")
