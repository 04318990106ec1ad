"""`hhhd mitigate` and its socket, on a daemon in a dry run."""

import json
import socket
import stat
from contextlib import closing
from functools import partial

import pytest

from hhhd import control
from hhhd.errors import HhhdError, InputError
from tests.mitigation.daemons import Mitigating, section
from tests.support.daemon import Daemon

DRY = section(mode="dry_run", never_touch=["198.18.53.53"])


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Mitigating(tmp_path_factory.mktemp("commands"), DRY) as daemon:
        yield daemon


def test_each_action_is_an_event_with_its_reason(daemon):
    added = daemon.mitigate("add 198.18.8.0/22 --protocol udp --src-port 53,123 --for 5min").stdout
    assert "dry run, would announce: discard dst 198.18.8.0/22 udp from port 53,123" in added
    name = added.split()[0]
    daemon.wait_until(lambda: name in json.dumps(daemon.status()["mitigation"]), "the rule")
    assert f"{name}  active in the dry run" in daemon.mitigate("").stdout
    daemon.mitigate("withdraw", name)
    assert daemon.rules() == []
    daemon.wait_for_event("mitigation_withdrawn", id=name, reason="command", dry_run=True)
    history = json.loads(daemon.get("/api/v1/history")[1])["actions"]
    assert {each["reason"] for each in history if each["id"] == name} == {"added", "command"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("add 0.0.0.0/0", "not inside `networks`"),
        ("add 198.18.53.0/24", "never_touch"),
        ("add 198.18.0.0/24 --blackhole", "no wider than /32"),
        ("add 198.18.0.1 --blackhole --protocol udp", "no other terms"),
        ("add 198.18.0.1 --src-port 1;flush", "src_port cannot be"),
        ("add 198.18.0.1 --src ::1", "one family"),
        ("add 198.18.0.1 --for 2h", "at most the lifetime of 1h"),
        ("approve 0123456789", "no rule for '0123456789' waits"),
        ("withdraw", "say which rules"),
    ],
)
def test_a_bad_command_says_why_and_changes_nothing(daemon, words, message):
    assert message in daemon.mitigate(words, status=2).stderr
    assert daemon.rules() == []


@pytest.mark.parametrize(
    "line",
    [
        b"\xff",
        b"[]",
        b"[" * 50_000,
        b"x" * 100_000,
        b'{"command": "add", "rule": {"src": "198.18.0.1"}}',
        b'{"command": "add", "rule": {"dst": "198.18.0.1"}, "for": 5}',
        b'{"command": "withdraw", "which": [null]}',
    ],
    ids=lambda line: repr(line[:30]),
)
def test_a_malformed_request_gets_an_error(daemon, line):
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(daemon.socket))
        client.sendall(line + b"\n")
        assert json.loads(client.recv(4096))["status"] == 2


def test_only_its_owner_can_act(daemon):
    assert stat.S_IMODE(daemon.socket.stat().st_mode) == 0o600
    assert daemon.get("/api/v1/status", "POST")[0] == 405


def test_the_one_running_daemon_is_found(tmp_path, monkeypatch):
    with Mitigating(tmp_path, DRY) as daemon:
        monkeypatch.setenv("RUNTIME_DIRECTORY", str(daemon.runtime))
        daemon.kill()
        with pytest.raises(HhhdError, match="found no daemon"):
            control.find_socket("mitigation")
        assert "no daemon answers" in daemon.mitigate("list", status=1).stderr
        daemon.start()
        assert (
            list(daemon.runtime.iterdir()) == [daemon.socket] == [control.find_socket("mitigation")]
        )
        with pytest.raises(InputError, match="already in use"):
            control.ControlServer(daemon.socket, "mitigation", None)
        with (
            closing(control.ControlServer(None, "mitigation", None)),
            pytest.raises(InputError, match="several"),
        ):
            control.find_socket("mitigation")
        assert daemon.stop() == 0
        assert not daemon.socket.exists()


def test_a_reload_can_turn_it_on_and_off(tmp_path):
    with Mitigating(tmp_path, None) as daemon:
        assert "mitigation" not in daemon.status()
        withdrawals = partial(daemon.events, "mitigation_withdrawn", reason="reconfigured")
        for times in 1, 2:
            assert daemon.reload(DRY)
            assert daemon.rules() == []
            daemon.mitigate("add 198.18.0.1")
            assert not daemon.reload(DRY | {"socket": str(tmp_path / "other")})
            assert daemon.reload(None)
            assert "turned off" in daemon.mitigate("list", status=1).stderr
            daemon.wait_until(lambda n=times: len(withdrawals()) == n, "its event")


def test_only_a_hook_that_asks_hears_of_actions(tmp_path):
    def hook(name, **keys):
        return {"command": ["sh", "-c", f"echo $HHHD_EVENT >> {tmp_path / name}"], "filter": keys}

    hooks = {"asks": hook("asks", mitigations=True), "other": hook("other", events="all")}
    daemon = Mitigating(tmp_path, DRY)
    Daemon.configure(daemon, {"mitigation": DRY, "outputs": {"hooks": hooks}})
    (heard := tmp_path / "asks").touch()
    with daemon:
        daemon.mitigate("add 198.18.0.1")
        daemon.stop()
        daemon.start()
        daemon.wait_until(lambda: "withdrawn\nmitigation_announced" in heard.read_text(), "both")
    other = tmp_path / "other"
    assert not other.exists() or "mitigation" not in other.read_text()
