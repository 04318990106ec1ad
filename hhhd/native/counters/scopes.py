"""Turns a scope into tables that C and eBPF can search."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from hhhd.counting import Scope
from hhhd.errors import InputError
from hhhd.native.packet.classifier import classifier
from hhhd.prefix import ROOTS, WIDTH, Prefix

MAX_SCOPE_NETWORKS = 500_000
"""Each network adds at most two segments, and segments.h can search 2**20 of them."""

_SEGMENT = struct.Struct("=QQIBB2x")
SEGMENT_BYTES = _SEGMENT.size


class SegmentTable(NamedTuple):
    """An array of `struct segment`, as segments.h describes it."""

    segments: bytes
    ipv4: int
    """How many of the segments are IPv4's. The rest are IPv6's."""
    leaves: int


def native_scope(scope: Scope) -> tuple[bool, bytes, int, bytes]:
    """Return the arguments of load_scope() in scope.h."""
    segments, ipv4, _ = networks_table(scope.watch, scope.ignore)
    return scope.by == "src", segments, ipv4, classifier(scope.match.terms) if scope.match else b""


@lru_cache(2)  # Detectors often share their lists, and a long one takes a while.
def networks_table(watch: tuple[Prefix, ...], ignore: tuple[Prefix, ...]) -> SegmentTable:
    """Return a table in which the counted addresses have leaf 1, and the others leaf 0."""
    if len(watch) + len(ignore) > MAX_SCOPE_NETWORKS:
        raise InputError(f"a detector can watch and ignore at most {MAX_SCOPE_NETWORKS:,} networks")
    is_counted = dict.fromkeys(ROOTS, not watch)
    is_counted |= dict.fromkeys(watch, True) | dict.fromkeys(ignore, False)
    ipv4, ipv6 = (b"".join(_segments(is_counted, version)) for version in WIDTH)
    return SegmentTable(ipv4 + ipv6, len(ipv4) // SEGMENT_BYTES, leaves=2)


def _segments(is_counted: dict[Prefix, bool], version: int) -> Iterator[bytes]:
    width = WIDTH[version]
    edges: dict[int, bool] = {}
    """Whether the addresses from each one on are counted, in address order."""
    around: list[tuple[int, bool]] = []
    """The networks around the present address, outermost first: where each ends, and its kind."""

    def leave_networks_before(address: int) -> None:
        while len(around) > 1 and around[-1][0] <= address:
            end, _ = around.pop()
            edges[end] = around[-1][1]

    for network in sorted(network for network in is_counted if network.version == version):
        _, first, length = network
        leave_networks_before(first)
        edges[first] = is_counted[network]
        around.append((first + (1 << width - length), edges[first]))
    leave_networks_before(1 << width)
    edges.pop(1 << width, None)

    previous = None
    for address, inside in edges.items():
        if inside != previous:
            yield _SEGMENT.pack(*divmod(address << 128 - width, 2**64), inside, 0, 0)
        previous = inside
