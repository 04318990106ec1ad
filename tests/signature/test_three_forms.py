"""tcpdump, the kernel and a FlowSpec router take the same packets, and in the same order."""

import functools
import json
import random
import socket
import struct
import subprocess
import time
from dataclasses import replace
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import NamedTuple

import pytest

from hhhd.mitigation.bgp.routes import plan_routes
from hhhd.mitigation.nftables.ruleset import script
from hhhd.mitigation.settings import PeerSettings, parse_rate
from hhhd.prefix import Prefix
from hhhd.signature import Rule
from hhhd.signature.precedence import in_order
from tests.mitigation.peering import mitigation_of
from tests.signature.flowspec_router import FlowRoute, router_actions
from tests.support.needs import find_program, needs_programs
from tests.support.network import LINK, Network, needs_network
from tests.support.servers import wait_until

pytestmark = [needs_network, needs_programs("nft", "tcpdump")]

# Few addresses and values, so that rules overlap and packets fall on both sides of each bound.
OWN = {4: ip_network("198.18.0.0/30"), 6: ip_network("2001:db8::/126")}
REMOTE = {4: ip_network("198.18.9.0/30"), 6: ip_network("2001:db8:9::/126")}
PORTS = (0, 19, 53, 123, 255, 256, 443, 1024, 65535)
LENGTHS = (80, 120, 255, 256, 600)
ICMP_TYPES = (0, 3, 8, 11, 128, 129)
FLAG_NAMES = ("fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr")
FLAGS = (0x00, 0x02, 0x04, 0x10, 0x12, 0x18, 0x29, 0xC2, 0xFF)
ACTIONS = {
    None: "discard",
    parse_rate("100Mpps"): "rate-limit 100000000 packets",
    parse_rate("8Gbps"): "rate-limit 1000000000",
}
"""By limit. The test never exceeds a limit, so each shows that a limit ends the evaluation."""
RECEIVER_MAC = "02:00:00:00:00:02"
PEER = PeerSettings(ip_address("127.0.0.1"), 65000, max_routes=100_000)


class Packet(NamedTuple):
    dst: object
    src: object
    protocol: int
    src_port: int
    dst_port: int
    tcp_flags: int
    icmp_type: int
    fragment: str | None
    length: int

    def frame(self, number):
        """Its number is its source MAC. A later fragment's payload looks just like a header."""
        upper = struct.pack("!HH8xBB", self.src_port, self.dst_port, 0x50, self.tcp_flags)
        if self.protocol in (1, 58):
            upper = bytes([self.icmp_type]) + upper[1:]
        offset, more = (
            185 * (self.fragment in ("middle", "last")),
            self.fragment in ("first", "middle"),
        )
        addresses = self.src.packed + self.dst.packed
        if self.dst.version == 4:
            fields = 0x45, self.length, number, more << 13 | offset, 64, self.protocol
            header = struct.pack("!BxHHHBB2x", *fields) + addresses
            checksum = 0xFFFF - sum(struct.unpack("!10H", header)) % 0xFFFF
            packet = header[:10] + checksum.to_bytes(2) + header[12:] + upper
        else:
            if self.fragment:
                upper = struct.pack("!BxHI", self.protocol, offset << 3 | more, number) + upper
            fields = 0x60, self.length - 40, 44 if self.fragment else self.protocol, 64
            packet = struct.pack("!B3xHBB", *fields) + addresses + upper
        ethertype = 0x0800 if self.dst.version == 4 else 0x86DD
        link = bytes.fromhex(RECEIVER_MAC.replace(":", "")) + struct.pack(
            "!HIH", 0x0600, number, ethertype
        )
        return link + packet.ljust(self.length, b"\0")


