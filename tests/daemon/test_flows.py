"""Flow export beside packets in one daemon."""

import re
import socket
import time

import pytest

from tests.support import flow_wire as w
from tests.support.alerts import DETECTOR, HEAVY, HOST, RECORD, TEMPLATE, export, flood_capture
from tests.support.command import hhhd
from tests.support.daemon import Daemon
from tests.support.flow_routers import port_of


def exporter(daemon):
    return daemon.wait_until(lambda: daemon.status()["exporters"], "an exporter")[0]


def test_packets_and_flows_side_by_side_and_templates_that_outlast_the_collector(tmp_path):
    capture = flood_capture(tmp_path / "flood.pcap", HOST)
    config = {"flows": {"collect": ["127.0.0.1:0"]}, "detectors": {"dst": DETECTOR}}
    with Daemon(tmp_path, "--play", capture, "--state-dir", tmp_path, config=config) as daemon:
        daemon.wait_for_event("detected", detector="dst", prefix=HEAVY)
        assert [d["name"] for d in daemon.status()["detectors"]] == ["dst", "dst-flows"]
        export(daemon, TEMPLATE.set)
        assert exporter(daemon)["templates"] == 1

        def decodes_with_no_template_sent():
            export(daemon, RECORD)
            daemon.wait_until(lambda: exporter(daemon)["datagrams"], "the datagram")
            return (exporter(daemon)["records"], exporter(daemon)["missing_templates"]) == (1, 0)

        assert daemon.reload(config | {"detectors": {"dst": DETECTOR | {"threshold": "100pps"}}})
        assert decodes_with_no_template_sent()
        daemon.kill()
        daemon.start()
        assert decodes_with_no_template_sent()
        shown = hhhd("status", "--listen", daemon.address).stdout
        assert re.search(r"^127\.0\.0\.1 +ipfix +up +1 +1 +0 +0 +1:1 ", shown, re.M)


@pytest.mark.realtime
def test_a_flood_of_short_flows_does_not_wait_for_a_minute_s_timeout(tmp_path):
    def send(dst, packets, milliseconds):
        uptime = round(time.monotonic() * 1000)
        record = w.netflow5_record("203.0.113.1", dst, packets, 1, uptime - milliseconds, uptime)
        router.sendto(w.netflow5(record, uptime=uptime), ("127.0.0.1", port))

    flags = "--collect", "127.0.0.1:0", "--by", "dst", "--threshold", "10kpps"
    with Daemon(tmp_path, *flags) as daemon, socket.socket(type=socket.SOCK_DGRAM) as router:
        port = port_of(daemon)
        for tick in range(150):  # for 15 s at most, a quarter of the wait that it must not have
            send(f"198.18.99.{tick}", 600, 60_000)
            if tick >= 15:
                send("198.18.0.1", 3000, 100)
            if daemon.events("detected"):
                break
            time.sleep(0.1)
        assert [event["prefix"] for event in daemon.events("detected")] == ["198.18.0.1/32"]
        (port,) = daemon.wait_for_event("incident_opened")["ingress"]
        assert (port["exporter"], port["interface"], port["share"]) == ("127.0.0.1", 1, 1)
        assert (exporter(daemon)["dropped"], round(exporter(daemon)["delay_seconds"])) == ({}, 60)


def test_a_collector_that_cannot_move_stays_where_it_was(tmp_path):
    config = {"flows": {"collect": ["127.0.0.1:0"]}}
    with socket.socket(type=socket.SOCK_DGRAM) as taken, Daemon(tmp_path, config=config) as daemon:
        taken.bind(("127.0.0.1", 0))
        assert not daemon.reload({"flows": {"collect": [f"127.0.0.1:{taken.getsockname()[1]}"]}})
        export(daemon, TEMPLATE.set, RECORD)
        daemon.wait_until(lambda: exporter(daemon)["records"], "the record")
        assert daemon.get("/readyz")[0] == 200

        assert daemon.reload({"play": str(flood_capture(tmp_path / "flood.pcap", HOST))})
        daemon.wait_for_event("detected", detector="dst", prefix=HEAVY)
        assert [loop["input"] for loop in daemon.status()["loops"]] == ["packets"]
