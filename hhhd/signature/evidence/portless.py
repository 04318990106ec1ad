"""The signs in packets without ports: ICMP, tunnels and later fragments."""

from collections.abc import Sequence

import numpy as np

from hhhd.match import FIRST_FRAGMENT
from hhhd.signature.evidence import flows
from hhhd.signature.evidence.observation import (
    BOTNET,
    CROWD,
    SEVERAL,
    SMALL,
    Finding,
    Observation,
    honest,
    hostile,
    unclear,
)
from hhhd.signature.evidence.vectors import Vector
from hhhd.signature.services import name_of
from hhhd.signature.table import is_record

_ECHO_REPLY = {4: 0, 6: 129}
_ESP = 50


def judge_icmp(vector: Vector, seen: Observation) -> Finding:
    what = name_of(vector.key)
    if seen.is_excessive(vector.rows):
        return hostile(vector, f"more {what} than any monitoring sends")
    is_reply = vector.rows["icmp_type"] == _ECHO_REPLY[seen.prefix.version]
    if is_reply.all() and vector.mean_size < SMALL:
        return unclear(vector, "echo replies: perhaps to its own pings")
    if vector.sources >= CROWD:
        return hostile(vector, f"{what} from many sources that are new to it")
    reason = f"{what} from a few sources: probably monitoring"
    return unclear(vector, reason, is_provisional=vector.sources >= SEVERAL)


def judge_tunnels(vector: Vector, seen: Observation) -> Finding:
    """For any other protocol, in which each source is one flow."""
    what = name_of(vector.key)
    if copies := flows.copies(vector, what):
        return copies
    # Only a VPN has hundreds of tunnels.
    is_too_many = vector.light.sources >= BOTNET and vector.protocol != _ESP
    if is_too_many or flows.single_flows(vector, seen.chance_of_repeat):
        return hostile(vector.light, f"{what} from many sources that are new to it")
    reason = f"{what} in lasting flows: probably tunnels"
    return unclear(vector, reason, is_provisional=vector.sources >= SEVERAL)


def judge_fragments(vector: Vector, seen: Observation, others: Sequence[Finding]) -> Finding:
    """Later fragments share the verdict of their sources' first fragments, if there are any."""

    def firsts(finding: Finding) -> int:
        rows = finding.vector.rows
        is_first = (rows["fragment"] == FIRST_FRAGMENT) | is_record(rows)
        is_first &= rows["protocol"] == vector.protocol
        return int(np.count_nonzero(is_first & np.isin(rows["src"], vector.rows["src"])))

    if others and firsts(leader := max(others, key=firsts)):
        return leader._replace(vector=vector)
    if seen.is_known[vector.positions].mean() > 1 / 2:
        return honest(vector, "fragments from peers that were seen before")
    if vector.sources >= CROWD:
        return hostile(vector, "fragments from many sources that are new to it")
    return unclear(vector, "fragments from a few sources", is_provisional=True)
