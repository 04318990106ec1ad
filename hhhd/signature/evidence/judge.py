"""Judges each vector: first by what the prefix has had and sent, and then by its own packets."""

from collections.abc import Iterator

import numpy as np

from hhhd.match.terms import ICMP, TCP, UDP
from hhhd.signature.crowds import resembles
from hhhd.signature.evidence.observation import FEW, Finding, Observation, honest, unclear
from hhhd.signature.evidence.portless import judge_fragments, judge_icmp, judge_tunnels
from hhhd.signature.evidence.tcp import judge_tcp
from hhhd.signature.evidence.udp import judge_udp
from hhhd.signature.evidence.vectors import FEWEST_PACKETS, TcpStage, Vector, split
from hhhd.signature.headers import within
from hhhd.signature.services import Role, name_of
from hhhd.signature.table import SYN, has_flags

_BY_PROTOCOL = {TCP: judge_tcp, UDP: judge_udp, ICMP: judge_icmp}


def find_evidence(seen: Observation) -> list[Finding]:
    """No row is in two findings. The rows of tiny vectors are in none."""
    vectors = list(split(seen.sample))
    fragments = [each for each in vectors if each.role == Role.FRAGMENTS]
    found = [f for each in vectors if each not in fragments for f in _findings(each, seen)]
    return found + [judge_fragments(each, seen, found) for each in fragments]


def _findings(vector: Vector, seen: Observation) -> Iterator[Finding]:
    """A sign may hold for a part of the vector. The rest is then judged again."""
    while len(vector) >= FEWEST_PACKETS:
        finding = (
            _known_peers(vector, seen)
            or _asked_for(vector, seen)
            or _more_of_the_usual(vector, seen)
            or _BY_PROTOCOL.get(vector.protocol, judge_tunnels)(vector, seen)
        )
        yield finding
        vector = vector.only(~np.isin(vector.positions, finding.vector.positions, kind="table"))


def _known_peers(vector: Vector, seen: Observation) -> Finding | None:
    known = vector.only(seen.is_known[vector.positions])
    if len(known) and vector.stage != TcpStage.FORGED:
        return honest(known, f"{name_of(vector.key)}, exchanged with peers that were seen before")
    return None


def _asked_for(vector: Vector, seen: Observation) -> Finding | None:
    """Where both directions are seen, an honest answer has a request going the other way."""
    link = seen.present.both_ways
    is_answer = vector.protocol == UDP or vector.stage == TcpStage.SYN_ACK
    if not len(link) or not is_answer or vector.role != Role.FROM_PORT:
        return None
    link = link.compress(
        link["protocol"] == UDP if vector.protocol == UDP else has_flags(link, SYN)
    )
    requests = within(link, "src", seen.prefix) & (link["dst_port"] == vector.number)
    answers = within(link, "dst", seen.prefix) & (link["src_port"] == vector.number)
    if requests.sum() >= max(answers.sum() / 2, FEW):
        return honest(vector, f"{name_of(vector.key)}, in answer to the host's own requests")
    return None


def _more_of_the_usual(vector: Vector, seen: Observation) -> Finding | None:
    """A service whose usual flows are single packets, such as DNS, gives no sign to go by."""
    service = seen.services.get(vector.key) if vector.stage == TcpStage.DATA else None
    if service and not service.has_sessions and resembles(vector.rows, service):
        return unclear(vector, f"it looks like the usual {name_of(vector.key)}")
    return None
