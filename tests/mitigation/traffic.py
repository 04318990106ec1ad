"""Frames for a server's honest traffic and for a flood, with checksums that a kernel accepts."""

import ipaddress
import random

import dpkt

from tests.support.network import MAC_ADDRESSES

VICTIM, VICTIM6 = "198.18.0.1", "2001:db8::1"
SENDER, SENDER6 = "198.18.255.1", "2001:db8:ffff::1"


def frame(dst, src_port, dst_port, size=100, **ip_fields):
    address = ipaddress.ip_address(dst)
    udp = dpkt.udp.UDP(sport=src_port, dport=dst_port, ulen=8 + size, data=bytes(size))
    if address.version == 4:
        src = ipaddress.ip_address(SENDER).packed
        packet = dpkt.ip.IP(src=src, dst=address.packed, p=17, data=udp, **ip_fields)
        return MAC_ADDRESSES + b"\x08\x00" + bytes(packet)
    src = ipaddress.ip_address(SENDER6).packed
    packet = dpkt.ip6.IP6(src=src, dst=address.packed, nxt=17, hlim=64, plen=len(udp), data=udp)
    return MAC_ADDRESSES + b"\x86\xdd" + bytes(packet)


def honest(dst=VICTIM):
    draw = random.Random(1)
    services = [443, 443, 53, 27015]
    return [
        frame(dst, draw.randrange(1024, 65536), draw.choice(services), draw.randrange(30, 1200))
        for _ in range(500)
    ]


def ntp_reflection(dst=VICTIM, dst_port=None):
    draw = random.Random(2)
    return [frame(dst, 123, dst_port or draw.randrange(1024, 65536), 440) for _ in range(500)]
