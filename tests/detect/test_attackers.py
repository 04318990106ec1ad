"""The search by source inside a flood, on records that are counted as every source counts them."""

import random
from datetime import datetime

import dpkt
import numpy as np
import pytest

from hhhd.counting import SECOND, Interval, SampledPacket, Scope
from hhhd.detect.attackers.finder import AttackerFinder, Victim
from hhhd.detect.settings import DEFAULT_INTERVAL, DetectorSettings
from hhhd.native.records import RECORD, Batch
from hhhd.native.tally import Tally
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.attackers import rule_against
from hhhd.signature.table import tabulate
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.support import flow_routers
from tests.support.command import json_lines
from tests.support.flow_wire import flow_sample, raw_header, sflow
from tests.support.network import udp_frame

SETTINGS = DetectorSettings("dst", "dst")
SERVER, NEIGHBOUR, SERVER6 = map(Prefix.parse, ["198.18.0.1", "198.18.0.2", "2001:db8::1"])


class Link:
    """Traffic is given as packets in each interval, by (source network, destination)."""

    def __init__(self, traffic, *victims):
        self.traffic, self.now, self.found, self.sent = traffic, 0, [], []
        self.victims = [Victim(str(each), each, 1.0, 0, SETTINGS) for each in victims]
        self.finder = AttackerFinder(lambda: self.victims)
        self._tally, self._random = Tally(Scope("dst")), np.random.default_rng(1)

    def run(self, seconds):
        for _ in range(seconds * SECOND // DEFAULT_INTERVAL):
            self._tally.focus(self.finder.focus)
            for (network, destination), mean in self.traffic.items():
                records = self._records(Prefix.parse(network), destination, mean)
                self._tally.add(Batch(records))
                self.sent.append((self.now, network, destination, len(records)))
            interval = Interval(self.now, self.now + DEFAULT_INTERVAL, (self._tally.take(),))
            self.now = interval.end
            if found := self.finder.observe(interval):
                self.found.append(found)

    def _records(self, network, destination, mean):
        records, size = np.zeros(self._random.poisson(mean), RECORD), WIDTH[network.version] // 8
        first, host_bits = (
            np.frombuffer(each.to_bytes(size), np.uint8)
            for each in (network.network, (1 << network.host_bits) - 1)
        )
        noise = self._random.integers(0, 256, (len(records), size), np.uint8)
        records["src"][:, :size] = first | noise & host_bits
        records["dst"][:, :size] = list(destination.network.to_bytes(size))
        records["version"], records["packets"], records["bytes"] = network.version, 1, 100
        return records


def names(found):
    return [str(attacker.prefix) for attacker in found.attackers]


@pytest.mark.parametrize(
    ("victim", "botnet", "clients"),
    [
        (SERVER, ["203.0.113.0/24", "100.64.8.0/22", "192.0.2.7/32"], "0.0.0.0/0"),
        (SERVER6, ["2001:db8:a::/48", "2001:db8:b000::/40", "3fff::7/128"], "2000::/3"),
    ],
)
def test_a_botnet_in_a_few_networks_is_named_with_exact_counts(victim, botnet, clients):
    traffic = {
        (network, victim): mean for network, mean in zip(botnet, (250, 150, 60), strict=True)
    }
    link = Link(traffic | {(clients, victim): 40, ("198.51.100.0/24", NEIGHBOUR): 500}, victim)
    link.run(6)
    [found] = link.found
    assert names(found) == botnet
    for attacker in found.attackers:
        start, end, packets, size = attacker.window
        sent = sum(
            count
            for time, network, _, count in link.sent
            if network == str(attacker.prefix) and start <= time < end
        )
        assert (packets, size, attacker.estimated) == (sent, 100 * sent, False)
    assert found.attackers[0].share == pytest.approx(0.5, abs=0.03)
    assert link.finder.focus is None


def test_forged_sources_name_nobody():
    link = Link({("0.0.0.0/0", SERVER): 500}, SERVER)
    link.run(4)
    assert [found.attackers for found in link.found] == [()]


def test_two_floods_take_turns_and_are_searched_again():
    traffic = {("203.0.113.9/32", SERVER): 100, ("192.0.2.9/32", NEIGHBOUR): 100}
    link = Link(traffic, SERVER, NEIGHBOUR)
    link.run(8)
    link.traffic = {("203.0.113.77/32", SERVER): 100}
    link.victims.pop()
    link.run(8)
    assert list(map(names, link.found)) == [
        ["203.0.113.9/32"],
        ["192.0.2.9/32"],
        ["203.0.113.77/32"],
    ]


def test_the_search_ends_with_its_incident():
    link = Link({("203.0.113.0/24", SERVER): 100}, SERVER)
    link.run(1)
    assert link.finder.focus
    link.victims.clear()
    link.run(1)
    assert (link.finder.focus, link.found) == (None, [])


def test_a_rule_names_the_source_and_what_it_sends():
    frames = [udp_frame("198.18.0.1", f"203.0.113.{host}") for host in range(20)]
    flood = tabulate(SampledPacket("", 0, 60, frame[14:]) for frame in frames)
    rule = rule_against(Prefix.parse("203.0.113.0/24"), SERVER, flood)
    assert str(rule) == "dst 198.18.0.1/32 src 203.0.113.0/24 udp to port 9"
    assert rule_against(Prefix.parse("203.0.113.0/24"), SERVER, flood[:0]) is None


def test_a_rehearsal_names_the_botnet_with_the_counts_in_the_capture(tmp_path):
    botnet, capture, config = Prefix.parse("203.0.113.0/24"), tmp_path / "a.pcap", tmp_path / "c"
    flood = Flood(SERVER, 10_000, start=1, src=botnet, vector="udp")
    write_capture(capture, generate([Flood(SERVER, 200, senders=50, vector="https"), flood], 7))
    config.write_text("mitigation: {networks: [198.18.0.0/16], nftables: true}")
    flags = "--config", config, "--by", "dst", "--threshold", "2kpps", "--dry-run"
    events = json_lines("replay", capture, *flags)
    [attacker] = next(event["attackers"] for event in events if "attackers" in event)
    assert (attacker["prefix"], attacker["rule"]["src"]) == (str(botnet), str(botnet))

    window = attacker["window"]
    start, end = (datetime.fromisoformat(window[edge]).timestamp() for edge in ("start", "end"))
    with capture.open("rb") as file:
        frames = [frame for time, frame in dpkt.pcap.Reader(file) if start <= time < end]
    assert window["packets"] == sum(frame[26:29] == bytes([203, 0, 113]) for frame in frames)


def test_a_botnet_is_named_from_sflow(tmp_path):
    def datagram(number):
        frames = (udp_frame("198.18.0.1", f"203.0.113.{chance.randrange(256)}") for _ in range(10))
        samples = (flow_sample(raw_header(frame), rate=100) for frame in frames)
        return flow_routers.at(number / 100), sflow(*samples, sequence=number)

    chance, export, config = random.Random(0), tmp_path / "a.pcap", tmp_path / "c"
    flow_routers.capture(export, map(datagram, range(1200)))
    config.write_text("mitigation: {networks: [198.18.0.0/16], nftables: true}")
    flags = "--config", config, "--by", "dst", "--threshold", "20kpps", "--dry-run", "--flows"
    events = json_lines("replay", export, *flags)
    [attacker] = next(event["attackers"] for event in events if "attackers" in event)
    assert (attacker["prefix"], attacker["estimated"]) == ("203.0.113.0/24", True)
    assert attacker["pps"] == pytest.approx(100_000, rel=0.05)
