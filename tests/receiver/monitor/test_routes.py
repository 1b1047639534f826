"""The monitor without a browser."""

import json
import re
import threading
from importlib import resources

import pytest

from receiver.log.reader import LogReader
from receiver.monitor import history
from receiver.monitor.history import History
from receiver.monitor.run import routes
from receiver.monitor.status import Status
from receiver.wire import report
from tests.processes import eventually, get

PAGE = resources.files("receiver.monitor") / "page"


def lines(blocks):
    made = ({"v": 1, "stream": "s", "block": block, "status": "ok", "detections": []} for block in blocks)
    return "".join(json.dumps(each) + "\n" for each in made)


class Follower:
    def __init__(self, log):
        self.history, self.status, self.reader = History(10, log), Status(log, None, 10), LogReader()
        self.reports = self.reader.follow(log, threading.Event())
        self.catch_up()

    def catch_up(self):
        for each in iter(self.reports.__next__, None):
            self.status.add(each, self.history.add(each, self.reader.place))

    def ask(self, route, **query):
        return json.loads(routes(self.history, self.status)[route]({k: str(v) for k, v in query.items()}).body)

    def blocks(self, first, count):
        return [each["block"] for each in self.ask("/view", first=first, count=count)["reports"]]


def test_any_part_of_a_long_log_is_read_back_from_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_MAX_BOOKMARKS", 8)
    damaged = lines([1000]).strip() + "\0\0" + lines([1001]) + "no report\n"
    (tmp_path / "log").write_text(lines(range(1000)) + damaged + lines(range(1010, 3000)))
    follower, expected = Follower(tmp_path / "log"), [*range(1003), *range(1010, 3000)]
    for first in 0, 511, 512, 999, 1001, 1002, 1003, 2970, 2990, 5000:
        assert follower.blocks(first, 20) == expected[first : first + 20]
    status = follower.ask("/status")
    assert (status["total"]["count"], status["total"]["lost"]) == (3000, 8)
    assert len(status["overview"]) <= 400
    assert len(follower.history._bookmarks) <= 8
    assert len(follower.ask("/reports")["reports"]) == 10


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_rotated_file_is_read_back_for_as_long_as_it_exists(tmp_path, is_kept):
    log = tmp_path / "log"
    log.write_text(lines(range(50)))
    follower = Follower(log)
    log.rename(tmp_path / ("log.1" if is_kept else "elsewhere"))
    log.write_text(lines(range(50, 100)))
    follower.catch_up()
    assert follower.blocks(0, 100) == list(range(0 if is_kept else 50, 100))
    log.unlink()
    assert follower.blocks(60, 40) == list(range(90, 100))


def test_patience_is_three_of_the_cells_own_intervals_whatever_one_outage_took():
    def patience_s(seconds):
        history, status = History(10), Status("", None, 10)
        for block, second in enumerate(seconds):
            made = report.of_line(lines([block])) | {"time": report.iso_time(10**9 * second)}
            status.add(made, history.add(made))
        return status.head()["patience_s"]

    assert [patience_s(each) for each in ([0], [0, 8], [0, 8, 16, 900], [0, 1, 2])] == [30, 24, 24, 5]


def test_the_live_run_starts_a_monitor(start, cell_file):
    live = start("covsim", "live", "--cell", cell_file, "--blocks", 100_000, "--monitor")
    url = live.says(r"monitor is at (\S+)")
    assert eventually(lambda: json.loads(get(f"{url}/reports")[1])["reports"])[0]["detections"]
    assert not re.search("https?:", "".join(get(f"{url}/{file.name}")[1] for file in PAGE.iterdir()))
    assert get(f"{url}/reports?seen=-1")[0] == 400


def test_mistakes_get_one_line(start, cell_file, sender):
    taken = sender.endpoint.removeprefix("tcp://")
    commands = {
        "either": start("covrx", "monitor"),
        "cannot read": start("covrx", "monitor", "--log", "absent", "--http", 0),
        "holds no reports": start("covrx", "monitor", "--log", cell_file, "--http", 0),
        "in use": start("covrx", "monitor", "--reports", sender.endpoint, "--http", taken),
    }
    for cause, command in commands.items():
        assert cause in command.refusal()
