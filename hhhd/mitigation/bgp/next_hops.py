"""The next hop of a blackhole, which a router ignores without a word if it cannot use it."""

from collections.abc import Collection
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from hhhd.export.offlimits import InterfaceAddress, reserved
from hhhd.mitigation.settings import PeerSettings
from hhhd.prefix import Prefix

_ADDRESS_TYPES = {4: IPv4Address, 6: IPv6Address}
_DISCARD = {4: "192.0.2.1", 6: "100::1"}
"""Operators commonly route these to a discard interface (RFC 5635, RFC 6666)."""
NEXT_HOP_KEYS = {4: "next_hop", 6: "next_hop6"}


class NextHop(NamedTuple):
    address: str
    warning: str = ""
    """Why the peer may be unable to use it, as a phrase for people."""


def blackhole_next_hop(
    version: int, local_as: int, peer: PeerSettings, own: Collection[InterfaceAddress]
) -> NextHop:
    """This host is the next hop only where it must be.

    A directly connected eBGP peer takes no next hop beyond the link (RFC 4271, section 6.3).
    Any other peer gets a discard address, so that it never sends the flood here.
    """
    key = NEXT_HOP_KEYS[version]
    if configured := getattr(peer, key):
        return NextHop(str(configured))
    link = _link_to(peer, own) if peer.asn != local_as else []
    if not link:
        return NextHop(_DISCARD[version])
    for address in link:
        if address.version == version and not (version == 6 and reserved(address)):
            return NextHop(str(_ADDRESS_TYPES[version](address.network)))
    problem = f"this host has no IPv{version} address on the peer's link"
    return NextHop(_DISCARD[version], f"{problem}, so it may ignore blackholes: set {key}")


def _link_to(peer: PeerSettings, own: Collection[InterfaceAddress]) -> list[Prefix]:
    """This host's addresses on a link that it shares with the peer, the session's own first."""
    remote = Prefix.parse(str(peer.address))
    local = peer.local_address and Prefix.parse(str(peer.local_address))
    if peer.address.is_loopback or any(each.address == remote for each in own):
        return []
    for session in own:
        if session.network.covers(remote) and local in (None, session.address):
            others = [each.address for each in own if each.interface == session.interface]
            return [session.address, *others]
    return []
