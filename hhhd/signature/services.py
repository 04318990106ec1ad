"""The services in the usual traffic, and the signs that more of it is a crowd and no flood."""

import numpy as np

from hhhd.match import TCP_FLAGS, Match, ranges
from hhhd.match.terms import UDP
from hhhd.signature.headers import ABSENT, Mask, Table
from hhhd.signature.table import Column, among, in_class, share

SYSTEM_PORTS = 1024

_FEWEST_PACKETS, _FEWEST_CLIENTS = 3, 2
_KUIPER = 2.3
"""The critical value for one false alarm in a thousand."""
_DISTANT, _DISJOINT = 0.5, 0.95
"""Honest traffic drifts, so a small distance never counts. One near 1 does, on any sample."""
_LEADING = 0.1


def service_of(rows: Table) -> Column:
    """Protocol and destination port as one number, or ABSENT."""
    return np.where(rows["dst_port"] == ABSENT, ABSENT, rows["protocol"] << 16 | rows["dst_port"])


class Services:
    """Ports that several clients talk to. A scan, which acknowledges nothing, makes none."""

    def __init__(self, usual: Table) -> None:
        self._usual = usual
        self._service = service_of(usual)
        flags = usual["tcp_flags"]
        talks = (usual["protocol"] == UDP) | (flags == ABSENT) | (flags & TCP_FLAGS["ack"] != 0)
        talks &= self._service != ABSENT
        halves = usual["src"][talks].view(np.uint64)
        clients = (halves[::2] ^ halves[1::2]) % np.uint64((1 << 31) - 1)
        pairs = self._service[talks].astype(np.int64) << 32 | clients.astype(np.int64)
        pairs, packets = np.unique(pairs, return_counts=True)
        services, which, count = np.unique(pairs >> 32, return_inverse=True, return_counts=True)
        is_used = np.bincount(which, packets) >= _FEWEST_PACKETS
        self.known: list[int] = services[is_used & (count >= _FEWEST_CLIENTS)].tolist()

    def lookalikes(self, flood: Table) -> Mask:
        """The rows that go to a service and are spread like its usual packets in every field.

        A rule on them would close the service, however small a share of the usual traffic it is.
        """
        service = service_of(flood)
        found = np.zeros(len(flood), np.bool_)
        for each in set(service.tolist()).intersection(self.known):
            now, before = service == each, self._service == each
            if _are_alike(flood.compress(now), self._usual.compress(before)):
                found |= now
        return found

    def usual_part_of_class(self, match: Match, counted: Table, everything: Table) -> float:
        """At most this share of a class's packets is honest, going by the rest of their services.

        A crowd that opens ten times as many connections also sends ten times as much data.
        """
        services, packets = np.unique(service_of(counted), return_counts=True)
        is_leading = (packets >= _LEADING * len(counted)) & (services != ABSENT)
        leading = ranges.of(*services[is_leading].tolist())
        before = self._usual.compress(among(self._service, leading))
        now = everything.compress(among(service_of(everything), leading))
        if not len(before):
            before, now = self._usual, everything
        was = max(share(before, in_class(before, match)), 1 / len(before))
        inside = in_class(now, match)
        at_least = share(now, inside) * (1 - 2 / max(int(inside.sum()), 1) ** 0.5)
        return float(was / (1 - was) * (1 - at_least) / at_least) if at_least > was else 1.0


def _are_alike(one: Table, other: Table) -> bool:
    """By Kuiper's test. A client keeps its port, so it counts only once for that."""
    clients = [len(set(rows["src"].tolist())) for rows in (one, other)]
    packets = [len(one), len(other)]
    for field, sizes in (("tcp_flags", packets), ("length", packets), ("src_port", clients)):
        left, right = np.sort(one[field]), np.sort(other[field])
        values = np.concatenate([left, right])
        ahead = left.searchsorted(values) / len(left) - right.searchsorted(values) / len(right)
        chance = _KUIPER * sum(1 / size for size in sizes) ** 0.5
        if ahead.max() - ahead.min() > min(max(_DISTANT, chance), _DISJOINT):
            return False
    return True
