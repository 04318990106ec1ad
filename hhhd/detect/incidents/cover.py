"""The geometry of a set of prefixes."""

from collections.abc import Iterable

from hhhd.prefix import WIDTH, Prefix, outermost

SUBNET = {4: 24, 6: 48}
"""Prefixes inside one of this length have one owner."""


def size(prefix: Prefix) -> int:
    return 1 << prefix.host_bits


def shared_length(one: Prefix, other: Prefix) -> int:
    """The length of the tightest cover of two prefixes of one family."""
    agreed = WIDTH[one.version] - (one.network ^ other.network).bit_length()
    return min(agreed, one.length, other.length)


def tightest_cover(prefixes: Iterable[Prefix]) -> Prefix:
    cover, *others = prefixes
    return cover.ancestor(min((shared_length(cover, p) for p in others), default=cover.length))


def area(prefixes: Iterable[Prefix]) -> int:
    """How many addresses lie in any of the prefixes."""
    return sum(map(size, outermost(prefixes)))


def mostly_fills(addresses: int, cover: Prefix) -> bool:
    """Over two thirds. At one half, a single host would double its neighbour's cover."""
    return 3 * addresses > 2 * size(cover)
