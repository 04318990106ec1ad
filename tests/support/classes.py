"""Random terms and packets, and what libpcap says of them."""

import ctypes
import random
import struct
from typing import NamedTuple

from hhhd.counting import Scope
from hhhd.ingest.live import filters
from hhhd.match import AMPLIFIERS, CLASSES, Fields, Match, parse, protocol_in, tcpdump_filter
from tests.support.captures import ethernet, ip
from tests.support.live import placement
from tests.support.network import SOURCE

PORTS = (0, 52, 53, 54, 123, 255, 256, 443, 11211, 65535)
LENGTHS = (120, 121, 255, 256, 600, 1400)
PROTOCOLS = (6, 6, 6, 17, 17, 17, 1, 58, 47, 132)
FLAGS = (0, 0x02, 0x12, 0x10, 0x04, 0x18, 0xC2, 0xFF)
TYPES = (0, 3, 8, 128, 129, 255)
NETWORKS = {4: "198.18.0.", 6: "2001:db8::"}
EACH_HOST = placement(("198.18.0.0/24", 8), ("2001:db8::/120", 8))
"""Packet number n is the only one in cell n."""

_HOP_BY_HOP, _ROUTING, _FRAGMENT, _AUTHENTICATION, _DESTINATION = 0, 43, 44, 51, 60


class Packet(NamedTuple):
    version: int
    destination: str
    fields: Fields
    frame: bytes
    plain: bytes
    """The same without the extension headers that libpcap cannot pass."""


def packets(seed):
    rng = random.Random(seed)
    return [_packet(rng, version, host) for version in NETWORKS for host in range(256)]


def _packet(rng, version, host):
    destination = NETWORKS[version] + (str(host) if version == 4 else f"{host:x}")
    protocol, length = rng.choice(PROTOCOLS), rng.choice(LENGTHS)
    # Never both zero, which is how routers export a later fragment.
    ports = rng.sample(
        [rng.choice(rng.choice([each, [*AMPLIFIERS]])) for each in (PORTS, PORTS[1:])], 2
    )
    flags, kind = rng.choice(FLAGS), rng.choice(TYPES)
    fragment = rng.choice([0, 0, 0, 1, 2])
    offset, more = (0, fragment) if fragment < 2 else (rng.choice([1, 4096]), rng.randrange(2))
    number = protocol_in(version, protocol)
    transport = bytes([kind]) if number == 1 else struct.pack("!HH8xBB", *ports, 0x50, flags)
    has_ports = number in (6, 17) and fragment < 2
    fields = Fields(
        number,
        *(ports if has_ports else (None, None)),
        flags if has_ports and number == 6 else None,
        kind if number == 1 and fragment < 2 else None,
        fragment,
        length,
    )

    def ipv4(options):
        payload = (bytes([1] * options) + transport).ljust(length - 20, b"\x02")
        whole = bytearray(ip(SOURCE[4], destination, protocol, payload))
        whole[0] += options // 4
        whole[6:8] = (rng.randrange(2) << 14 | more << 13 | offset).to_bytes(2)
        return ethernet(bytes(whole))

    def ipv6(extensions):
        following, payload = protocol, transport
        for extension in reversed(extensions):
            if extension == _FRAGMENT:
                header = struct.pack("!BxH4x", following, offset << 3 | more)
            else:
                header = struct.pack("!BB14x", following, 2 if extension == _AUTHENTICATION else 1)
            following, payload = extension, header + payload
        return ethernet(ip(SOURCE[6], destination, following, payload.ljust(length - 40, b"\x02")))

    if version == 4:
        frame = plain = ipv4(rng.choice([0, 0, 4, 40]))
    else:
        last = [_FRAGMENT] * (fragment > 0 or rng.random() < 0.1)
        others = [_HOP_BY_HOP, _ROUTING, _DESTINATION, _AUTHENTICATION]
        frame, plain = ipv6(sorted(rng.sample(others, rng.randrange(3))) + last), ipv6(last)
    return Packet(version, destination, fields, frame, plain)


def term(rng, depth=0):
    """As it would be written in a config."""

    def numbers(values):
        items = [
            "-".join(map(str, sorted(rng.sample(values, rng.randint(1, 2)))))
            for _ in range(rng.randint(1, 3))
        ]
        return [f"not {item}" if rng.random() < 0.2 else item for item in items]

    makers = {
        "protocol": lambda: rng.choice(["tcp", "udp", "icmp", "not tcp", ["gre", "udp"], 58]),
        "src_port": lambda: numbers(PORTS),
        "dst_port": lambda: numbers(PORTS),
        "tcp_flags": lambda: rng.sample(["syn !ack", "rst", "syn ack", "not psh", "!cwr"], 2),
        "icmp_type": lambda: rng.choice(["echo-request", numbers(TYPES)]),
        "fragment": lambda: rng.choice([True, False, "first", "later", "not later", "not first"]),
        "length": lambda: numbers(LENGTHS),
        "class": lambda: rng.choice([*CLASSES]),
    }
    data = {key: makers[key]() for key in rng.sample([*makers], rng.randint(1, 2))}
    return data | {"not": term(rng, 1)} if not depth and rng.random() < 0.3 else data


def scopes(seed):
    """Every named class, no class, and as many random ones as live capture takes."""
    rng, matches = random.Random(seed), [*CLASSES.values()]
    while len(matches) < 31 and sum(len(match.terms) for match in matches) < 56:
        try:
            match = parse([term(rng) for _ in range(rng.randint(1, 2))])
        except ValueError:
            continue
        matches += [match] * (len(match.terms) <= 8)
    return [Scope("dst", match=match) for match in [None, *matches]]


def libpcap_takes(text, frames):
    pcap, program = filters._libpcap(), filters._Program()
    with filters._closing(pcap.pcap_open_dead(1, 65535)) as handle:
        failed = pcap.pcap_compile(handle, ctypes.byref(program), text.encode(), 0, 0)
        assert not failed, (text, filters._last_error(handle))
    verdicts = [
        pcap.pcap_offline_filter(
            ctypes.byref(program), struct.pack("2lII", 0, 0, len(frame), len(frame)), frame
        )
        for frame in frames
    ]
    pcap.pcap_freecode(ctypes.byref(program))
    return [int(verdict != 0) for verdict in verdicts]


def libpcap_answer(match: Match | None, sent):
    """1 or 0 for each of `packets()`."""
    return [
        verdict
        for version in NETWORKS
        for verdict in libpcap_takes(
            tcpdump_filter(match, version) if match else "",
            [packet.plain for packet in sent if packet.version == version],
        )
    ]
