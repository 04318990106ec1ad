"""`hhhd run` on a looped capture: its outputs, its refusals and its end."""

import contextlib
import fcntl
import os
import re
import signal
import socket
import subprocess
import time

import pytest

from hhhd.httpd import MAX_CONNECTIONS
from tests.support.alerts import DETECTOR, HEAVY, HOST, flood_capture, open_alerts
from tests.support.command import HHHD, hhhd
from tests.support.daemon import Daemon
from tests.support.needs import PROJECT, needs_programs, needs_root
from tests.support.servers import free_port

CONFIG = {"detectors": {"dst": DETECTOR}}


@pytest.fixture(scope="module")
def flooded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flooded")
    capture = flood_capture(folder / "flood.pcap", HOST)
    broker = f"mqtt://user:hunter2@127.0.0.1:{free_port()}"
    config = CONFIG | {"archive": {"directory": "samples"}}
    with Daemon(folder, "--play", capture, "--mqtt", broker, config=config) as daemon:
        daemon.wait_for_event("incident_opened", prefix=HEAVY)
        yield daemon


def test_a_flood_is_in_the_events_the_metrics_and_the_api(flooded):
    (detected,) = flooded.events("detected")
    assert (detected["prefix"], detected["pps"]) == (HEAVY, pytest.approx(2000, rel=0.02))
    rate = flooded.metric("hhhd_hitter_packets_per_second", detector="dst", prefix=HEAVY)
    assert rate == pytest.approx(2000, rel=0.02)
    status = flooded.status()
    assert [hitter["id"] for hitter in status["detectors"][0]["hitters"]] == [detected["id"]]
    assert [incident["prefix"] for incident in status["incidents"]] == [HEAVY]


def test_the_alert_is_followed_by_what_the_traffic_is(flooded):
    updates = flooded.wait_until(
        lambda: [e for e in flooded.events("updated") if "profile" in e], "a profile"
    )
    assert updates[0]["profile"]["protocols"][0]["protocol"] == "udp"
    saved = f"samples/*-{updates[0]['id']}.pcap"
    flooded.wait_until(lambda: list(flooded.folder.glob(saved)), "the sample's file")


def test_an_unreachable_broker_is_not_fatal_and_its_password_is_nowhere(flooded):
    flooded.wait_until(lambda: flooded.status()["outputs"][0]["failures"], "a failed attempt")
    assert flooded.get("/healthz") == flooded.get("/readyz") == (200, "ok\n")
    replies = [flooded.get(path)[1] for path in ("/metrics", "/api/v1/status", "/api/v1/view")]
    assert "hunter2" not in flooded.log + "".join(replies)


def test_http_is_read_only_and_shrugs_off_nonsense(flooded):
    for path in "/", "/metrics", "/healthz", "/api/v1/status":
        assert flooded.get(path, "POST")[0] == 405
    with socket.create_connection(flooded.address.split(":")) as client:
        client.sendall(b"\x16\x03\x01 not HTTP\r\n\r\n")
        assert b" 400 " in client.recv(100)
    assert "Traceback" not in flooded.log


def test_idle_connections_give_way(flooded):
    with contextlib.ExitStack() as stack:
        idle = []
        for _ in range(MAX_CONNECTIONS + 20):
            idle.append(
                stack.enter_context(socket.create_connection(flooded.address.split(":"), 30))
            )
        assert flooded.get("/healthz")[0] == 200
        with contextlib.suppress(ConnectionResetError):
            assert idle[0].recv(1) == b""


def test_status_shows_prefixes_sources_and_outputs(flooded):
    shown = hhhd("status", "--listen", flooded.address)
    assert re.search(rf"^{HEAVY} +dst +2 kpps +960 kbps +2 kpps +200 pps", shown.stdout, re.M)
    assert re.search(r"flood\.pcap +file +up ", shown.stdout)
    assert re.search(r"^mqtt +mqtt +down: ", shown.stdout, re.M)


