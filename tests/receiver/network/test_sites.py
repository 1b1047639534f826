"""Emulated sites, through the commands."""

import json

import numpy as np
import pytest

from emulator import Scene, sweep
from emulator.stream.emit import chunks
from receiver.cell import Cell, template
from receiver.wire import iq, report
from receiver.wire.sockets import Publisher, Subscriber
from tests.processes import ANY_PORT, eventually, metrics, receive

SMALL = template.cell_text(antennas=4, devices=60, length=40)


@pytest.fixture
def air(tmp_path):
    (tmp_path / "cell.toml").write_text(SMALL)
    return Scene(Cell.load(tmp_path / "cell.toml"), sites=2, seed=1, spread_db=6).scene(12)


@pytest.mark.long
def test_undated_recordings_that_start_apart_give_the_same_log_each_time(start, tmp_path, air):
    west, east = (np.concatenate([each.samples for each in chunks(site, "", 70)]) for site in air.all)
    np.save(tmp_path / "west.npy", west[25 * air.cell.period :])
    np.save(tmp_path / "east.npy", 7 * east[: 60 * air.cell.period, :3])
    (tmp_path / "east.toml").write_text(template.cell_text(antennas=3, devices=60, length=40))
    sites = "--site", "west=west.npy", "--site", "east=east.npy", "--site", "east=east.toml"
    first, second = (
        [
            json.loads(line) | {"time": None}
            for line in start("covrx", "detect", "--cell=cell.toml", *sites).succeeds().stdout.splitlines()
        ]
        for _ in range(2)
    )
    assert first == second
    assert [each["block"] for each in first] == list(range(70))
    are_down = [[name for name, status in each["sites"].items() if status == "down"] for each in first]
    assert are_down == [["west"]] * 25 + [[]] * 35 + [["east"]] * 10
    wrong = [
        {d["device"] for d in each["detections"]} ^ set(air.truth(each["block"]).devices) for each in first[25:60]
    ]
    assert sum(map(len, wrong)) < 0.1 * 12 * 35


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        (["detect"], "name a recording"),
        (["detect", "--site", "a.npy"], "north=north.npy"),
        (["detect", "--site", "a=a.npy", "--site", "a=other.toml"], "site a is refused"),
        (["run", "--source", "a.npy", "--network", "ipc://n"], "--site NAME"),
    ],
)
def test_a_mistake_is_told_in_a_line(start, tmp_path, air, arguments, fix):
    (tmp_path / "other.toml").write_text(template.cell_text(seed=2))
    assert fix in start("covrx", *arguments, "--cell=cell.toml").refusal()


@pytest.mark.long
def test_a_site_is_killed_and_restarted_with_no_block_lost_and_goes_on_when_fuse_dies(start, tmp_path, air):
    """The sites' links take keys. Each chunk is sent once the network has reported the blocks before it."""
    start("covrx", "keys", "hub", "site").succeeds()
    network, cell = f"ipc://{tmp_path}/network", "--cell=cell.toml"
    links = [f"--reports=ipc://{tmp_path}/{name}?secret=hub.key_secret&publisher=site.key" for name in "ab"]
    fuse = start("covrx", "fuse", cell, *links, "--publish", network, "--log=log", "--http=0", "--wait=3")
    url = fuse.says(r"http=(\S+)")

    def site(name, radio):
        link = f"--reports=ipc://{tmp_path}/{name}?secret=site.key_secret&allow=hub.key"
        begun = start(
            "covrx",
            "run",
            cell,
            "--source",
            radio.endpoint,
            link,
            "--site",
            name,
            "--network",
            network,
            "--max-wait=600",
        )
        eventually(lambda: radio.has_subscriber(iq.TOPIC))
        return begun

    with (
        Publisher(ANY_PORT) as one,
        Publisher(ANY_PORT) as two,
        Subscriber(network, report.TOPIC, report.decode) as heard,
    ):
        feed, reports = zip(*(chunks(each, each.name, None) for each in air.all), strict=True), []

        def send(is_awaited=True):
            for radio, chunk in zip((one, two), next(feed), strict=True):
                radio.send(iq.encode(chunk, air.cell.fingerprint))
            while is_awaited and len(reports) < chunk.stop // air.cell.period - 6:
                reports.append(receive(heard))

        def send_until(status):
            for _ in range(2000):
                send()
                if [each["sites"].get("b") for each in reports[-20:]] == [status] * 20:
                    return
            raise AssertionError(reports[-1]["sites"])

        a, b = site("a", one), site("b", two)
        fuse.says("sites=2.*\n(.*\n)*.*connected.*sites=2")
        eventually(heard.connections)
        send_until("ok")
        b.close()
        send_until("down")
        eventually(lambda: not two.has_subscriber(iq.TOPIC))
        site("b", two)
        send_until("ok")
        assert [(each["block"], each["status"]) for each in reports] == [(n, "ok") for n in range(len(reports))]
        assert metrics(url)['covrx_site_blocks_total{site="b",status="down"}'] >= 20
        assert "does not answer" not in a.stderr
        fuse.close()
        for _ in range(250):
            send(is_awaited=False)
        a.says("learns alone")


@pytest.mark.long
def test_four_sites_learn_to_miss_under_two_in_a_hundred_within_the_ceiling():
    """Blocks 300 to 600: 27,000 active and 33,000 silent trials."""
    (row,) = sweep(Scene(sites=4, seed=1), "network", blocks=300)
    assert row["miss_rate"] < 0.02
    assert row["false_alarm_rate"] < 1.5e-3


@pytest.mark.long
def test_a_live_run_of_two_sites_is_scored_at_the_site_that_heard_each_device(start, air):
    options = "--sites=2", "--cell=cell.toml", "--active=12", "--spread-db=6", "--blocks=60", "--rate=10", "--json"
    score = json.loads(start("covsim", "live", *options).succeeds().stdout)
    assert score["blocks"] == 60
    assert score["miss_rate"] < 0.2  # of 720 active devices
