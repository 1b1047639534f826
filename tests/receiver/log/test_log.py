import gzip
import json
import threading

import pytest

from receiver.errors import UserError
from receiver.log.reader import LogReader
from receiver.log.writer import ReportLog, Rotation, as_line


def lost(block):
    return {"v": 1, "stream": "é", "block": block, "count": 1, "status": "overload"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.jsonl"


@pytest.mark.parametrize(
    ("before", "kept", "aside"),
    [
        (b"", [], None),
        (b'{"blo', [], b'{"blo\n'),
        (b'{"block": 0}', [0], None),
        (b'{"block": 0}\n' + bytes(9000), [0], bytes(9000) + b"\n"),
    ],
    ids=["empty", "torn", "whole", "zeros"],
)
def test_a_log_is_mended_and_nothing_of_it_is_thrown_away(path, before, kept, aside):
    path.write_bytes(before)
    log = ReportLog(path)
    log.write(lost(1))
    log.close()
    assert [json.loads(line)["block"] for line in path.read_text().splitlines()] == [*kept, 1]
    torn = path.with_name("log.jsonl.torn")
    assert (torn.read_bytes() if torn.exists() else None) == aside


def test_a_file_that_is_no_plain_log_is_left_alone(path):
    for data in gzip.compress(as_line(lost(0))), b"notes, with no newline":
        path.write_bytes(data)
        with pytest.raises(UserError, match="no log"):
            ReportLog(path)
        assert path.read_bytes() == data


def test_two_writers_are_refused(path):
    log = ReportLog(path)
    with pytest.raises(UserError, match="another receiver"):
        ReportLog(path)
    log.close()


@pytest.mark.parametrize("save", [gzip.compress, lambda data: data.decode().replace("\n", "\r\n").encode("utf-16")])
def test_a_log_is_read_as_users_save_it(path, save):
    path.write_bytes(save(as_line(lost(0)) + b"\njunk\n" + as_line(lost(1))))
    reader = LogReader()
    assert (list(reader.read(path)), reader.unreadable) == ([lost(0), lost(1)], 1)


def test_following_sees_each_report_once_through_a_crash_and_rotations(path):
    path.write_bytes(as_line(lost(0)) + as_line(lost(1))[:20])
    reader = LogReader()
    following = reader.follow(path, threading.Event())

    def news():
        return [report["block"] for report in iter(lambda: next(following), None)]

    assert news() == [0]
    log = ReportLog(path, Rotation(3 * len(as_line(lost(0))), 2))
    for blocks in [1], [2, 3, 4], [5, 6]:
        for block in blocks:
            log.write(lost(block))
        assert news() == blocks
    log.close()
    following.close()
    assert not reader.unreadable


def test_following_starts_again_in_a_log_that_is_written_anew(path):
    path.write_bytes(as_line(lost(0)) + as_line(lost(1)))
    following = LogReader().follow(path, threading.Event())
    assert list(iter(lambda: next(following), None)) == [lost(0), lost(1)]
    path.write_bytes(as_line(lost(7)))
    assert list(iter(lambda: next(following), None)) == [lost(7)]
    following.close()


@pytest.mark.parametrize("zeros", [1, 2, 3, 7, 4096])
def test_zeros_from_a_power_cut_hide_no_report(path, zeros):
    path.write_bytes(bytes(zeros) + as_line(lost(0)) + as_line(lost(1))[:20] + bytes(zeros) + as_line(lost(2)))
    reader = LogReader()
    assert (list(reader.read(path)), reader.unreadable) == ([lost(0), lost(2)], 1)
    following = reader.follow(path, threading.Event())
    assert list(iter(lambda: next(following), None)) == [lost(0), lost(2)]
    following.close()