def test_status_watch_redraws_a_terminal_until_interrupted(flooded):
    screen, terminal = os.openpty()
    command = [*HHHD, "status", "--watch", "--listen", flooded.address]
    env = os.environ | {"TERM": "xterm", "COLUMNS": "200", "LINES": "50"}
    with subprocess.Popen(command, stdout=terminal, cwd=PROJECT, env=env) as watching:
        os.close(terminal)
        shown = b""
        while shown.count(b"Residual") < 2:
            shown += os.read(screen, 65536)
        watching.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):
            while chunk := os.read(screen, 65536):
                shown += chunk
    os.close(screen)
    assert watching.returncode == 0
    assert b"\x1b[?1049l" in shown, "it leaves the alternate screen"


def test_status_with_no_daemon_says_so():
    shown = hhhd("status", "--listen", f"127.0.0.1:{free_port()}", status=1)
    assert re.fullmatch(r"hhhd: error: no daemon answers at .*hhhd run.*\n", shown.stderr)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("", 2, "nothing to watch: give --interface"),
        ("--play {capture} --listen {taken}", 1, "address already in use; .* --listen"),
        ("--play {capture}.absent", 2, r"absent.*[Nn]o such file"),
        ("--play {capture} --interval 1ms", 2, "interval of 2ms or more"),
        ("--interface absent0", 2, "absent0"),
    ],
)
def test_a_refusal_is_one_line(flooded, flags, status, message):
    flags = flags.format(capture=flooded.flags[1], taken=flooded.address).split()
    refused = hhhd("run", "--listen", "127.0.0.1:0", *flags, status=status)
    assert not refused.stdout
    assert re.fullmatch(f"hhhd: error: .*{message}.*\n", refused.stderr)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        pytest.param(
            "capture: {interfaces: lo, filter: port port}",
            r"bad filter .* see pcap-filter\(7\)",
            marks=[needs_root, needs_programs("tcpdump")],
        ),
        (
            "play: a\noutputs: {mqtt: {url: mqtts://127.0.0.1, tls: {ca_file: a.yaml}}}",
            "a.yaml holds no certificate in PEM form",
        ),
    ],
    ids=["filter", "certificate"],
)
def test_so_is_that_of_a_config(tmp_path, config, message):
    (tmp_path / "a.yaml").write_text(config)
    refused = hhhd("run", "--listen", "127.0.0.1:0", "--config", tmp_path / "a.yaml", status=2)
    assert re.fullmatch(f"hhhd: error: .*{message}\n", refused.stderr)


@pytest.mark.realtime
def test_sigterm_is_quick_and_without_state_leaves_no_alert_open(tmp_path):
    capture = flood_capture(tmp_path / "flood.pcap", HOST)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        hooks = {"web": {"url": f"http://{address}/"}, "hung": {"command": ["sleep", "20"]}}
        config = CONFIG | {"outputs": {"mqtt": {"url": f"mqtt://{address}"}, "hooks": hooks}}
        with Daemon(tmp_path, "--play", capture, config=config) as daemon:
            daemon.wait_for_event("incident_opened")
            asked = time.monotonic()
            assert daemon.stop() == 0
            assert time.monotonic() - asked < 2
    assert not open_alerts(daemon.events())
    assert daemon.events("cleared", prefix=HEAVY, reason="stopped")


@pytest.mark.parametrize("reader", ["stuck", "gone"])
def test_a_reader_of_standard_output_cannot_stall_detection(tmp_path, reader):
    capture = flood_capture(tmp_path / "flood.pcap", HOST)
    unread, pipe = os.pipe()
    os.write(pipe, bytes(fcntl.fcntl(pipe, fcntl.F_GETPIPE_SZ)))
    if reader == "gone":
        os.close(unread)
    with Daemon(tmp_path, "--play", capture, config=CONFIG, stdout=pipe) as daemon:
        daemon.wait_until(lambda: daemon.status()["incidents"], "the flood")
        flood_capture(capture)
        daemon.wait_until(lambda: not daemon.status()["incidents"], "its end")
        assert bool(daemon.status()["unwritten_lines"]) == (reader == "gone")
        assert daemon.stop() == 0
    os.close(pipe)
    if reader == "stuck":
        os.close(unread)
