"""Which network interfaces exist, and in what state."""

import errno
import fcntl
import select
import socket
import struct
import sys
from typing import NamedTuple

from hhhd import netlink
from hhhd.ingest.live.settings import ANY, Direction

ETHERNET, LOOPBACK = 1, 772
"""Hardware types, as in <linux/if_arp.h>."""

_GET_FLAGS, _GET_HARDWARE, _GET_INDEX = 0x8913, 0x8927, 0x8933
_UP, _RUNNING = 0x1, 0x40
_MAX_NAME = 15
_LINK_NOTICES = 1

# As rtnetlink(7) describes them.
_LINK = struct.Struct("=2xHiI4x")
_GET_LINK = 18
_NAME, _PARENT, _MASTER, _INFO, _OTHER_NAMESPACE, _KIND = 3, 5, 10, 18, 37, 1


class Link(NamedTuple):
    name: str
    number: int
    """The kernel's index for it. A link that is deleted and made again gets a new one."""
    hardware: int = ETHERNET
    enabled: bool = True
    carrier: bool = True
    kind: str = ""
    """Its type, such as `bridge` or `veth`, or none for hardware. Only `all` fills in this field
    and the later ones."""
    master: int = 0
    """The number of the bond or bridge that it belongs to."""
    leads_outside: bool = False
    """Its peer or its parent is in another network namespace."""
    direction: Direction | None = None
    """If set, this takes the place of the direction in the settings."""
    parent: int = 0
    """The number of the link that a VLAN or macvlan is made on, if it is in this namespace."""


EVERY_LINK = Link(ANY, 0)


class LinkWatch:
    """Looks interfaces up, and hears from the kernel when one of them changes."""

    def __init__(self) -> None:
        self._notices: socket.socket | None = None

    def open(self) -> None:
        if sys.platform == "linux":
            self._notices = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
            self._notices.setblocking(False)
            self._notices.bind((0, _LINK_NOTICES))
            self._unread = select.poll()
            self._unread.register(self._notices, select.POLLIN)

    def close(self) -> None:
        if self._notices:
            self._notices.close()

    def changed(self) -> bool:
        """Whether any link may have changed since the last call."""
        if self._notices is None:
            return True
        heard = False
        while self._unread.poll(0):
            # The content of a notice is never read, so it does no harm that some were lost.
            try:
                self._notices.recv(1)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
            heard = True
        return heard

    def find(self, name: str) -> Link | None:
        if name == ANY:
            return EVERY_LINK
        try:
            if self._notices is None:
                return Link(name, socket.if_nametoindex(name))
            return _describe(self._notices, name)
        except (OSError, ValueError):
            return None

    def all(self) -> list[Link]:
        if self._notices is None:
            return [Link(name, number) for number, name in socket.if_nameindex()]
        return list(
            map(_parse_link, netlink.dump(socket.NETLINK_ROUTE, _GET_LINK, bytes(_LINK.size)))
        )


def _parse_link(message: bytes) -> Link:
    hardware, number, flags = _LINK.unpack_from(message)
    attributes = netlink.attributes(message[_LINK.size :])
    leads_outside = _OTHER_NAMESPACE in attributes
    return Link(
        attributes[_NAME].rstrip(b"\0").decode(errors="surrogateescape"),
        number,
        hardware,
        enabled=bool(flags & _UP),
        carrier=bool(flags & _RUNNING),
        kind=netlink.attributes(attributes.get(_INFO, b"")).get(_KIND, b"").rstrip(b"\0").decode(),
        master=int.from_bytes(attributes.get(_MASTER, b""), sys.byteorder),
        leads_outside=leads_outside,
        parent=0 if leads_outside else int.from_bytes(attributes.get(_PARENT, b""), sys.byteorder),
    )


def _describe(any_socket: socket.socket, name: str) -> Link:
    encoded = name.encode(errors="surrogateescape")
    # The kernel would cut the name short at any of these, and answer for another interface.
    if len(encoded) > _MAX_NAME or b":" in encoded or b"\0" in encoded:
        raise ValueError(name)

    def ask(request: int, form: str) -> int:
        answer = fcntl.ioctl(any_socket, request, encoded.ljust(40, b"\0"))
        return int(struct.unpack_from(form, answer, _MAX_NAME + 1)[0])

    flags = ask(_GET_FLAGS, "H")
    return Link(
        name,
        ask(_GET_INDEX, "i"),
        ask(_GET_HARDWARE, "H"),
        enabled=bool(flags & _UP),
        carrier=bool(flags & _RUNNING),
    )
