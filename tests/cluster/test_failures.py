"""In the middle of a flood, nothing that fails loses an alert or raises one twice."""

import itertools
import shutil
import signal
import time

import pytest

from tests.cluster.servers import (
    CONFIG,
    VICTIM,
    Nats,
    Relay,
    Sensor,
    nats_flags,
    needs_nats,
    role,
    sensors,
    three_nodes,
    wait_for_sensors,
)
from tests.support.daemon import Daemon
from tests.support.servers import wait_until

pytestmark = needs_nats

NAMES = "edge-1", "edge-2", "edge-3"


@pytest.fixture
def start(tmp_path, running, flood):
    """Gives three sensors, each told of one server, and a detector for each list of servers.

    The first of those has alerted.
    """

    def start(servers, *detectors_servers):
        edges = [
            running(Sensor(tmp_path, *nats_flags(server), "--name", name, "--play", flood))
            for name, server in zip(NAMES, itertools.cycle(servers))
        ]
        detectors = []
        for number, its_servers in enumerate(detectors_servers or [servers]):
            config = CONFIG | {"instance": f"detector-{number}"}
            detectors.append(running(Daemon(tmp_path, *nats_flags(*its_servers), config=config)))
            if number:
                detectors[-1].wait_for_log("standing by, while")
            detectors[0].wait_for_event("incident_opened")
        wait_for_sensors(detectors[0], *NAMES)
        return edges, *detectors

    return start


def check_one_alert(*detectors):
    """It is open still, under its first id, as is its incident."""
    last = detectors[-1]
    status = last.wait_until(lambda: (status := last.status())["incidents"] and status, "an alert")
    events = [event for detector in detectors for event in detector.events()]
    changes = sorted(e["event"] for e in events if not e["event"].endswith("updated"))
    assert changes == ["detected", "incident_opened"], [detector.log for detector in detectors]
    assert len({event["id"] for event in events}) == 2
    (hitter,), (incident,) = status["detectors"][0]["hitters"], status["incidents"]
    assert hitter["prefix"] == VICTIM
    assert {hitter["id"], incident["id"]} == {event["id"] for event in events}


def wait_for_sums(detector, name):
    """For twice the hold."""
    before = sensors(detector)[name]["intervals"]
    detector.wait_until(lambda: sensors(detector)[name]["intervals"] > before + 80, "more sums")


def test_a_sensor_killed_and_another_stalled_and_then_a_node_killed(tmp_path, running, start):
    nodes = running(three_nodes(tmp_path))
    (killed, stalled, _), detector = start(nodes)
    killed.kill()
    stalled.process.send_signal(signal.SIGSTOP)
    resumes = time.monotonic() + 5
    wait_for_sensors(detector, "edge-3")
    wait_for_sums(detector, "edge-3")
    time.sleep(max(resumes - time.monotonic(), 0))
    stalled.process.send_signal(signal.SIGCONT)
    killed.start()
    wait_for_sensors(detector, *NAMES)
    check_one_alert(detector)

    stream = nodes[0].stream()
    assert stream["config"]["num_replicas"] == 3
    (first,) = (node for node in nodes if node.name == stream["cluster"]["leader"])
    first.kill()
    survivor = next(node for node in nodes if node is not first)
    written = survivor.stream()["state"]["last_seq"]
    wait_until(lambda: survivor.stream()["state"]["last_seq"] > written + 1, "the lease", pause=0.2)
    wait_for_sensors(detector, *NAMES)
    wait_for_sums(detector, "edge-1")
    check_one_alert(detector)


@pytest.mark.realtime
def test_a_standby_takes_over_from_a_leader_that_is_killed(tmp_path, running, start):
    nodes = running(three_nodes(tmp_path))
    _, leader, standby = start(nodes, nodes, nodes)
    assert (role(leader), role(standby), standby.events()) == ("leader", "standby", [])
    standby.wait_until(lambda: standby.status()["cluster"]["leader"] == "detector-0", "the leader")
    standby.wait_until(lambda: standby.get("/readyz")[0] == 200, "readiness")
    leader.kill()
    killed_at = time.monotonic()
    standby.wait_for_event("updated", prefix=VICTIM)
    assert time.monotonic() - killed_at < 10
    check_one_alert(leader, standby)


def test_a_leader_that_is_cut_off_stops_first_and_comes_back_as_the_standby(
    tmp_path, running, start
):
    nodes = running(three_nodes(tmp_path, advertise=False))
    link = running(Relay(nodes[0].port))
    _, leader, standby = start(nodes, [link], nodes)
    link.cut = True
    standby.wait_for_log("info: leading")
    assert role(leader) == "standby"
    said = leader.events()
    standby.wait_for_event("updated", prefix=VICTIM)
    link.cut = False
    leader.wait_for_log("standing by, while detector-1 leads")
    assert (leader.events(), leader.status()["detectors"]) == (said, [])
    check_one_alert(leader, standby)

    assert standby.stop() == 0
    leader.wait_until(lambda: len(leader.events()) > len(said), "its second term")
    check_one_alert(standby, leader)


def test_no_alert_clears_while_nats_is_away_even_if_it_loses_its_disk(tmp_path, running, start):
    server = running(Nats(tmp_path))
    edges, detector = start([server])
    server.kill()
    detector.wait_for_log("no longer leading")
    assert (detector.get("/healthz")[0], detector.get("/readyz")[0]) == (200, 503)
    edges[0].wait_until(lambda: edges[0].get("/readyz")[0] == 503, "the sensor to notice")
    assert not any(row["up"] for row in sensors(detector).values())
    assert detector.metric("hhhd_hitter_packets_per_second", prefix=VICTIM)
    shutil.rmtree(server.store)
    server.start()
    detector.wait_for_log("info: leading", times=2)
    wait_for_sensors(detector, *NAMES)
    wait_for_sums(detector, "edge-1")
    check_one_alert(detector)
