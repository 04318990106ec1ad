"""Sampled headers as terms see them, and which of them a term or a rule takes."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SampledPacket, Side
from hhhd.match import TCP_FLAGS, Match, Ranges, Term
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.headers import ABSENT, Mask, Table, decode, first_alike, within
from hhhd.signature.rule import Rule

Column = NDArray[np.int32]
Weights = NDArray[np.float64]

OTHER_SIDE: dict[Side, Side] = {"src": "dst", "dst": "src"}
FIN, SYN, RST, PSH, ACK = (TCP_FLAGS[name] for name in ("fin", "syn", "rst", "psh", "ack"))

_PACKETS_IN_FLOW = 12
"""A guess, since a sampled packet does not tell the size of its record."""
_OF_A_FLOW = ["length", "src_port", "dst_port", "tcp_flags", "weight"]


def tabulate(packets: Iterable[SampledPacket]) -> Table:
    """A flow record joins the TCP flags of all its packets, but a rule sees one at a time."""
    rows = decode(packets, for_terms=True)
    if not is_record(rows).any():
        return rows
    parts = [_parts(*row) for row in rows[_OF_A_FLOW].tolist()]
    rows = rows.repeat([len(each) for each in parts])
    rows[["tcp_flags", "weight"]] = [part for each in parts for part in each]
    return rows


def _parts(
    length: int, src_port: int, dst_port: int, flags: int, weight: float
) -> list[tuple[int, float]]:
    """The flags and the weight of each sort of packet that a row stands for."""
    opening = SYN if dst_port < src_port else SYN | ACK
    is_joined = length == ABSENT and flags != ABSENT and flags & ACK
    if not is_joined or flags == opening or flags == RST | ACK:
        return [(flags, weight)]
    once = [each for each in (opening, FIN | ACK, RST) if flags & each & ~ACK]
    rest = [ACK, ACK | PSH] if flags & PSH else [ACK]
    one_packet = weight / _PACKETS_IN_FLOW
    others = (weight - one_packet * len(once)) / len(rest)
    return [(each, one_packet) for each in once] + [(each, others) for each in rest]


def addresses(rows: Table, side: Side) -> list[int]:
    """The addresses on one side, as numbers. The rows must be of one family."""
    size = WIDTH[int(rows["version"][0])] // 8
    return list(map(int.from_bytes, rows[side].astype(f"S{size}").view(f"V{size}").tolist()))


def flow_of(rows: Table) -> NDArray[np.intp]:
    """For each row, the position of the first row with its addresses and ports."""
    return first_alike(rows, "src", "dst", "src_port", "dst_port")


def has_flags(rows: Table, flags: int) -> Mask:
    """Whether each row is TCP with any of these flags."""
    found: Mask = (rows["tcp_flags"] != ABSENT) & (rows["tcp_flags"] & flags != 0)
    return found


def is_record(rows: Table) -> Mask:
    """Whether each row was rebuilt from a flow record, which tells only a mean size."""
    found: Mask = rows["length"] == ABSENT
    return found


def ip_header_bytes(rows: Table) -> Column:
    """Without options or extension headers."""
    return np.where(rows["version"] == 4, 20, 40).astype(np.int32)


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
    return found & ~in_prefixes(rows, rule.remote_side, rule.spared) if rule.spared else found


def in_prefixes(rows: Table, side: Side, prefixes: Iterable[Prefix]) -> Mask:
    return _in_any(rows, (within(rows, side, prefix) for prefix in prefixes))


def in_rules(rows: Table, rules: Iterable[Rule]) -> Mask:
    return _in_any(rows, (in_rule(rows, rule) for rule in rules))


def _in_any(rows: Table, masks: Iterable[Mask]) -> Mask:
    found = np.zeros(len(rows), np.bool_)
    for mask in masks:
        found |= mask
    return found


def share(rows: Table, mask: Mask) -> float:
    """The share that the chosen rows have of the packets that all the rows stand for."""
    return float(rows["weight"][mask].sum() / rows["weight"].sum()) if len(rows) else 0.0


def resample(weights: Weights, size: int) -> NDArray[np.intp]:
    """Draws `size` positions in proportion to their weights, so that each then counts as one."""
    running = weights.cumsum()
    return np.asarray(running.searchsorted((np.arange(size) + 0.5) * (running[-1] / size)))
