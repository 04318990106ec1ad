"""The outputs of a real `hhhd run`."""

import socket

import pytest

from tests.support.command import hhhd
from tests.support.daemon import Daemon
from tests.support.outputs import Receiver, outline
from tests.support.servers import (
    Mosquitto,
    needs_mosquitto,
    wait_until,
)

DETECTORS = {"dst": {"by": "dst", "threshold": "2kpps"}}


@pytest.fixture(scope="module")
def flood(tmp_path_factory):
    """A capture whose flood never stops when it is looped."""
    path = tmp_path_factory.mktemp("capture") / "flood.pcap"
    options = "host-flood --rate 20kpps --background 1kpps --duration 2s --start 0s --stop 2s"
    hhhd("synth", *options.split(), "-o", path)
    return path


@needs_mosquitto
@pytest.mark.realtime
def test_undelivered_events_survive_kill_9_and_the_will_is_sent(tmp_path, flood):
    with Mosquitto(tmp_path) as broker, broker.subscribe() as heard, Receiver() as receiver:
        broker.kill()
        receiver.answer = lambda _: 503
        outputs = {"mqtt": {"url": broker.url}, "hooks": {"web": {"url": receiver.url}}}
        config = {"instance": "edge", "detectors": DETECTORS, "outputs": outputs}
        with Daemon(tmp_path, "--play", flood, "--state-dir", tmp_path, config=config) as daemon:
            first = daemon.wait_for_event("detected")
            daemon.kill()
            broker.start()
            receiver.answer = lambda _: 200
            daemon.configure(config | {"detectors": {"other": {"by": "dst", "threshold": "1Mpps"}}})
            daemon.start()
            assert heard.wait_for_event("detected") == first
            heard.wait_for_event("cleared", id=first["id"])
            wait_until(lambda: "cleared" in str(receiver.taken), "the webhook's clear")
            assert broker.retained()["hhhd/edge/status"] == "online"
        wait_until(lambda: broker.retained()["hhhd/edge/status"] == "offline", "the will")
    story = [line for line in outline(receiver.taken) if not line.startswith("updated")]
    assert story == [f"detected {first['prefix']}", f"cleared {first['prefix']}"]


@pytest.mark.realtime
def test_a_broker_stuck_in_its_handshake_does_not_hold_up_the_exit(tmp_path, flood):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"mqtts://127.0.0.1:{mute.getsockname()[1]}"
        with Daemon(tmp_path, "--play", flood, "--mqtt", url) as daemon, mute.accept()[0]:
            daemon.process.terminate()
            assert daemon.process.wait(3) == 0, "paho would wait for 5 s"
