"""Packet sockets, as packet(7) describes them."""

import ctypes
import os
import socket
import struct

from hhhd.ingest.live.links import Link

SOL_PACKET = 263
_ADD_MEMBERSHIP, _STATISTICS = 1, 6
_PROMISCUOUS = 1
_EVERY_PROTOCOL = 3
_libc = ctypes.CDLL(None, use_errno=True)


def packet_socket() -> socket.socket:
    """A socket that gets nothing until it is made to `listen`."""
    return socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)


def listen(tap: socket.socket, link: Link, promiscuous: bool) -> None:
    """Promiscuous mode is a reference that the socket holds, so it ends with the process."""
    if promiscuous:
        membership = struct.pack("iHH8x", link.number, _PROMISCUOUS, 0)
        tap.setsockopt(SOL_PACKET, _ADD_MEMBERSHIP, membership)
    # Python binds only by name, and `any` has a number but no name.
    address = struct.pack("HHi12x", socket.AF_PACKET, socket.htons(_EVERY_PROTOCOL), link.number)
    if _libc.bind(tap.fileno(), address, len(address)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def take_drops(tap: socket.socket) -> int:
    """How many packets found no room since the last call."""
    return int(struct.unpack("II", tap.getsockopt(SOL_PACKET, _STATISTICS, 8))[1])
