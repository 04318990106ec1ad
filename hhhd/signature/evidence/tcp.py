"""The signs in TCP: whether handshakes complete, and whether packets belong to connections."""

import numpy as np

from hhhd.counting import SECOND
from hhhd.match.terms import TCP
from hhhd.signature.evidence import flows
from hhhd.signature.evidence.observation import (
    CROWD,
    FULL,
    NEARLY_ALL,
    Finding,
    Observation,
    honest,
    hostile,
    unclear,
)
from hhhd.signature.evidence.vectors import BUSY_FLOW, Flows, TcpStage, Vector
from hhhd.signature.headers import Table
from hhhd.signature.services import Role
from hhhd.signature.table import FIN, PSH, RST, SYN, has_flags

RETRY_TIME = 4 * SECOND
"""Clients that reconnect send nothing but SYNs at first. They try again after 1 s and 3 s."""

_STAGES = {TcpStage.SYN: "SYNs", TcpStage.SYN_ACK: "SYN-ACKs", TcpStage.END: "RSTs or FINs"}
_OTHER_PACKETS = 1.5
"""A real connection has at least this many other packets for each that opens or closes it."""
_MOST_VOUCHED = 4
"""One flow vouches for only so many packets, so that a transfer cannot excuse a flood."""
_FEWEST_OPENINGS = 1 / 200
"""The share of a service's packets that shows its clients to be coming and going."""


def judge_tcp(vector: Vector, seen: Observation) -> Finding:
    if vector.stage == TcpStage.FORGED:
        is_syn = (vector.rows["tcp_flags"] & (SYN | FIN | RST) == SYN).mean() > 1 / 2
        what = "SYNs without TCP options" if is_syn else "TCP with impossible flags"
        return hostile(vector, f"{what} {vector.where}, which no real client sends")
    return _segments(vector, seen) if vector.stage == TcpStage.DATA else _handshakes(vector, seen)


def _handshakes(vector: Vector, seen: Observation) -> Finding:
    """Packets that open or close connections are honest if those connections exist."""
    what = f"{_STAGES[vector.stage]} {vector.where}"
    if not len(seen.present.any_class):
        return unclear(vector, f"{what}, and nothing else seen yet", is_provisional=True)
    if _has_connections(vector, seen.all_traffic):
        return honest(vector, f"{what}, whose connections carry data")
    is_plain = (
        seen.is_excessive(seen.sample.rows.compress(seen.sample.stage != TcpStage.DATA))
        or seen.present.age >= RETRY_TIME
        or len(vector) >= BUSY_FLOW * len(vector.flows)
        or vector.role == Role.NONE
        or (vector.stage == TcpStage.SYN_ACK and vector.sources >= CROWD)
    )
    if is_plain:
        return hostile(vector, f"{what}, with no completed handshakes")
    reason = f"{what}, with no completed handshakes yet: clients that reconnect look the same"
    return unclear(vector, reason, is_provisional=True)


def _has_connections(vector: Vector, traffic: Flows) -> bool:
    own = traffic.rows["protocol"] == TCP
    if vector.role != Role.NONE:
        own &= traffic.service == vector.key
    data = own & (traffic.stage == TcpStage.DATA)
    has_lasting_flows = np.count_nonzero(data & (traffic.seen > 1)) > data.sum() / 10
    if not has_lasting_flows and not _has_data_and_acks(traffic.rows.compress(data)):
        return False
    judged = own & (traffic.stage == vector.stage)
    others = np.unique(traffic.flow[own & ~judged & (traffic.stage != TcpStage.FORGED)])
    packets = traffic.seen[others] - np.bincount(traffic.flow, judged)[others]
    return bool(np.clip(packets, 1, _MOST_VOUCHED).sum() >= _OTHER_PACKETS * judged.sum())


def _segments(vector: Vector, seen: Observation) -> Finding:
    """Packets that claim to be in the middle of a connection."""
    what, traffic, chance = f"TCP {vector.where}", seen.all_traffic, seen.chance_of_repeat
    own = traffic.service == vector.key
    openings = own & ((traffic.stage == TcpStage.SYN) | (traffic.stage == TcpStage.SYN_ACK))
    has_openings = openings.sum() > _FEWEST_OPENINGS * own.sum()
    is_lively = has_openings and _has_data_and_acks(vector.light.rows)
    flags, same_flags = vector.commonest("tcp_flags")
    is_monotonous = not has_openings and flags > 0 and same_flags >= NEARLY_ALL

    single = None if is_lively else flows.single_flows(vector, chance, is_suspect=is_monotonous)
    # A lively service whose past is unknown may be all that the prefix has ever had.
    if not single and (seen.services or not is_lively):
        single = flows.single_flows_of_some_size(vector, chance)
    if single:
        return hostile(single, f"{what} that belongs to no connection")
    copies = flows.copies(vector, what) if is_monotonous else None
    if copies and copies.vector.mean_size < FULL:
        return copies

    if np.bincount(seen.sample.flow[vector.positions]).max() > len(vector) / 2:
        reason = "one TCP connection, established: probably a transfer"
    elif is_lively or flows.has_lasting_flows(vector):
        reason = f"{what}, in established connections: probably a crowd or transfers"
    else:
        return flows.too_few_samples(vector, what)
    return honest(vector, reason, is_provisional=flows.may_hide_single_flows(vector, chance))


def _has_data_and_acks(rows: Table) -> bool:
    """A conversation has packets with PSH and without. A flood tool sends one or the other."""
    return bool(len(rows) and 1 - NEARLY_ALL < has_flags(rows, PSH).mean() < NEARLY_ALL)
