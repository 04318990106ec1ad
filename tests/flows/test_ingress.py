"""An incident from flows names the routers and interfaces by which it enters."""

import pytest

from tests.support import flow_wire as w
from tests.support.command import json_lines
from tests.support.flow_routers import at, capture

VICTIM, OTHER = "198.18.0.1", "198.18.99.1"
UDP, TCP = 17, 6


def agent(sender, *streams):
    """Each stream is a destination, a protocol, an input interface and its samples in 50 ms."""
    samples = [
        w.flow_sample(w.sampled_ip("203.0.113.1", dst, 100, protocol, (9, 9)), rate=100, input=port)
        for dst, protocol, port, count in streams
        for _ in range(count)
    ]
    return [(at(n / 20), w.sflow(*samples, sequence=n), sender) for n in range(80)]


def test_only_the_incident_s_own_prefix_and_class_are_shared_out(tmp_path):
    datagrams = agent("192.0.2.1", (VICTIM, UDP, 3, 12), (VICTIM, UDP, 4, 2), (OTHER, UDP, 5, 2))
    datagrams += agent("2001:db8::2", (VICTIM, UDP, 0, 6), (VICTIM, TCP, 7, 20))
    path = capture(tmp_path / "export.pcap", sorted(datagrams))
    flags = "--flows", "--by", "dst", "--match", "udp", "--threshold", "10kpps"
    (opened,) = [e for e in json_lines("replay", path, *flags) if e["event"] == "incident_opened"]
    assert [(port["exporter"], port["interface"], port["share"]) for port in opened["ingress"]] == [
        ("192.0.2.1", 3, pytest.approx(0.6, abs=0.05)),
        ("2001:db8::2", None, pytest.approx(0.3, abs=0.05)),
        ("192.0.2.1", 4, pytest.approx(0.1, abs=0.05)),
    ]
    assert sum(port["pps"] for port in opened["ingress"]) == pytest.approx(opened["pps"])
