"""CURVE, all on loopback."""

import stat

import pytest
from structlog.testing import capture_logs

from receiver.errors import UserError
from receiver.wire import address, keys, report
from receiver.wire.envelope import unpack
from receiver.wire.http import Server
from receiver.wire.sockets import Publisher, Subscriber
from tests.processes import ANY_PORT, eventually, receive


def test_only_allowed_keys_get_reports_and_a_new_one_needs_no_restart(start, cell_file, tmp_path):
    start("covrx", "keys", "emulator", "receiver", "friend", "stranger").succeeds()
    assert stat.S_IMODE((tmp_path / "friend.key_secret").stat().st_mode) == 0o600
    allowed = tmp_path / "allowed"
    allowed.mkdir()
    (tmp_path / "friend.key").rename(allowed / "friend.key")
    samples = f"{ANY_PORT}?secret=emulator.key_secret&allow=receiver.key"
    emitter = start("covsim", "emit", "--cell", cell_file, "--samples", samples, "--active", 4, "--rate", 100)
    source = emitter.says(r"samples=(\S+)") + "?secret=receiver.key_secret&publisher=emulator.key"
    reports = f"{ANY_PORT}?secret=receiver.key_secret&allow=allowed"
    receiver = start("covrx", "run", "--cell", cell_file, "--source", source, "--reports", reports)
    endpoint = receiver.says(r"reports=(\S+)")

    def client(name, publisher="receiver"):
        settings = f"?secret={tmp_path}/{name}.key_secret&publisher={tmp_path}/{publisher}.key" if name else ""
        return Subscriber(endpoint + settings, report.TOPIC, unpack)

    with (
        client("friend") as friend,
        client("stranger") as stranger,
        client(None) as plain,
        client("friend", "emulator") as misled,
    ):
        refused = stranger, plain, misled
        while not ("unknown key" in receiver.stderr and all(each.refusals > 1 for each in refused)):
            receive(friend)
            assert [each.receive(0) for each in refused] == [None] * 3
        assert all(receive(friend)["status"] for _ in range(20))
        assert [each.receive(0) for each in refused] == [None] * 3

        assert [each.malformed for each in refused] == [0] * 3

        (tmp_path / "stranger.key").rename(allowed / "stranger.key")
        eventually(stranger.receive)
    receiver.process.terminate()
    receiver.succeeds()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("secret=a.key_secret", "needs both"),
        ("secret=a.key&allow=a.key", "no secret key"),
        ("secret=b.key_secret&allow=a.key", "cannot read"),
        ("secret=a.key_secret&allow=junk", "not a key file"),
        ("secret=a.key_secret&allow=empty", "no one could subscribe"),
        ("secret=a.key_secret&publisher=a.key", "no setting"),
    ],
)
def test_a_mistake_with_keys_never_leaves_a_socket_open_to_all(tmp_path, monkeypatch, settings, cause):
    monkeypatch.chdir(tmp_path)
    keys.make(tmp_path / "a")
    (tmp_path / "junk").write_text('public-key = "short"')
    (tmp_path / "empty").mkdir()
    with pytest.raises(UserError, match=cause):
        Publisher(f"{ANY_PORT}?{settings}")
    with pytest.raises(UserError, match="exists"):
        keys.make(tmp_path / "a")


def test_only_loopback_counts_as_loopback():
    assert all(map(address.is_loopback, ["127.0.0.1", "127.8.0.3", "::1", "localhost"]))
    assert not any(map(address.is_loopback, ["0.0.0.0", "::", "*", "", "192.0.2.1", "localhost.example"]))


@pytest.mark.parametrize("is_private", [True, False])
def test_binding_elsewhere_without_keys_warns(tmp_path, monkeypatch, is_private):
    """Loopback stands in for a network's address."""
    monkeypatch.setattr(address, "is_loopback", lambda _: is_private)
    public, secret = keys.make(tmp_path / "a")
    with capture_logs() as events:
        Publisher(ANY_PORT).close()
        Publisher(f"{ANY_PORT}?secret={secret}&allow={public}").close()
        (server := Server("0", {})).close()
    assert server.url.startswith("http://127.0.0.1:")
    assert ["network" in event["event"] for event in events] == ([] if is_private else [True, True])
