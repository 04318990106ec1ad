"""Addresses that nothing may act on, whatever the settings say."""

import socket
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hhhd import netlink
from hhhd.prefix import WIDTH, Prefix

RESERVED = {
    Prefix.parse(network): kind
    for kind, networks in {
        "loopback": ("127.0.0.0/8", "::1/128"),
        "link-local": ("169.254.0.0/16", "fe80::/10"),
        "multicast": ("224.0.0.0/4", "ff00::/8"),
        # DHCP and duplicate address detection use these.
        "unspecified": ("0.0.0.0/32", "::/128"),
        "broadcast": ("255.255.255.255/32",),
    }.items()
    for network in networks
}

_RTM_GETADDR = 22
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_IFADDRMSG = struct.Struct("=BB2xI")
_VERSIONS = {socket.AF_INET.value: 4, socket.AF_INET6.value: 6}


class InterfaceAddress(NamedTuple):
    interface: int
    address: Prefix
    network: Prefix
    """The addresses that it reaches without a router."""


def overlaps(prefix: Prefix, networks: Iterable[Prefix]) -> Prefix | None:
    """The first of the networks that covers the prefix or lies inside it."""
    return next(filter(prefix.overlaps, networks), None)


def reserved(prefix: Prefix) -> str | None:
    """The kind of reserved addresses that the prefix touches, such as "loopback"."""
    network = overlaps(prefix, RESERVED)
    return RESERVED[network] if network else None


def own_addresses() -> frozenset[Prefix]:
    """The addresses on this host's interfaces now. Raises OSError."""
    return frozenset(each.address for each in interface_addresses())


def interface_addresses() -> Iterator[InterfaceAddress]:
    """Asks the kernel over rtnetlink. Raises OSError."""
    for body in netlink.dump(socket.NETLINK_ROUTE, _RTM_GETADDR, bytes(_IFADDRMSG.size)):
        family, length, interface = _IFADDRMSG.unpack_from(body)
        if version := _VERSIONS.get(family):
            attributes = netlink.attributes(body[_IFADDRMSG.size :])
            # On a point-to-point link IFA_ADDRESS is the peer's.
            remote = attributes.get(_IFA_ADDRESS, b"")
            own, reached = (
                Prefix(version, int.from_bytes(packed), WIDTH[version])
                for packed in (attributes.get(_IFA_LOCAL, remote), remote)
            )
            yield InterfaceAddress(interface, own, reached.ancestor(length))
