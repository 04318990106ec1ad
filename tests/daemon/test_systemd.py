"""The unit, and what the daemon tells a service manager."""

import asyncio
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
import uuid

import pytest

from hhhd.daemon.notify import Notifier
from tests.support.alerts import DETECTOR, flood_capture
from tests.support.daemon import Daemon
from tests.support.needs import PROJECT, needs_programs

UNIT = PROJECT / "deploy" / "hhhd.service"
each_unit = pytest.mark.parametrize(
    "unit", sorted(UNIT.parent.glob("*.service")), ids=lambda u: u.stem
)


@pytest.fixture
def manager():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.settimeout(40)
        yield manager


def told(manager):
    return dict(line.split("=", 1) for line in manager.recv(4096).decode().split("\n"))


def next_news(manager):
    while "WATCHDOG" in (message := told(manager)):
        pass
    return message


def test_ready_watchdog_reloading_and_stopping(tmp_path, manager):
    manager.bind(str(tmp_path / "notify"))
    env = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "2000000"}
    capture = flood_capture(tmp_path / "quiet.pcap")
    config = {"detectors": {"dst": DETECTOR}}
    with Daemon(tmp_path, "--play", capture, config=config, env=env) as daemon:
        assert next_news(manager) == {"READY": "1", "STATUS": f"watching {capture} (file) with dst"}
        assert told(manager) == told(manager) == {"WATCHDOG": "1"}

        for text, failed in (config, False), ("detectors: [\n", True):
            daemon.configure(text)
            asked = time.monotonic_ns() // 1000
            daemon.process.send_signal(signal.SIGHUP)
            reloading, ready = next_news(manager), next_news(manager)
            assert reloading["RELOADING"] == ready["READY"] == "1"
            assert asked <= int(reloading["MONOTONIC_USEC"]) <= time.monotonic_ns() // 1000
            assert ("reload failed" in ready["STATUS"]) == failed

        daemon.process.terminate()
        assert next_news(manager) == {"STOPPING": "1"}
        assert daemon.process.wait() == 0


def feed(notifier, answers):
    """Run the watchdog until it has had all the answers to whether the loop is alive."""
    with pytest.raises(IndexError):
        asyncio.run(notifier.feed_watchdog(lambda: answers.pop(0)))


def test_the_watchdog_is_fed_only_while_the_loop_is_alive(manager, monkeypatch):
    name = uuid.uuid4().hex
    manager.bind(f"\0{name}")
    variables = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "4000", "WATCHDOG_PID": os.getpid()}
    for variable, value in variables.items():
        monkeypatch.setenv(variable, str(value))
    notifier = Notifier.claim()
    assert not variables.keys() & os.environ.keys(), "a hook would inherit them"

    feed(notifier, [True, False, False, True])
    notifier.ready("two\nlines")
    assert told(manager) == told(manager) == {"WATCHDOG": "1"}
    assert told(manager) == {"READY": "1", "STATUS": "two lines"}


@pytest.mark.parametrize(
    "status", ["\U0001f30a" * 5000, "a\0b", "a\udcffb"], ids=["long", "NUL", "bytes"]
)
def test_no_status_makes_systemd_ignore_ready(tmp_path, manager, status):
    manager.bind(str(tmp_path / "notify"))
    Notifier(str(tmp_path / "notify")).ready(status)
    message = manager.recv(1 << 16)
    assert len(message) < 4096
    assert re.fullmatch("READY=1\nSTATUS=[^\0\n]+", message.decode())


def test_a_watchdog_meant_for_another_process_is_left_alone(tmp_path, manager, monkeypatch):
    manager.bind(str(tmp_path / "notify"))
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    monkeypatch.setenv("WATCHDOG_USEC", "4000")
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    notifier = Notifier.claim()
    asyncio.run(asyncio.wait_for(notifier.feed_watchdog(lambda: True), 30))
    notifier.stopping()
    assert told(manager) == {"STOPPING": "1"}


def test_a_manager_that_is_absent_or_does_not_read_is_only_logged(tmp_path, manager, caplog):
    Notifier(str(tmp_path / "absent")).stopping()
    assert "cannot send STOPPING=1" in caplog.text
    manager.bind(str(tmp_path / "notify"))
    feed(Notifier(str(tmp_path / "notify"), 1e-9), [True] * 1000)
    assert "cannot send WATCHDOG=1" in caplog.text


def test_the_unit_s_reload_needs_no_credentials_and_fails_when_the_daemon_refuses(tmp_path):
    line = re.search(r"^ExecReload=(.*)", UNIT.read_text().replace("\\\n", " "), re.M)[1]
    command = shlex.split(line.replace("$$", "$"))
    (tmp_path / "credentials").mkdir()
    (tmp_path / "credentials/token").write_text("secret")
    hook = {"command": ["true"], "env": {"TOKEN": {"file": "token"}}}
    config = {"detectors": {"dst": DETECTOR}, "outputs": {"hooks": {"hook": hook}}}
    env = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "RUNTIME_DIRECTORY": str(tmp_path)}
    secrets = {"CREDENTIALS_DIRECTORY": str(tmp_path / "credentials")}
    capture = flood_capture(tmp_path / "quiet.pcap")
    with Daemon(tmp_path, "--play", capture, config=config, env=env | secrets) as daemon:
        env |= {"MAINPID": str(daemon.process.pid), "PATH": os.defpath}
        for changes, status in ({}, 0), ({"state_dir": "moved"}, 1), ({}, 0):
            daemon.configure(config | changes)
            assert subprocess.run(command, env=env, timeout=60).returncode == status


@needs_programs("systemd-analyze")
@each_unit
def test_the_unit_verifies(tmp_path, unit):
    installed = tmp_path / unit.name
    installed.write_text(unit.read_text().replace("/usr/bin/hhhd", sys.executable))
    verify = subprocess.run(
        ["systemd-analyze", "verify", "--man=no", installed], capture_output=True, text=True
    )
    assert (verify.returncode, verify.stdout + verify.stderr) == (0, "")


@each_unit
def test_the_unit_runs_no_program_that_a_minimal_system_lacks(unit):
    programs = set(re.findall(r"^Exec\w+=(\S+)", unit.read_text(), re.M))
    assert programs - {"/bin/sh"} == {"/usr/bin/hhhd"}


@needs_programs("systemd-analyze")
@each_unit
def test_the_unit_is_confined(unit):
    report = subprocess.check_output(["systemd-analyze", "security", "--offline=true", unit])
    assert float(re.search(rb"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


@pytest.mark.parametrize(
    ("script", "argument", "cause"),
    [
        ("install.sh", "absent.yaml", "is not a file"),
        ("install.sh", "private.yaml", "move its secrets out"),
        ("uninstall.sh", "--prune", "usage:"),
    ],
)
def test_the_installers_refuse_a_mistake_before_they_act(tmp_path, script, argument, cause):
    (tmp_path / "private.yaml").touch(0o600)
    command = [UNIT.with_name(script), argument]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, cause in done.stderr) == (2, True)