def random_packet(chance):
    version, pick = chance.choice((4, 6)), chance.choice
    dst, src = (side[version][chance.randrange(4)] for side in (OWN, REMOTE))
    if chance.random() < 0.25:
        dst, src = src, dst
    src_port, dst_port = (min(pick(PORTS) + pick((0, 0, 1)), 65535) for _ in range(2))
    protocol = pick((6, 6, 6, 17, 17, 17, 1, 58, 47))
    fragment = pick((None, None, None, None, "atomic", "first", "middle", "last"))
    length = pick(LENGTHS) + pick((-1, 0, 0, 1))
    fields = protocol, src_port, dst_port, pick(FLAGS), pick(ICMP_TYPES), fragment, length
    return Packet(dst, src, *fields)


def random_term(chance):
    def numbers(values):
        chosen = sorted(chance.sample(values, chance.randint(1, min(7, len(values) - 1))))
        forms = chosen, [f"not {each}" for each in chosen], [f"{chosen[0]}-{chosen[-1]}"]
        return chance.choice(forms)

    def flag_test():
        flags, bits = chance.choice(FLAGS), chance.sample(range(8), chance.choice((1, 2, 3, 7)))
        return " ".join("!" * (not flags >> bit & 1) + FLAG_NAMES[bit] for bit in bits)

    tests = {
        "protocol": chance.choice(
            ("udp", "udp", "tcp", ["tcp", "udp"], "icmp", ["not tcp", "not udp"])
        ),
        "src_port": numbers(PORTS),
        "dst_port": numbers(PORTS),
        "tcp_flags": [flag_test() for _ in range(chance.randint(1, 2))],
        "icmp_type": numbers(ICMP_TYPES),
        "fragment": chance.choice((True, False, "first", "later", "not first", "not later")),
        "length": numbers(LENGTHS),
    }
    return {
        key: tests[key] for key in chance.sample(sorted(tests), chance.choice((0, 1, 1, 2, 2, 3)))
    }


def random_rule(chance, version):
    def part(side):
        whole = side[version]
        return str(chance.choice(list(whole.subnets(chance.choice((0, 0, 0, 1, 2))))))

    while True:
        sides = chance.choice(
            [{"dst": part(OWN)}] * 3 + [{"dst": part(OWN), "src": part(REMOTE)}, {"src": part(OWN)}]
        )
        spared = [part(REMOTE) for _ in range(chance.choice((0, 0, 1, 2)))]
        try:
            return Rule.from_json(sides | random_term(chance) | {"spared": spared})
        except ValueError:
            continue  # No packet could match it.


class Testbed:
    """The same packets in a capture, and on their way into a kernel."""

    __test__ = False

    def __init__(self, network, folder):
        chance = random.Random(0)
        self.packets = [random_packet(chance) for _ in range(1500)]
        self._frames = [packet.frame(number) for number, packet in enumerate(self.packets)]
        self._network, self._capture = network, folder / "packets.pcap"
        records = (struct.pack("<8xII", len(frame), len(frame)) + frame for frame in self._frames)
        header = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1)
        self._capture.write_bytes(header + b"".join(records))

    @functools.cache  # noqa: B019
    def taken_by_tcpdump(self, rule):
        command = [find_program("tcpdump"), "-r", "-", "-w", "-", rule.filter]
        data = subprocess.run(
            command, input=self._capture.read_bytes(), capture_output=True, check=True
        ).stdout
        taken, at = set(), 24
        while at < len(data):
            taken.add(int.from_bytes(data[at + 24 : at + 28]))
            at += 16 + struct.unpack_from("I", data, at + 8)[0]
        return taken

    def seen_by_kernel(self, probes, commands=()):
        """For each list of matches, the packets that meet one and that the commands let pass."""
        lines = ["flush ruleset", *commands, "add table inet probes"]
        # This hook comes after hhhd's own, and before reassembly.
        lines.append(
            "add chain inet probes c { type filter hook prerouting priority -440; policy drop; }"
        )
        for number, matches in enumerate([*probes, [""]]):
            lines.append(f"add set inet probes s{number} {{ type ether_addr; flags dynamic; }}")
            lines += (
                f"add rule inet probes c {m} add @s{number} {{ ether saddr }}" for m in matches
            )
        self._nft("-f", "-", input="\n".join([*lines, ""]))
        self._send()
        return self._sets()[:-1]

    def _send(self):
        last = self.packets[0]._replace(dst=ip_address("198.18.7.7"), src=ip_address("198.18.7.8"))
        with (
            self._network.sender.entered(),
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link,
        ):
            link.bind((LINK, 0))
            for frame in *self._frames, last.frame(len(self._frames)):
                link.send(frame)
        wait_until(lambda: len(self._frames) in self._sets()[-1], "the last packet")

    def _sets(self):
        listing = json.loads(self._nft("-j", "list", "table", "inet", "probes"))["nftables"]
        sets = (each["set"].get("elem", ()) for each in listing if "set" in each)
        return [{int(mac[6:].replace(":", ""), 16) for mac in macs} for macs in sets]

    def _nft(self, *words, **options):
        command = self._network.receiver.command(find_program("nft"), *words)
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert not done.returncode, done.stderr
        return done.stdout


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    with Network() as network:
        with network.receiver.entered():
            Path(f"/proc/sys/net/ipv6/conf/{LINK}/disable_ipv6").write_text("0")
        network.receiver.ip(f"link set {LINK} address {RECEIVER_MAC}")
        yield Testbed(network, tmp_path_factory.mktemp("packets"))


