"""Chooses the links at whose ingress hook packets are dropped.

That is the earliest hook that comes after capture, and the only one that a bridge's guests' packets
are sure to pass. Packets of other links meet the same rules before routing.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hhhd.ingest.live.links import LOOPBACK, Link
from hhhd.ingest.live.settings import ANY, AUTO
from hhhd.ingest.live.topology import edge_links

_MADE_ON_A_PARENT = ("vlan", "macvlan", "macvtap", "ipvlan")


class Devices(NamedTuple):
    hooked: tuple[tuple[int, str], ...] = ()
    """The number and the name of each link that gets a chain."""
    screened: tuple[int, ...] = ()
    """The links whose packets have all met such a chain, and must not meet a limit again."""
    warning: str = ""


NO_DEVICES = Devices()


def choose_devices(links: Sequence[Link], interfaces: Sequence[str]) -> Devices:
    """`interfaces` are those of the capture's settings."""
    is_automatic = AUTO in interfaces or ANY in interfaces
    named = edge_links(links, "in") if is_automatic else [k for k in links if k.name in interfaces]
    captured = {link.number for link in named}
    below = {link.number: list(_directly_below(link, links)) for link in links}
    # A drop below a captured link would hide the flood from capture.
    hidden = {link.number for number in captured for link in _all_below(number, below)}
    members = {link.number for link in links if link.master} - hidden
    usable = {k.number for k in links if k.hardware != LOOPBACK and _can_be_named(k.name)}
    candidates = (captured | members) & usable

    def is_screened_below(link: Link) -> bool:
        lower = below[link.number]
        # A rule does not see past a second VLAN tag.
        if not lower or link.kind == lower[0].kind == "vlan":
            return False
        return all(each.number in candidates or is_screened_below(each) for each in lower)

    screened = {link.number for link in links if is_screened_below(link)}
    hooked = [(link.number, link.name) for link in links if link.number in candidates - screened]
    bridges = [link.name for link in named if link.kind == "bridge" and link.number not in screened]
    warning = f"rules miss the guests of the bridge {', '.join(bridges)}: capture on its ports"
    return Devices(tuple(hooked), tuple(sorted(candidates | screened)), warning if bridges else "")


def _directly_below(link: Link, links: Sequence[Link]) -> Iterator[Link]:
    parent = link.parent if link.kind in _MADE_ON_A_PARENT else 0
    return (each for each in links if each.master == link.number or each.number == parent)


def _all_below(number: int, below: dict[int, list[Link]]) -> Iterator[Link]:
    for link in below[number]:
        yield link
        yield from _all_below(link.number, below)


def _can_be_named(name: str) -> bool:
    """nft has no way to escape a quote, and takes a star as a wildcard."""
    return name.isascii() and name.isprintable() and not set(name) & set('"*\\')
