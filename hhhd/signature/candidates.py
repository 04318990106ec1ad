"""The tests that a rule may be built from, proposed by the packets that it is to take."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hhhd.match import FIRST_FRAGMENT, LATER_FRAGMENT, Ranges, ranges
from hhhd.match.notation import parse_values
from hhhd.match.terms import HIGHEST, ICMP, TCP, UDP
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.crowds import is_served
from hhhd.signature.headers import ABSENT, Table
from hhhd.signature.services import SYSTEM_PORTS, UsualService
from hhhd.signature.table import Column

PEER = "peer"

_LONGEST_LIST = 6
_LONGEST_EXCEPTION = 8
_LEAST_SHARE = 0.01
_LEAST_PEER_SHARE = 0.1
_LENGTH_CUTS = 16
_FLAGS = [
    parse_values("tcp_flags", words)
    for words in ("syn !ack", "syn ack", "syn", "rst", "fin", "!ack", ["syn ack", "rst"])
]
_CONTROL_BITS = 0x3F
_LISTS = {
    "src_port": (0.02, 0.003),
    "dst_port": (0.02, 0.003),
    "icmp_type": (0.2, 0.003),
    "length": (0.3, 0.008),
}
"""The breadth and cost of a test for one value."""


class Test(NamedTuple):
    field: str
    """A field of a term, or PEER for the address on the other side."""
    values: Ranges | Prefix
    breadth: float
    """A guess at the share of unseen honest traffic that would pass it."""
    cost: float
    """The share of the flood that it must be worth. Tests that are easy to read and hard for an
    attacker to dodge are cheap."""
    is_broad: bool = False
    """Its only merit is to leave usual packets out."""


def protocols(flood: Column, usual: Column) -> Iterator[Test]:
    """Each rule begins with one of these."""
    counts = np.bincount(flood)
    common = (counts >= _LEAST_SHARE * len(flood)).nonzero()[0].tolist()
    for protocol in sorted(common, key=lambda each: -counts[each])[:_LONGEST_LIST]:
        yield Test("protocol", ranges.of(protocol), 0.5 if protocol in (TCP, UDP) else 0.1, 0)
    others = set(counts.nonzero()[0].tolist()) - (needed := {TCP, UDP, ICMP, *usual.tolist()})
    if len(others) > 1:
        yield Test("protocol", ranges.complement(ranges.of(*needed), 255), 0.1, 0.005)


def refinements(flood: Table, usual: Table) -> Iterator[Test]:
    """Tests for what the flood is, among packets of one protocol."""
    for field, (breadth, cost) in _LISTS.items():
        yield from _lists(field, flood[field], usual[field], breadth, cost)
    yield from _flags(flood["tcp_flags"])
    if flood["fragment"].any():
        yield Test("fragment", ranges.of(FIRST_FRAGMENT, LATER_FRAGMENT), 0.02, 0.003)
        yield Test("fragment", ranges.of(LATER_FRAGMENT), 0.02, 0.004)


def exclusions(flood: Table, usual: Table, services: Sequence[UsualService]) -> Iterator[Test]:
    """The broad tests: ranges of ports and lengths, and all ports but some."""
    # A client's port will not be its port tomorrow, so there is no sense in sparing it.
    for field, is_lasting in (("src_port", False), ("dst_port", is_served(usual, services))):
        lasting = usual[field][(usual[field] < SYSTEM_PORTS) | is_lasting]
        yield from _port_ranges(field, flood[field], lasting)
    yield from _length_limits(flood["length"])


def _commonest(column: Column, fewest: float) -> list[int]:
    if len(column := column[column != ABSENT]) < fewest:
        return []
    values, counts = np.unique(column, return_counts=True)
    order = (-counts).argsort(kind="stable")[: 2 * _LONGEST_LIST]
    found: list[int] = values[order[counts[order] >= fewest]].tolist()
    return found


def _lists(field: str, flood: Column, usual: Column, breadth: float, cost: float) -> Iterator[Test]:
    """The commonest values alone and together, with and without those of the usual traffic."""
    common = _commonest(flood, max(_LEAST_SHARE * len(flood), 3))
    novel = [value for value in common if value not in usual]
    choices: set[tuple[int, ...]] = {(value,) for value in common[:3]}
    for values in (common, novel):
        choices |= {tuple(values[: n + 1]) for n in range(min(len(values), _LONGEST_LIST))}
    for choice in sorted(choices):
        yield Test(
            field, ranges.of(*choice), min(breadth * len(choice), 1), cost * (2 + len(choice)) / 3
        )


def _port_ranges(field: str, flood: Column, lasting: Column) -> Iterator[Test]:
    ports = np.sort(flood[flood != ABSENT])
    if not len(ports):
        return
    highest, stray = HIGHEST[field], len(ports) // 100
    low, high = int(ports[stray]), int(ports[-1 - stray])
    if (margin := (high - low) // 32) < highest // 128:
        yield Test(field, ((max(low - margin, 0), min(high + margin, highest)),), 0.3, 0.008)
    # All ports but those in use, for a flood that has no port of its own.
    in_use = _commonest(lasting, 2)[:_LONGEST_EXCEPTION]
    for spared in sorted({tuple(in_use), tuple(in_use[:3])} - {()}, key=len, reverse=True):
        yield Test(field, ranges.complement(ranges.of(*spared), highest), 0.6, 0.008, True)
    yield Test(field, ((SYSTEM_PORTS, highest),), 0.7, 0.008, True)


def _length_limits(lengths: Column) -> Iterator[Test]:
    """Lower limits and upper limits. A rule can have one of each, which makes a range."""
    lengths = np.sort(lengths[lengths != ABSENT])
    if not len(lengths):
        return
    gaps = np.diff(lengths).argsort()[-3:]
    cuts = np.arange(_LENGTH_CUTS + 1) * (len(lengths) - 1) // _LENGTH_CUTS
    stray = len(lengths) // 100
    limits = set(lengths[[*cuts, *gaps, *gaps + 1, stray, -1 - stray]].tolist())
    limits |= {int(lengths[stray]) * 7 // 8, int(lengths[-1 - stray]) * 9 // 8}
    # Of limits that do equally well the first is chosen, so the loosest come first.
    for low in sorted({limit - limit % 10 for limit in limits}):
        yield Test("length", ((low, HIGHEST["length"]),), 0.8, 0.008, True)
    for high in sorted({limit + -limit % 10 for limit in limits}, reverse=True):
        yield Test("length", ((0, min(high, HIGHEST["length"])),), 0.8, 0.008, True)


def _flags(flags: Column) -> Iterator[Test]:
    flags = flags[flags != ABSENT]
    if not len(flags):
        return
    for values in _FLAGS:
        yield Test("tcp_flags", values, 0.1, 0.00001)
    common = _commonest(flags & _CONTROL_BITS, max(_LEAST_SHARE * len(flags), 3))[:4]
    choices = {(value,) for value in common} | {tuple(common[: n + 1]) for n in range(len(common))}
    for choice in sorted(choices):
        accepted = ranges.of(*(value | ecn << 6 for value in choice for ecn in range(4)))
        yield Test("tcp_flags", accepted, 0.3, 0.005 * len(choice))


def peers(version: int, addresses: list[int], widest: int) -> Iterator[Test]:
    """The prefixes on the way from the busiest network of length `widest` to its busiest host."""
    width, ordered = WIDTH[version], sorted(addresses)
    fewest = max(int(_LEAST_PEER_SHARE * len(ordered)), 1)
    shift, start, end = width - widest, 0, 0
    for address in ordered[::fewest]:
        first = bisect_left(ordered, address >> shift << shift)
        beyond = bisect_left(ordered, (address >> shift) + 1 << shift)
        if beyond - first > end - start:
            start, end = first, beyond
    while end - start >= fewest:
        bits = (ordered[start] ^ ordered[end - 1]).bit_length()
        prefix = Prefix(version, ordered[start] >> bits << bits, width - bits)
        yield Test(PEER, prefix, 0.01, 0.02)
        if not bits:
            return
        middle = bisect_left(ordered, prefix.halves()[1].network, start, end)
        start, end = (start, middle) if middle - start > end - middle else (middle, end)
