"""Packets that the kernel's own GRO has joined count as what arrived."""

import fcntl
import socket
import struct
import subprocess
from pathlib import Path

import pytest

from hhhd.counting import Scope
from hhhd.ingest.live.links import Link
from hhhd.ingest.live.sockets import listen, packet_socket
from hhhd.match import parse
from tests.support.captures import ethernet, ip, udp
from tests.support.live import Watch
from tests.support.network import SOURCE, needs_network

pytestmark = needs_network

PACKETS, SEGMENT = 300, 1000
SET_INTERFACE, TAP_WITH_NAPI = 0x400454CA, 0x1012
VXLAN = 4789
OUTER = SOURCE[4], "198.18.0.1"


def checksum(data):
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    return (0xFFFF - total % 0xFFFF).to_bytes(2)


def ipv4(number, protocol, payload, addresses=OUTER):
    packet = bytearray(ip(*addresses, protocol, payload))
    packet[4:8] = struct.pack("!HH", number, 0x4000)
    packet[10:12] = checksum(packet[:20])
    return bytes(packet)


def tcp(number, addresses=("198.18.1.1", "198.18.1.2")):
    segment = bytearray(struct.pack("!HHIIBBH4x", 4000, 9, number * SEGMENT, 1, 0x50, 0x10, 512))
    segment += bytes(SEGMENT)
    pseudo = b"".join(map(socket.inet_aton, addresses)) + struct.pack("!HH", 6, len(segment))
    segment[16:18] = checksum(pseudo + segment)
    return ipv4(number, 6, bytes(segment), addresses)


def vxlan(number):
    datagram = bytearray(udp(VXLAN, b"\x08" + bytes(5) + b"\x01\0" + ethernet(tcp(number))))
    pseudo = b"".join(map(socket.inet_aton, OUTER)) + struct.pack("!HH", 17, len(datagram))
    datagram[6:8] = checksum(pseudo + datagram)
    return ipv4(number, 17, bytes(datagram))


WRAPPINGS = {
    "plain": tcp,
    "ipip": lambda number: ipv4(number, 4, tcp(number)),
    "gre": lambda number: ipv4(number, 47, b"\0\0\x08\0" + tcp(number)),
    "gretap": lambda number: ipv4(number, 47, b"\x20\0\x65\x58key!" + ethernet(tcp(number))),
    "vxlan": vxlan,
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_tcp_in_a_tunnel(network, method, wrapping):
    host, frames = network.receiver, [ethernet(WRAPPINGS[wrapping](n)) for n in range(PACKETS)]
    of_that_length = Scope("dst", match=parse({"length": len(frames[0]) - 14}))
    with open("/dev/net/tun", "r+b", buffering=0) as tap:
        fcntl.ioctl(tap, SET_INTERFACE, struct.pack("16sH22x", b"tap0", TAP_WITH_NAPI))
        host.ip(f"link add vx0 up type vxlan id 1 dstport {VXLAN}")
        host.ip("link set tap0 up")
        # With a timeout, GRO holds a train open from one write to the next.
        timeout = Path("/sys/class/net/tap0/gro_flush_timeout")
        subprocess.run(host.command("sh", "-c", f"echo 20000000 > {timeout}"), check=True)
        with Watch(method, "tap0", scopes=[of_that_length], direction="in") as watch:
            with packet_socket() as witness:
                listen(witness, Link("tap0", socket.if_nametoindex("tap0")), promiscuous=False)
                for frame in frames:
                    tap.write(frame)
                assert max(len(witness.recv(65536)) for _ in range(3)) > 2 * SEGMENT
            watch.until_seen(PACKETS)
            assert watch.total() == watch.health.ipv4 == PACKETS
            assert watch.health.bytes == sum(map(len, frames))
