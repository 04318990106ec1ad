"""Every alert ends, whatever happens to the process or its disk."""

import os

from hhhd.export.statefile import FILE_NAME
from tests.support.alerts import (
    DETECTOR,
    HEAVY,
    HOST,
    OTHER,
    OTHER_HEAVY,
    flood_capture,
    ids,
    open_alerts,
    wait_until_all_end,
)
from tests.support.daemon import Daemon, small_disk
from tests.support.needs import needs_root
from tests.support.outputs import Receiver

CONFIG = {"detectors": {"dst": DETECTOR}}


def test_a_clean_restart_neither_clears_nor_repeats_a_lasting_alert(tmp_path):
    capture = flood_capture(tmp_path / "flood.pcap", HOST, OTHER)
    env = {"STATE_DIRECTORY": f"{tmp_path}/state:{tmp_path}/another"}
    with Daemon(tmp_path, "--play", capture, config=CONFIG, env=env) as daemon:
        daemon.wait_until(lambda: len(daemon.events("incident_opened")) == 2, "two incidents")
        assert daemon.stop() == 0
        before = daemon.events()
        assert len(open_alerts(before)) == 4

        flood_capture(capture, HOST)
        daemon.start().wait_for_event("incident_closed", prefix=OTHER_HEAVY)
        assert daemon.events("cleared", prefix=OTHER_HEAVY, reason="not_confirmed")
        assert {alert["prefix"] for alert in open_alerts(daemon.events())} == {HEAVY}
        flood_capture(capture)
        events = wait_until_all_end(daemon)
    after = [(e["event"], e.get("reason")) for e in events[len(before) :] if e["prefix"] == HEAVY]
    assert after.index(("updated", None)) < after.index(("cleared", "below_threshold"))
    assert ids(events) == ids(before)
    assert (tmp_path / "state" / FILE_NAME).exists()


def test_alerts_end_when_their_detector_is_gone_or_counts_the_other_side(tmp_path):
    capture = flood_capture(tmp_path / "flood.pcap", HOST)
    config = {"detectors": {"gone": DETECTOR, "turned": DETECTOR}}
    with Daemon(tmp_path, "--play", capture, "--state-dir", tmp_path, config=config) as daemon:
        daemon.wait_until(lambda: len(daemon.events("incident_opened")) == 2, "two incidents")
        daemon.kill()
        daemon.configure({"detectors": {"turned": {"by": "src", "threshold": "1Mpps"}}})
        events = wait_until_all_end(daemon.start())
    assert {event["reason"] for event in events if "reason" in event} == {"reconfigured"}


def test_what_a_stuck_reader_missed_is_printed_after_kill_9(tmp_path):
    capture = flood_capture(tmp_path / "flood.pcap", HOST)
    unread, pipe = os.pipe2(os.O_NONBLOCK)
    os.write(pipe, bytes(1 << 20))
    flags = ("--play", capture, "--state-dir", tmp_path)
    heard = tmp_path / "heard"
    config = CONFIG | {"outputs": {"hooks": {"witness": {"command": ["touch", str(heard)]}}}}
    with Daemon(tmp_path, *flags, config=config, stdout=pipe) as daemon:
        daemon.wait_until(heard.exists, "the flood")
    os.close(unread)
    os.close(pipe)
    flood_capture(capture)
    with Daemon(tmp_path, *flags, config=config) as daemon:
        events = wait_until_all_end(daemon)
    assert (events[0]["event"], events[0]["prefix"]) == ("detected", HEAVY)


@needs_root
def test_a_full_disk_does_not_stop_detection(tmp_path):
    capture = flood_capture(tmp_path / "flood.pcap")
    with (
        small_disk(tmp_path) as disk,
        Daemon(tmp_path, "--play", capture, "--state-dir", disk.path, config=CONFIG) as daemon,
    ):
        disk.fill()
        flood_capture(capture, HOST)
        daemon.wait_for_event("detected", prefix=HEAVY)
        daemon.wait_until(lambda: not daemon.status()["store"]["ok"], "the failure")
        assert daemon.get("/readyz")[0] == 200
        assert daemon.stop() == 0
    assert not open_alerts(daemon.events()), "what cannot be saved is cleared"
    assert daemon.log.count("disk is full") == 1


def test_outputs_that_a_restart_adds_hear_of_a_flood_that_goes_on(tmp_path):
    capture = flood_capture(tmp_path / "flood.pcap", HOST)
    config = CONFIG | {"sampling": {"packets": 0}}
    flags = ("--play", capture, "--state-dir", tmp_path)
    with Receiver() as chat, Receiver() as web, Daemon(tmp_path, *flags, config=config) as daemon:
        opened = daemon.wait_for_event("incident_opened")
        assert daemon.stop() == 0
        hooks = {
            "chat": {"url": chat.url, "format": "slack"},
            "web": {"url": web.url, "filter": {"events": "incidents"}},
        }
        daemon.configure(config | {"outputs": {"hooks": hooks}})
        daemon.start().wait_until(lambda: chat.taken and web.taken, "the flood")
    assert f"Heavy traffic to {HEAVY}" in chat.taken[0]["text"]
    assert [(body["event"], body["id"]) for body in web.taken] == [
        ("incident_opened", opened["id"])
    ]