def routes_for(mitigations, max_operators):
    plan = plan_routes(mitigations, replace(PEER, max_operators=max_operators), {})
    assert not plan.left_out
    return [route.text for routes in plan.routes.values() for route in routes]


def test_each_form_of_a_rule_takes_the_same_packets(testbed):
    chance = random.Random(1)
    rules = [random_rule(chance, version) for version in (4, 6) for _ in range(60)]
    in_kernel = testbed.seen_by_kernel([rule.nftables for rule in rules])
    for rule, by_nftables in zip(rules, in_kernel, strict=True):
        taken = testbed.taken_by_tcpdump(rule)
        assert by_nftables - {len(testbed.packets)} == taken, rule
        routes = routes_for([mitigation_of(rule)], max_operators=5)
        assert max(FlowRoute(text).most_operators for text in routes) <= 5
        actions = router_actions(routes, testbed.packets)
        assert {n for n, action in enumerate(actions) if action == "discard"} == taken, rule
    assert sum(map(bool, in_kernel)) > len(rules) / 2, "most rules must take some packet"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("one_victim", [False, True])
def test_rules_that_overlap_have_the_same_precedence(testbed, one_victim, seed):
    """With one victim, the order follows from the bytes of the terms, which splitting changes."""
    chance = random.Random(seed)
    rules = [random_rule(chance, version) for version in (4, 6) for _ in range(8)]
    if one_victim:
        rules = [replace(r, dst=Prefix.parse(str(OWN[r.version])), src=None) for r in rules]
    drawn = [mitigation_of(rule, limit=chance.choice([None, *ACTIONS])) for rule in rules]
    mitigations = {each.rule: each for each in {each.id: each for each in drawn}.values()}

    expected = [None] * len(testbed.packets)
    for clause in reversed(in_order(mitigations)):
        action = "accept" if clause.spared else ACTIONS[mitigations[clause.rule].limit]
        for part in map(clause.rule.exception, clause.spared) if clause.spared else [clause.rule]:
            for number in testbed.taken_by_tcpdump(part):
                expected[number] = action

    for max_operators in 1, 5, 255:
        routes = routes_for(list(mitigations.values()), max_operators)
        assert router_actions(routes, testbed.packets) == expected, max_operators
    (passed,) = testbed.seen_by_kernel([[""]], script(list(mitigations.values()), time.time_ns()))
    dropped = {number for number, action in enumerate(expected) if action == "discard"}
    assert set(range(len(expected))) - passed == dropped
