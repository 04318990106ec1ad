"""UDP datagrams out of IP packets, with fragments put back together."""

import socket
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hhhd.counting import SECOND
from hhhd.native.records import NO_TIME

MAX_PARTIAL_DATAGRAMS = 64
MAX_FRAGMENTS = 128
REASSEMBLY_TIME = 30 * SECOND

_UDP, _FRAGMENT = 17, 44


class Datagram(NamedTuple):
    time: int
    """Unix time. A datagram without a stamp has the time of the one before, or zero."""
    sender: str
    port: int
    """The sender's port."""
    payload: bytes
    lacks: Literal["fragments", "end"] | None = None
    """Why the payload is shorter than it was sent: a fragment is missing, or it was trimmed."""


@dataclass(slots=True)
class _Partial:
    time: int
    sender: str
    pieces: dict[int, bytes] = field(default_factory=dict)
    length: int | None = None

    def start(self) -> bytes:
        """Return the bytes that have come so far, up to the first gap."""
        data = b""
        while piece := self.pieces.get(len(data)):
            data += piece
        return data


def datagrams(packets: Iterable[tuple[int, bytes, int]]) -> Iterator[Datagram]:
    """Join fragments, and yield the datagrams. The packets come from `Reader.next_udp`."""
    partials: dict[bytes, _Partial] = {}
    time = 0
    for stamp, packet, udp_offset in packets:
        time = time if stamp == NO_TIME else stamp
        if packet[0] >> 4 == 4:
            sender = socket.inet_ntoa(packet[12:16])
            packet = packet[: int.from_bytes(packet[2:4]) or None]
        else:
            sender = socket.inet_ntop(socket.AF_INET6, packet[8:24])
            packet = packet[: 40 + length] if (length := int.from_bytes(packet[4:6])) else packet
        if fragment := _fragment(packet):
            key, offset, is_last, piece = fragment
            partial = partials.setdefault(key, _Partial(time, sender))
            if len(partial.pieces) < MAX_FRAGMENTS:
                partial.pieces[offset] = piece
            if is_last:
                partial.length = offset + len(piece)
            if partial.length is not None and len(whole := partial.start()) >= partial.length:
                del partials[key]
                yield from _datagram(time, sender, whole)
        elif udp_offset:
            yield from _datagram(time, sender, packet[udp_offset:])
        while partials:
            key, oldest = next(iter(partials.items()))
            if len(partials) <= MAX_PARTIAL_DATAGRAMS and time - oldest.time <= REASSEMBLY_TIME:
                break
            yield from _datagram(time, oldest.sender, partials.pop(key).start(), "fragments")
    for partial in partials.values():
        yield from _datagram(time, partial.sender, partial.start(), "fragments")


def _fragment(packet: bytes) -> tuple[bytes, int, bool, bytes] | None:
    """Return a fragment's datagram id, its offset, whether it is the last, and its data."""
    if packet[0] >> 4 == 4:
        if not (place := int.from_bytes(packet[6:8]) & 0x3FFF):
            return None
        key, data = packet[4:6] + packet[12:20], packet[(packet[0] & 15) * 4 :]
        return key, (place & 0x1FFF) * 8, not place & 0x2000, data
    if len(packet) < 48 or packet[6] != _FRAGMENT or packet[40] != _UDP:
        return None
    place = int.from_bytes(packet[42:44])
    return packet[44:48] + packet[8:40], place & 0xFFF8, not place & 1, packet[48:]


def _datagram(
    time: int, sender: str, udp: bytes, cause: Literal["fragments", "end"] = "end"
) -> tuple[Datagram, ...]:
    if len(udp) < 8:
        return ()
    port, length = struct.unpack_from("!H2xH", udp)
    lacks = cause if len(udp) < length else None
    return (Datagram(time, sender, port, udp[8 : length or None], lacks),)
