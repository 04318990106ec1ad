"""Which groups of prefixes are one thing."""

from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

from hhhd.detect.incidents.cover import SUBNET, area, mostly_fills, shared_length, size
from hhhd.detect.incidents.group import AlertGroup
from hhhd.prefix import Prefix

_NARROW = {4: 20, 6: 48}
"""Within a prefix this long, rising together is no coincidence. Within a wider one, it may be."""
_ALIKE = 8
"""The factor within which the parts of an even flood agree in their rate for each address."""
_SAME_TRAFFIC = 2
"""When a member gives way to one of its halves, that half is at most twice as dense."""
_SLIGHTEST_SURROUND = 1 / 16
"""A prefix with less of the traffic than this is no reason to widen a cover."""
_PROOFS_APART = 2
"""A slow proof dates a rise only to within this many times its own length."""
_CLUSTER, _WIDE_PART = 3, 1 / 8
"""Three scattered parts of a subnet, or two that are an eighth of it each, are no coincidence."""


def is_narrow(prefix: Prefix) -> bool:
    return prefix.length >= _NARROW[prefix.version]


def are_alike(one: AlertGroup, other: AlertGroup, factor: float = _ALIKE) -> bool:
    low, high = sorted((one.peak_density, other.peak_density))
    return high <= factor * low


def have_risen_together(one: AlertGroup, other: AlertGroup, together: int) -> bool:
    """In a subnet, allow for proofs so slow that they date a rise only roughly."""
    apart = abs(one.rose - other.rose)
    return apart <= together or (
        apart <= _PROOFS_APART * max(one.proof_time, other.proof_time)
        and shared_length(one.cover, other.cover) >= SUBNET[one.cover.version]
    )


def cluster_partners(
    group: AlertGroup, others: Iterable[AlertGroup], together: int
) -> list[AlertGroup]:
    """The groups of its subnet that rose with it, if they are too many or too wide for chance."""
    length = SUBNET[group.cover.version]
    if group.cover.length < length:
        return []
    subnet = group.cover.ancestor(length)
    partners = [
        other
        for other in others
        if other is not group
        and subnet.covers(other.cover)
        and other.members
        and have_risen_together(group, other, together)
    ]
    parts = [group, *partners]
    is_many = len(parts) >= _CLUSTER or any(part.is_cluster for part in parts)
    is_wide = all(part.area >= _WIDE_PART * size(subnet) for part in parts)
    return partners if is_many or is_wide else []


def merge_partners(
    group: AlertGroup, others: Iterable[AlertGroup], together: int
) -> list[AlertGroup]:
    """The groups that `group` should become one with now. Ask again after that."""
    cover = group.cover
    neighbours = []
    for other in others:
        if other is group or other.cover.version != cover.version:
            continue
        length = shared_length(cover, other.cover)
        if length in (cover.length, other.cover.length):
            outer, inner = (other, group) if length == other.cover.length else (group, other)
            if _nests(outer, inner, have_risen_together(group, other, together)):
                return [other]
        elif have_risen_together(group, other, together) and (
            length >= _NARROW[cover.version] or are_alike(group, other)
        ):
            neighbours.append((length, other))
    return _widest_filling(group, neighbours)


def _nests(outer: AlertGroup, inner: AlertGroup, rose_together: bool) -> bool:
    if outer.cover == inner.cover:
        return True
    if not rose_together:
        return inner.announced is None and inner.density <= _SAME_TRAFFIC * outer.usual_density
    if outer.rate < _SLIGHTEST_SURROUND * inner.peak_density * inner.area:
        return False
    return is_narrow(outer.cover) or inner.peak_density <= _ALIKE * outer.density


def _widest_filling(
    group: AlertGroup, neighbours: list[tuple[int, AlertGroup]]
) -> list[AlertGroup]:
    """The neighbours with which `group` mostly fills the widest cover."""
    best: list[AlertGroup] = []
    inside: list[AlertGroup] = []
    at_most = group.area
    for length, ring in groupby(sorted(neighbours, key=itemgetter(0), reverse=True), itemgetter(0)):
        for _, neighbour in ring:
            inside.append(neighbour)
            at_most += neighbour.area
        cover = group.cover.ancestor(length)
        if mostly_fills(at_most, cover):
            members = (member for part in (group, *inside) for member in part.members.values())
            if mostly_fills(area(member.prefix for member in members), cover):
                best = list(inside)
    return best
