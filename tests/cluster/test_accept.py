"""`hhhd baseline accept` with sensors, a leader and a standby."""

import tempfile

import pytest

from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.cluster.servers import THRESHOLD, VICTIM, Nats, Sensor, needs_nats
from tests.support.command import hhhd, json_lines
from tests.support.daemon import Daemon

pytestmark = needs_nats

GROWTH = 4 * THRESHOLD
DETECTOR = {"by": "dst", "threshold": "500pps", "min_prefix": 16, "baseline": {"learn": "2s"}}


@pytest.mark.realtime
def test_the_leader_accepts_growth_and_its_standby_knows(tmp_path, running, flood):
    runtime = running(tempfile.TemporaryDirectory())  # Short, as a socket's path must be.
    nats = "--nats", running(Nats(tmp_path)).url
    options = {"config": {"detectors": {"dst": DETECTOR}}, "env": {"RUNTIME_DIRECTORY": runtime}}
    first, second = (Daemon(tmp_path, *nats, **options) for _ in range(2))

    def command(name, daemon):
        return "baseline", name, VICTIM, "--socket", f"{runtime}/{daemon.process.pid}.baseline"

    def shown(daemon):
        return json_lines(*command("show", daemon))[0]["detectors"][0]

    running(first).wait_for_log("info: leading")
    running(second).wait_for_log("standing by, while")
    running(Sensor(tmp_path, *nats, "--name", "edge-1", "--play", flood))
    first.wait_until(lambda: not shown(first)["learning_seconds_left"], "the learning to end")
    write_capture(tmp_path / "more.pcap", generate([Flood(Prefix.parse(VICTIM), GROWTH)], 1))
    running(Sensor(tmp_path, *nats, "--name", "edge-2", "--play", tmp_path / "more.pcap"))
    alert = first.wait_for_event("detected", prefix=VICTIM)

    assert "ask the leader" in hhhd(*command("accept", second), status=1).stderr
    (reply,) = json_lines(*command("accept", first))
    assert reply["detectors"][0]["cleared"] == [{"id": alert["id"], "prefix": VICTIM}]
    first.wait_for_event("cleared", id=alert["id"])
    assert first.stop() == 0

    second.wait_for_log("info: leading")
    watched = shown(second)["watched_seconds"]
    second.wait_until(lambda: shown(second)["watched_seconds"] > watched + 1, "more traffic")
    assert shown(second)["prefixes"][0]["threshold"] > GROWTH
    assert not second.events("detected") + second.events("updated")
