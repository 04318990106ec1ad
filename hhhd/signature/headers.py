"""The few fields of a sampled packet that profiles and signatures are made from.

dpkt takes five times as long, and finds no ports in a cut TCP header. Tests hold this to it.
"""

from collections.abc import Iterable
from struct import Struct
from typing import NamedTuple

from hhhd.counting import SampledPacket
from hhhd.match.terms import FIRST_FRAGMENT, ICMP, ICMPV6, LATER_FRAGMENT, TCP, UDP, UNFRAGMENTED

ABSENT = -1

_IPV4 = Struct("!BxH2xHxB2x4s4s")
_IPV6 = Struct("!4xHBx16s16s")
_PORTS = Struct("!HH")
_IPV4_BYTES, _IPV6_BYTES, _PORTS_BYTES = _IPV4.size, _IPV6.size, _PORTS.size
_HAVE_PORTS = frozenset({TCP, UDP, 33, 132, 136})
_TCP_FLAGS_AT = 13
_FRAGMENT, _AUTHENTICATION = 44, 51
_EXTENSIONS = frozenset({0, 43, _FRAGMENT, _AUTHENTICATION, 60})
_ETHERNET_HEADER = 14


class Header(NamedTuple):
    """A field that the packet lacks, or that was cut off, is ABSENT."""

    version: int
    src: bytes
    dst: bytes
    protocol: int
    src_port: int
    dst_port: int
    tcp_flags: int
    icmp_type: int
    fragment: int
    length: int
    """Of the IP packet. A flow record has none, since it tells only the mean."""
    wire_length: int
    time: int
    weight: float


def decode_all(packets: Iterable[SampledPacket]) -> list[Header]:
    return list(filter(None, map(decode, packets)))


def decode(packet: SampledPacket) -> Header | None:
    """None if the packet does not begin with a whole IP header."""
    _, time, wire_length, data, weight, synthetic = packet
    size = len(data)
    version = data[0] >> 4 if size else 0
    if version == 4 and size >= _IPV4_BYTES:
        first, length, cut, protocol, src, dst = _IPV4.unpack_from(data)
        fragment = _fragment_kind(cut & 0x1FFF, cut & 0x2000) if cut & 0x3FFF else UNFRAGMENTED
        start = 4 * (first & 0xF)
    elif version == 6 and size >= _IPV6_BYTES:
        length, protocol, src, dst = _IPV6.unpack_from(data)
        length = min(length + _IPV6_BYTES, 0xFFFF)
        protocol, fragment, start = _skip_extensions(data, protocol)
    else:
        return None

    src_port = dst_port = flags = icmp_type = ABSENT
    if fragment != LATER_FRAGMENT and start >= _IPV4_BYTES:
        if protocol in _HAVE_PORTS and size >= start + _PORTS_BYTES:
            src_port, dst_port = _PORTS.unpack_from(data, start)
            if protocol == TCP and size > start + _TCP_FLAGS_AT:
                flags = data[start + _TCP_FLAGS_AT]
        elif protocol == (ICMP if version == 4 else ICMPV6) and size > start:
            icmp_type = data[start]
    if synthetic:
        length = ABSENT
    elif weight > 1 and length > wire_length:  # An offload joined several packets.
        length = wire_length - _ETHERNET_HEADER
    return tuple.__new__(  # A third faster than the constructor.
        Header,
        (version, src, dst, protocol, src_port, dst_port, flags, icmp_type, fragment, length,
         wire_length, time, weight),
    )  # fmt: skip


def _fragment_kind(offset: int, more: int) -> int:
    return LATER_FRAGMENT if offset else FIRST_FRAGMENT if more else UNFRAGMENTED


def _skip_extensions(data: bytes, protocol: int) -> tuple[int, int, int]:
    """An IPv6 packet's upper protocol, its kind of fragment, and where that protocol starts."""
    fragment, start = UNFRAGMENTED, _IPV6_BYTES
    while protocol in _EXTENSIONS and fragment != LATER_FRAGMENT and len(data) >= start + 8:
        extension, protocol = protocol, data[start]
        if extension == _FRAGMENT:
            fragmentation = data[start + 2] << 8 | data[start + 3]
            fragment = _fragment_kind(fragmentation >> 3, fragmentation & 1)
            start += 8
        elif extension == _AUTHENTICATION:
            start += 4 * (data[start + 1] + 2)
        else:
            start += 8 * (data[start + 1] + 1)
    return protocol, fragment, start
