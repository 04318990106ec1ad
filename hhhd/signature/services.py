"""The services that a prefix runs or relies on, and what a rule would cost each of them.

A rule can take every DNS answer, or every new HTTPS connection, and still be under 1% of the
packets. So harm is measured for each service apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SECOND, Side
from hhhd.match import AMPLIFIERS, LATER_FRAGMENT, ranges
from hhhd.match.classes import SESSION_PORTS
from hhhd.match.terms import ICMP, TCP, UDP
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.headers import ABSENT, Mask, Table, first_alike, join
from hhhd.signature.rule import Rule
from hhhd.signature.table import (
    ACK,
    RST,
    SYN,
    Column,
    addresses,
    among,
    flow_of,
    has_flags,
    in_rules,
    ip_header_bytes,
)

SYSTEM_PORTS = 1024
QUERY_PORTS = ranges.of(*AMPLIFIERS.keys() - SESSION_PORTS)
"""The amplifiers whose exchanges are one question and its answer."""
RARE_PROTOCOLS = 255
"""This reserved number stands for several rare protocols together."""
PACKETS_IN_SESSION = 20
"""The first packet of a UDP session cannot be told from the others, but it is about one in 20."""

_MOST_SERVICES = 64
_LEAST_SHARE = 0.002
"""Of the packets. Below it, a port at which nobody sends a second packet is only being scanned."""
_MOST_PEERS = 24
"""For one service. Each exception to a rule takes a route of its own."""
_FEWEST_OPENINGS = 30
_OPENING_BYTES = (32, 40, 44)
"""The TCP header of a SYN from Windows, Linux and macOS."""
_PROTOCOLS = {
    ICMP: "ICMP",
    TCP: "TCP",
    UDP: "UDP",
    47: "GRE",
    50: "ESP",
    RARE_PROTOCOLS: "rare protocols",
}


class Role(IntEnum):
    """What the number in a service's key is."""

    NONE = 0
    FRAGMENTS = 1
    ICMP_TYPE = 2
    TO_PORT = 3
    FROM_PORT = 4


def key_of(protocol: Column, role: Column | int, number: Column | int) -> Column:
    return protocol << 19 | role << 16 | number


def parts_of(key: int) -> tuple[int, Role, int]:
    """A key's protocol, role and number."""
    return key >> 19, Role(key >> 16 & 7), key & 0xFFFF


def service_keys(rows: Table) -> Column:
    """One number for each row's service, which is the port that its flows have in common."""
    source, destination, icmp_type = rows["src_port"], rows["dst_port"], rows["icmp_type"]
    role = np.full(len(rows), Role.NONE, np.int32)
    number = np.zeros(len(rows), np.int32)
    for where, which, values in (
        (rows["fragment"] == LATER_FRAGMENT, Role.FRAGMENTS, number),
        (icmp_type != ABSENT, Role.ICMP_TYPE, icmp_type),
        (destination != ABSENT, Role.TO_PORT, destination),
        ((source != ABSENT) & _is_from_server(rows), Role.FROM_PORT, source),
    ):
        role[where], number[where] = which, values[where]
    return key_of(rows["protocol"], role, number)


def _is_from_server(rows: Table) -> Mask:
    """Each later test overrules the ones before it."""
    source, destination = rows["src_port"], rows["dst_port"]
    is_first = flow_of(rows) == np.arange(len(rows))
    same_source, same_destination = (
        np.bincount(alike, is_first)[alike]
        for alike in (first_alike(rows, "protocol", port) for port in ("src_port", "dst_port"))
    )
    found = np.where(
        same_source == same_destination, source <= destination, same_source > same_destination
    )
    has_one_system_port = (source < SYSTEM_PORTS) != (destination < SYSTEM_PORTS)
    found = np.where(has_one_system_port, source < SYSTEM_PORTS, found)
    found |= (rows["protocol"] == UDP) & among(source, QUERY_PORTS)
    return np.where(has_flags(rows, SYN), has_flags(rows, ACK), found)


def name_of(key: int) -> str:
    protocol, role, number = parts_of(key)
    name = _PROTOCOLS.get(protocol, f"protocol {protocol}")
    return {
        Role.NONE: name,
        Role.FRAGMENTS: f"{name} fragments",
        Role.ICMP_TYPE: f"ICMP type {number}",
        Role.TO_PORT: f"{name} port {number}",
        Role.FROM_PORT: f"{name} from port {number}",
    }[role]


@dataclass(frozen=True, eq=False)
class UsualService:
    key: int
    packets: Table
    openings: Table
    """The first packets of its TCP connections, which are not among `packets`."""
    has_sessions: bool
    """Its flows have more than one packet."""
    peers: tuple[Prefix, ...]
    """The few addresses that most of it comes from. A port that is open to clients has none."""

    @property
    def has_udp_sessions(self) -> bool:
        return self.has_sessions and parts_of(self.key)[:2] == (UDP, Role.TO_PORT)

    def losses(self, rules: Sequence[Rule]) -> tuple[float, float]:
        """The shares that the rules take of its packets, and of its new connections."""
        packets = _taken(self.packets, rules)
        if not self.has_udp_sessions:
            return packets, _taken(self.openings, rules)
        # A test of the length may single out the first packet of each session.
        by_length = _taken(self.packets, [rule for rule in rules if rule.term.length])
        return packets, max(packets, min(PACKETS_IN_SESSION * by_length, 1))

    def is_touched_by(self, rule: Rule) -> bool:
        """A rule on its very port may take a rare packet that is in no sample."""
        if rule.term.src_port:
            rule = replace(rule, term=rule.term._replace(length=None))
        return any(self.losses([rule]))


