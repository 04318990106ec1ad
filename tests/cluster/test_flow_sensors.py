"""Sensors that collect flow export, beside one that counts packets."""

import socket
import struct
import time

import pytest

from tests.cluster.servers import CONFIG, THRESHOLD, VICTIM, Nats, Sensor, needs_nats
from tests.support.daemon import Daemon

PAUSE = 0.1


def netflow5(sequence, packets, milliseconds):
    """One flow to the victim, which has just ended."""
    now, uptime = time.time_ns(), int(time.monotonic() * 1000) % 2**31 + 10_000
    header = struct.pack("!HHIIII4x", 5, 1, uptime, *divmod(now, 10**9), sequence)
    hosts = socket.inet_aton("198.18.255.1") + socket.inet_aton(VICTIM.partition("/")[0])
    amounts = packets, 100 * packets, uptime - milliseconds, uptime
    return header + hosts + struct.pack("!8x4IHH2xB9x", *amounts, 1024 + sequence, 53, 17)


def delay(detector, *sensor):
    rows = detector.status()["cluster"]["sensors"]
    return next(row["delay_seconds"] for row in rows if (row["name"], row["input"]) == sensor)


@needs_nats
def test_two_collectors_are_summed_and_packets_wait_for_neither(tmp_path, running, flood):
    nats = "--nats", running(Nats(tmp_path)).url
    detector = running(Daemon(tmp_path, *nats, config=CONFIG))
    collect = "--collect", "127.0.0.1:0"
    edges = (
        running(Sensor(tmp_path, *nats, "--name", "both", *collect, "--play", flood)),
        running(Sensor(tmp_path, *nats, "--name", "slow", *collect, config="flows: {delay: 4s}")),
    )
    ports = []
    for edge in edges:
        edge.wait_for_log("counting flows for")
        (name,) = (s["name"] for s in edge.status()["sources"] if s["method"] != "file")
        ports.append(int(name.rpartition(":")[2]))

    router, sent = running(socket.socket(type=socket.SOCK_DGRAM)), time.monotonic()
    for sequence in range(400):
        time.sleep(PAUSE)
        lasted, sent = time.monotonic() - sent, time.monotonic()
        for port in ports:
            record = netflow5(sequence, round(0.8 * THRESHOLD * lasted), round(1000 * lasted))
            router.sendto(record, ("127.0.0.1", port))
        if detector.events("incident_opened"):
            break

    (event,) = detector.events("detected")
    assert (event["detector"], event["prefix"], event["estimated"]) == ("dst-flows", VICTIM, True)
    assert THRESHOLD < event["pps"] < 1.2 * 1.6 * THRESHOLD
    (incident,) = detector.events("incident_opened")
    assert incident["sensors"]["slow"]["share"] == pytest.approx(0.5, abs=0.2)
    assert delay(detector, "slow", "flows") > 3
    detector.wait_until(lambda: delay(detector, "both", "packets") < 3, "prompt packet counts")
    assert detector.metric("hhhd_packets_total", source=f"slow/127.0.0.1:{ports[1]}")
