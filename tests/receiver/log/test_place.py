"""Going on from a place, whatever has become of the log's files."""

import gzip
import shutil
import threading
from contextlib import closing
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from receiver.log.place import Place
from receiver.log.reader import LogReader
from receiver.log.writer import ReportLog, Rotation, as_line

LOG = Path("log[1]")


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lost(block, stream="é"):
    return {"v": 1, "stream": stream, "block": 1000 + block, "count": 1, "status": "overload"}


def write(blocks, keep=20, stream="é"):
    """Three reports a file."""
    with closing(ReportLog(LOG, Rotation(3 * len(as_line(lost(0))), keep))) as log:
        for block in blocks:
            log.write(lost(block, stream))


def news(following):
    return [report["block"] - 1000 for report in iter(lambda: next(following), None)]


def resume(place):
    """The blocks, the new place, and of each warning the blocks that it calls missing."""
    reader = LogReader()
    with capture_logs() as events, closing(reader.follow(LOG, threading.Event(), place)) as following:
        return news(following), reader.place, [event.get("blocks") for event in events]


@pytest.mark.parametrize("read", range(5))
@pytest.mark.parametrize("more", [0, 1, 3, 40])
def test_any_number_of_rotations_hides_and_repeats_nothing(read, more):
    write(range(read))
    _, place, _ = resume(Place())
    write(range(read, read + more))
    blocks, place, warnings = resume(place)
    assert (blocks, warnings, resume(place)[0]) == (list(range(read, read + more)), [], [])


@pytest.mark.parametrize(
    ("read", "stream", "warnings"), [(2, "é", [4]), (6, "é", []), (6, "ü", [None])], ids=["lost", "not", "unknown"]
)
def test_reports_that_were_rotated_away_are_told(read, stream, warnings):
    write(range(read))
    _, place, _ = resume(Place())
    write(range(read, 11), keep=1, stream=stream)
    assert resume(place)[::2] == (list(range(6, 11)), warnings)


def test_rotated_files_may_be_compressed_empty_or_missing():
    write([0])
    _, place, _ = resume(Place())
    write(range(1, 13))
    Path(f"{LOG}.4.gz").write_bytes(gzip.compress(Path(f"{LOG}.4").read_bytes()))
    Path(f"{LOG}.4").unlink()
    Path(f"{LOG}.3.gz").write_bytes(b"\x1f\x8b")
    Path(f"{LOG}.2").write_bytes(b"")
    assert resume(place)[::2] == ([1, 2, 3, 4, 5, 9, 10, 11, 12], [3])


def test_a_power_cut_that_takes_the_last_line_read_repeats_only_its_file():
    write(range(8))
    _, place, _ = resume(Place())
    LOG.write_bytes(as_line(lost(6)))
    write(range(20, 24))
    assert resume(place)[0] == [6, 20, 21, 22, 23]


def test_a_log_that_is_copied_cut_and_refilled_under_its_follower_loses_nothing():
    write([0])
    following = LogReader().follow(LOG, threading.Event())
    assert news(following) == [0]
    write([1])
    shutil.copy(LOG, f"{LOG}.1")
    LOG.write_bytes(b"")
    write([2, 3, 4])
    assert news(following) == [1, 2, 3, 4]


def test_without_a_place_older_files_are_left_out_even_after_the_log_is_written_anew():
    write(range(8))
    following = LogReader().follow(LOG, threading.Event())
    assert news(following) == [6, 7]
    LOG.write_bytes(as_line(lost(50)))
    assert news(following) == [50]


def test_a_follower_that_races_with_rotations_sees_each_report_once():
    write([0])
    writer = threading.Thread(target=write, args=[range(1, 300), 100])
    following, blocks = LogReader().follow(LOG, threading.Event(), Place()), []
    writer.start()
    while writer.is_alive():
        blocks += news(following)
    assert blocks + news(following) == list(range(300))
