"""Two signs that more traffic to a usual service is a crowd of its clients, and no flood."""

from collections.abc import Sequence

import numpy as np

from hhhd.match import Match, ranges
from hhhd.signature.headers import ABSENT, Mask, Table
from hhhd.signature.services import Role, UsualService, key_of, parts_of, service_keys
from hhhd.signature.table import Column, among, in_class, share

_KUIPER = 2.3
"""The critical value of Kuiper's test for one false alarm in a thousand."""
_DISTANT, _DISJOINT = 0.5, 0.95
"""Honest traffic drifts, so a small distance never counts. One near 1 does, on any sample."""
_LEADING = 0.1


def destination_of(rows: Table) -> Column:
    """The key that each row's destination port has as a service, or ABSENT."""
    port = rows["dst_port"]
    return np.where(port == ABSENT, ABSENT, key_of(rows["protocol"], Role.TO_PORT, port))


def is_served(rows: Table, services: Sequence[UsualService]) -> Mask:
    """Whether each row goes to a port that is open to clients."""
    keys = (each.key for each in services if parts_of(each.key)[1] == Role.TO_PORT)
    return among(destination_of(rows), ranges.of(*keys))


def lookalikes(flood: Table, services: Sequence[UsualService]) -> Mask:
    """The rows that belong to a service without regular peers, and are spread like its packets."""
    keys = service_keys(flood)
    found = np.zeros(len(flood), np.bool_)
    for service in services:
        if (own := keys == service.key).any() and resembles(flood.compress(own), service):
            found |= own
    return found


def resembles(rows: Table, service: UsualService) -> bool:
    """Whether a stranger's rows could be more of this service, by flags, lengths and ports."""
    if service.peers:
        return False
    usual = service.packets
    packets = [len(rows), len(usual)]
    # A client keeps its port, so it counts only once for that field.
    clients = [len(set(each["src"].tolist())) for each in (rows, usual)]
    for field, sizes in (("tcp_flags", packets), ("length", packets), ("src_port", clients)):
        left, right = np.sort(rows[field]), np.sort(usual[field])
        values = np.concatenate([left, right])
        ahead = left.searchsorted(values) / len(left) - right.searchsorted(values) / len(right)
        chance = _KUIPER * sum(1 / size for size in sizes) ** 0.5
        if ahead.max() - ahead.min() > min(max(_DISTANT, chance), _DISJOINT):
            return False
    return True


def usual_part_of_class(match: Match, usual: Table, counted: Table, everything: Table) -> float:
    """The largest share of a class's packets that can be honest, going by their services.

    A crowd that opens ten times as many connections also sends ten times as much data.
    """
    ports, packets = np.unique(destination_of(counted), return_counts=True)
    leading = ranges.of(*ports[(packets >= _LEADING * len(counted)) & (ports != ABSENT)].tolist())
    before = usual.compress(among(destination_of(usual), leading))
    now = everything.compress(among(destination_of(everything), leading))
    if not len(before):
        before, now = usual, everything
    was = max(share(before, in_class(before, match)), 1 / len(before))
    inside = in_class(now, match)
    at_least = share(now, inside) * (1 - 2 / max(int(inside.sum()), 1) ** 0.5)
    return float(was / (1 - was) * (1 - at_least) / at_least) if at_least > was else 1.0
