"""A scope as tables that C and eBPF can search."""

import struct
from typing import NamedTuple

from hhhd.counting import Scope
from hhhd.errors import InputError
from hhhd.native.packet.classifier import classifier
from hhhd.prefix import ROOTS, WIDTH, Prefix

MAX_SCOPE_NETWORKS = 500_000
"""Each adds at most two segments, and segments.h searches up to 2**20."""

_SEGMENT = struct.Struct("=QQIBB2x")
SEGMENT_BYTES = _SEGMENT.size


class Table(NamedTuple):
    """An array of `struct segment`, as segments.h describes it."""

    segments: bytes
    ipv4: int
    """How many of the segments are IPv4's. The rest are IPv6's."""
    leaves: int


def native_scope(scope: Scope) -> tuple[bool, bytes, int, bytes]:
    """The arguments of load_scope() in scope.h."""
    segments, ipv4, _ = scope_table(scope)
    return scope.by == "src", segments, ipv4, classifier(scope.match.terms) if scope.match else b""


def scope_table(scope: Scope) -> Table:
    """The table in which leaf 1 is inside the scope and leaf 0 outside."""
    if len(scope.watch) + len(scope.ignore) > MAX_SCOPE_NETWORKS:
        raise InputError(f"a detector can watch and ignore at most {MAX_SCOPE_NETWORKS:,} networks")
    counted = dict.fromkeys(ROOTS, not scope.watch)
    counted |= dict.fromkeys(scope.watch, True) | dict.fromkeys(scope.ignore, False)
    ipv4, ipv6 = (_segments(counted, version) for version in WIDTH)
    return Table(b"".join(ipv4 + ipv6), len(ipv4), leaves=2)


def _segments(counted: dict[Prefix, bool], version: int) -> list[bytes]:
    edges: dict[int, bool] = {}
    around: list[Prefix] = []

    def leave_innermost() -> None:
        left = around.pop()
        edges[left.network + (1 << left.host_bits)] = counted[around[-1]]

    for network in sorted(network for network in counted if network.version == version):
        while around and not around[-1].covers(network):
            leave_innermost()
        around.append(network)
        edges[network.network] = counted[network]
    while len(around) > 1:
        leave_innermost()
    edges.pop(1 << WIDTH[version], None)

    segments, previous = [], None
    for address, inside in edges.items():
        if inside != previous:
            high, low = divmod(address << 128 - WIDTH[version], 2**64)
            segments.append(_SEGMENT.pack(high, low, inside, 0, 0))
        previous = inside
    return segments