def _taken(rows: Table, rules: Sequence[Rule]) -> float:
    return float(in_rules(rows, rules).mean()) if len(rows) else 0.0


def find_services(rows: Table, by: Side) -> list[UsualService]:
    """The services in a sample, the busiest first. Rows may weigh nothing."""
    if not len(rows):
        return []
    keys = service_keys(rows)
    distinct, counts = np.unique(keys, return_counts=True)
    order = (-counts).argsort(kind="stable")[:_MOST_SERVICES]
    least_weight = _LEAST_SHARE * rows["weight"].sum()
    found = (
        _service(key, rows.compress(keys == key), by, least_weight)
        for key in distinct[order[counts[order] > 1]].tolist()
    )
    return [service for service in found if service]


def _service(key: int, rows: Table, by: Side, least_weight: float) -> UsualService | None:
    """None if the rows are only the scans and stray answers that every address gets."""
    protocol, role, _ = parts_of(key)
    is_opening = has_flags(rows, SYN)
    has_sessions = _repeats(flow_of(rows.compress(~is_opening))) > len(rows) / 50
    peers: tuple[Prefix, ...] = ()
    if role != Role.TO_PORT and by == "dst":
        peers, is_stranger = _usual_peers(rows)
        rows["src"][is_stranger] = b""  # No exception spares this address.
    packets, openings = rows.compress(~is_opening), rows.compress(is_opening)
    if protocol == TCP:
        talks = (packets["tcp_flags"] == ABSENT) | has_flags(packets, ACK)
        if np.count_nonzero(talks & ~has_flags(packets, RST)) < 2:
            return None
        if role in (Role.TO_PORT, Role.FROM_PORT):
            count = max(_FEWEST_OPENINGS, len(openings) // 3)
            openings = join([openings, _typical_openings(packets, role, count)])
    elif not (has_sessions or peers or (len(rows) > 2 and rows["weight"].sum() >= least_weight)):
        return None
    return UsualService(key, packets, openings, has_sessions, peers)


def _repeats(firsts: NDArray[np.intp]) -> int:
    return int(np.count_nonzero(firsts != np.arange(len(firsts))))


def _usual_peers(rows: Table) -> tuple[tuple[Prefix, ...], Mask]:
    """The few sources that send most of the rows, if there are such, and the rows of the others.

    A source that was seen on only one occasion counts among the others as well. Its rows stand for
    the peers that have not been seen yet.
    """
    source = first_alike(rows, "src")
    seconds = (rows["time"] - rows["time"].min()) // SECOND
    _, once = np.unique(seconds * len(rows) + flow_of(rows), return_index=True)
    occasions = np.bincount(source[once], minlength=len(rows))
    busiest = (-occasions).argsort(kind="stable")[:_MOST_PEERS]
    regular = busiest[occasions[busiest] > 1]
    is_stranger = ~np.isin(source, regular)
    if is_stranger.mean() > 1 / 2:
        return (), np.zeros(len(rows), np.bool_)
    chosen = np.flatnonzero(occasions) if np.count_nonzero(occasions) <= _MOST_PEERS else regular
    version = int(rows["version"][0])
    hosts = sorted(addresses(rows.take(chosen), "src"))
    return tuple(Prefix(version, host, WIDTH[version]) for host in hosts), is_stranger


def _typical_openings(packets: Table, role: Role, count: int) -> Table:
    """The next client may run any system, and long connections leave few SYNs in any sample."""
    rows = packets.take(np.arange(count) * len(packets) // count)
    rows["tcp_flags"] = SYN if role == Role.TO_PORT else SYN | ACK
    rows["length"] = ip_header_bytes(rows) + np.resize(_OPENING_BYTES, len(rows))
    return rows


def with_exceptions(rule: Rule, services: Sequence[UsualService]) -> Rule | None:
    """The rule, sparing the usual peers of each service that it touches."""
    touched = (each for each in services if each.peers and each.is_touched_by(rule))
    return rule.sparing(peer for service in touched for peer in service.peers)


def worst_losses(
    rules: Sequence[Rule], services: Sequence[UsualService]
) -> tuple[str | None, float, float]:
    """The last three fields of `Shares`."""
    losses = {service: service.losses(rules) for service in services}
    worst = max(losses, key=lambda service: max(losses[service]), default=None)
    if worst is None or not any(losses[worst]):
        return None, 0.0, 0.0
    packets, new_connections = (round(max(each), 3) for each in zip(*losses.values(), strict=True))
    return name_of(worst.key), packets, new_connections
