"""What was learned outlasts restarts and reloads, and `hhhd baseline` reaches it."""

import json
import sqlite3
import tempfile
from contextlib import closing

import pytest
import yaml

from tests.support.alerts import HEAVY, HOST, OTHER_HEAVY, flood_capture, write_pcap
from tests.support.command import hhhd, json_lines
from tests.support.daemon import Daemon
from tests.support.network import udp_frame

USUAL_PPS = 1000
DETECTOR = {"by": "dst", "threshold": "200pps", "baseline": {"learn": "20s"}}


def config_with(**keys):
    return {"detectors": {"dst": DETECTOR | keys}}


@pytest.fixture
def env(monkeypatch):
    with tempfile.TemporaryDirectory() as runtime:  # Short, as a socket's path must be.
        monkeypatch.setenv("RUNTIME_DIRECTORY", runtime)
        yield


@pytest.fixture
def stopped(tmp_path):
    """The flags of a daemon's config and of its state, primed with a busy host."""
    (tmp_path / "hhhd.yaml").write_text(yaml.safe_dump(config_with()))
    frame = udp_frame(HOST)
    write_pcap(tmp_path / "usual.pcap", ((at, frame) for at in range(0, 30 * 10**6, 1000)))
    flags = ["--config", tmp_path / "hhhd.yaml", "--state-dir", tmp_path / "state"]
    assert (
        "dst has watched for" in hhhd("baseline", "prime", tmp_path / "usual.pcap", *flags).stdout
    )
    return flags


def shown(*arguments):
    return json_lines("baseline", "show", *arguments)[0]["detectors"][0]


def knows_the_host(*flags):
    host = shown(HOST, *flags)["prefixes"][0]
    return host["learned"] and host["normal"] == pytest.approx(USUAL_PPS, rel=0.3)


def test_a_primed_daemon_is_quiet_and_remembers_until_told_to_forget(tmp_path, stopped, env):
    capture = flood_capture(tmp_path / "now.pcap", HOST, pps=USUAL_PPS)
    with Daemon(tmp_path, "--play", capture, *stopped[2:], config=config_with()) as daemon:
        assert knows_the_host()
        primed = shown()["watched_seconds"]
        assert "another hhhd" in hhhd("baseline", "prime", capture, *stopped, status=1).stderr
        daemon.wait_until(lambda: shown()["watched_seconds"] > primed, "more learning")

        assert daemon.reload(config_with(threshold="300pps"))
        assert shown()["watched_seconds"] > primed
        assert daemon.reload(config_with(match="udp"))
        assert shown()["watched_seconds"] < primed, "another class has another past"
        assert daemon.reload(config_with())
        assert daemon.stop() == 0
        assert shown(*stopped)["watched_seconds"] > primed

        daemon.start()
        assert knows_the_host()
        assert not [event for event in daemon.events("detected") if not event.get("learning")]
        assert "dst forgot" in hhhd("baseline", "forget", "0.0.0.0/0").stdout
        daemon.wait_for_event("detected", prefix=HEAVY)
        daemon.kill()
    assert not knows_the_host(*stopped)


def test_accepted_growth_ends_its_alert_for_good(tmp_path, stopped, env):
    grown = 5 * USUAL_PPS
    capture = flood_capture(tmp_path / "now.pcap", HOST, pps=grown)
    config = {"detectors": {"dst": DETECTOR, "fixed": {"by": "dst", "threshold": "200pps"}}}
    with Daemon(tmp_path, "--play", capture, *stopped[2:], config=config) as daemon:
        alert = daemon.wait_for_event("detected", detector="dst", prefix=HEAVY)
        daemon.wait_for_event("detected", detector="fixed", prefix=HEAVY)
        said = hhhd("baseline", "accept", HOST).stdout
        assert f"The alert on {HEAVY} has ended." in said
        assert f"fixed still alerts on {HEAVY}, since this detector has no baseline" in said
        daemon.wait_for_event("cleared", id=alert["id"])
        daemon.wait_for_event("incident_closed", detector="dst")
        daemon.kill()

        daemon.start()
        watched = shown()["watched_seconds"]
        daemon.wait_until(lambda: shown()["watched_seconds"] > watched + 1, "more traffic")
        assert shown(HOST)["prefixes"][0]["threshold"] > grown
        assert daemon.events("detected", detector="dst") == [alert]


def test_a_stopped_daemon_s_baseline_is_shown_primed_further_and_forgotten(tmp_path, stopped):
    assert knows_the_host(*stopped)
    assert "the floor" in hhhd("baseline", "show", OTHER_HEAVY, *stopped).stdout
    hhhd("baseline", "prime", tmp_path / "usual.pcap", *stopped)
    assert shown(*stopped)["watched_seconds"] == pytest.approx(60, abs=4)
    assert "forgot 0 prefixes" in hhhd("baseline", "forget", OTHER_HEAVY, *stopped).stdout
    assert knows_the_host(*stopped)
    hhhd("baseline", "forget", "0.0.0.0/0", *stopped)
    assert not knows_the_host(*stopped)


def test_a_damaged_baseline_is_learned_anew(tmp_path, stopped):
    with closing(sqlite3.connect(tmp_path / "state/state.sqlite3")) as state, state:
        state.execute("UPDATE records SET value = substr(value, 1, 47)")
    done = hhhd("baseline", "show", "--json", *stopped)
    assert "learned anew" in done.stderr
    assert json.loads(done.stdout)["detectors"][0]["watched_seconds"] == 0


def test_mistakes_are_named(tmp_path, stopped, env):
    for arguments, status, cause in [
        (["show"], 1, "found no daemon"),
        (["accept", HOST], 1, "found no daemon"),
        (["show", "--detector=dts", *stopped], 2, "these do: dst"),
        (["show", "--state-dir", tmp_path / "absent"], 2, "is not a directory"),
        (["forget", "198.18.0.1/24", *stopped], 2, "198.18.0.0/24"),
        (["prime", tmp_path / "usual.pcap"], 2, "--state-dir"),
        (["prime", tmp_path / "absent.pcap", *stopped], 2, "absent.pcap"),
    ]:
        assert cause in hhhd("baseline", *arguments, status=status).stderr
    assert knows_the_host(*stopped)
