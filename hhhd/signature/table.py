"""Sampled headers as the rows of an array, and which of them a prefix, term or rule takes."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap
from operator import attrgetter
from struct import Struct

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import Side
from hhhd.match import TCP_FLAGS, Match, Ranges, Term
from hhhd.match.terms import ICMP, ICMPV6, TCP, UDP
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.headers import ABSENT, Header
from hhhd.signature.rule import Rule

Table = NDArray[np.void]
Mask = NDArray[np.bool_]
Column = NDArray[np.int32]
Weights = NDArray[np.float64]

OTHER_SIDE: dict[Side, Side] = {"src": "dst", "dst": "src"}

_PACKETS_IN_FLOW = 12
"""A guess, since a sampled packet does not tell the size of its record."""
_TYPES = {"src": "S16", "dst": "S16", "time": "i8", "weight": "f8"}
_ROW = np.dtype([(name, _TYPES.get(name, "i4")) for name in Header._fields], align=True)
_PACKED = Struct("i16s16s8iqd")
"""The same layout. It is filled three times as fast as numpy fills a row."""
_FIN, _SYN, _RST, _PSH, _ACK = (TCP_FLAGS[name] for name in ("fin", "syn", "rst", "psh", "ack"))


def tabulate(headers: Sequence[Header]) -> Table:
    """With protocols and ports as terms mean them."""
    if ABSENT in map(attrgetter("length"), headers):
        headers = [part for header in headers for part in _packets_of(header)]
    rows = np.frombuffer(bytearray().join(starmap(_PACKED.pack, headers)), _ROW)
    protocol = rows["protocol"]
    swapped = (rows["version"] == 6) & ((protocol == ICMP) | (protocol == ICMPV6))
    protocol[swapped] = ICMP + ICMPV6 - protocol[swapped]
    portless = (protocol != TCP) & (protocol != UDP)
    rows["src_port"][portless] = rows["dst_port"][portless] = ABSENT
    return rows


def _packets_of(header: Header) -> Iterator[Header]:
    """A flow record joins the TCP flags of all its packets, but a rule sees one at a time."""
    flags = header.tcp_flags
    opening = _SYN if header.dst_port < header.src_port else _SYN | _ACK
    is_joined = header.length == ABSENT and flags != ABSENT and flags & _ACK
    if not is_joined or flags == opening or flags == _RST | _ACK:
        yield header
        return
    once = [each for each in (opening, _FIN | _ACK, _RST) if flags & each & ~_ACK]
    rest = [_ACK, _ACK | _PSH] if flags & _PSH else [_ACK]
    one_packet = header.weight / _PACKETS_IN_FLOW
    others = (header.weight - one_packet * len(once)) / len(rest)
    yield from (header._replace(tcp_flags=each, weight=one_packet) for each in once)
    yield from (header._replace(tcp_flags=each, weight=others) for each in rest)


def join(tables: Iterable[Table]) -> Table:
    """As opaque rows, which numpy copies several times faster."""
    opaque = f"V{_ROW.itemsize}"
    return np.concatenate([table.view(opaque) for table in tables]).view(_ROW)


def within(rows: Table, side: Side, prefix: Prefix) -> Mask:
    size = WIDTH[prefix.version] // 8
    first, last = prefix.network, prefix.network + (1 << prefix.host_bits) - 1
    inside: Mask = rows["version"] == prefix.version
    inside &= rows[side] >= first.to_bytes(size)
    return inside & (rows[side] <= last.to_bytes(size))


def addresses(rows: Table, side: Side) -> list[int]:
    """Of rows of one family."""
    size = WIDTH[int(rows["version"][0])] // 8
    return [int.from_bytes(address.ljust(size, b"\0")) for address in rows[side].tolist()]


def among(column: Column, values: Ranges) -> Mask:
    found = np.zeros(len(column), np.bool_)
    if len(values) > 4:
        edges = np.array([edge for low, high in values for edge in (low, high + 1)])
        found |= edges.searchsorted(column, "right") % 2 == 1
        return found
    for low, high in values:
        found |= column == low if low == high else (column >= low) & (column <= high)
    return found


def in_term(rows: Table, term: Term) -> Mask:
    found = np.ones(len(rows), np.bool_)
    for field, values in term.tests().items():
        found &= among(rows[field], values)
    return found


def in_class(rows: Table, match: Match) -> Mask:
    return _in_any(rows, (in_term(rows, term) for term in match.terms))


def in_rule(rows: Table, rule: Rule) -> Mask:
    found = in_term(rows, rule.term)
    for side, prefix in rule.prefixes.items():
        found &= within(rows, side, prefix)
    return found


def in_rules(rows: Table, rules: Iterable[Rule]) -> Mask:
    return _in_any(rows, (in_rule(rows, rule) for rule in rules))


def _in_any(rows: Table, masks: Iterable[Mask]) -> Mask:
    found = np.zeros(len(rows), np.bool_)
    for mask in masks:
        found |= mask
    return found


def share(rows: Table, mask: Mask) -> float:
    """Of the packets that the rows stand for."""
    return float(rows["weight"][mask].sum() / rows["weight"].sum()) if len(rows) else 0.0


def resample(weights: Weights, size: int) -> NDArray[np.intp]:
    """Positions, each as often as its weight deserves, so that counting them is weighing."""
    running = weights.cumsum()
    return np.asarray(running.searchsorted((np.arange(size) + 0.5) * (running[-1] / size)))
