"""A plain name for a flood, such as "NTP reflection", where its sample makes that evident."""

from collections import defaultdict

from hhhd.counting import Side
from hhhd.match import AMPLIFIERS
from hhhd.match.classes import SESSION_PORTS
from hhhd.match.terms import ICMP, ICMPV6, TCP, UDP
from hhhd.native.packet._headers import shares_by
from hhhd.signature.headers import ABSENT, Table

FEWEST_PACKETS = 8

_EVIDENT = 0.6
"""The share of the packets that a label must explain. A reflection may explain the bytes."""
_OVERWHELMING = 0.9
_ANSWERS = frozenset((UDP, port) for port in AMPLIFIERS)
_FEWEST_REFLECTORS = 3
_AMPLIFIED_DNS = 512
"""Ordinary answers are smaller on average, and a busy resolver receives many."""

_FIN, _SYN, _RST, _ACK = 0x01, 0x02, 0x04, 0x10
_TCP_FLOODS = {
    _SYN: "SYN flood",
    _SYN | _ACK: "SYN-ACK reflection",
    _RST: "RST flood",
    _RST | _ACK: "RST flood",
    _FIN: "FIN flood",
    0: "TCP null flood",
}


def label(headers: Table, by: Side) -> str | None:
    if len(headers) < FEWEST_PACKETS:
        return None
    return _reflection(headers, by) or _flood(headers)


def _flood(headers: Table) -> str | None:
    shares: defaultdict[str, float] = defaultdict(float)
    for kind, (share, _) in shares_by(headers, ("protocol", "tcp_flags", "fragment")).items():
        if name := _flood_of(*kind):
            shares[name] += share
    if name := max(shares, key=shares.__getitem__, default=None):
        if shares[name] >= _EVIDENT:
            return name
        if shares["SYN flood"] + shares["SYN-ACK reflection"] >= _OVERWHELMING:
            return "SYN and SYN-ACK flood"
    return None


def _flood_of(protocol: int, tcp_flags: int, fragment: int) -> str | None:
    """Plain UDP, ACKs and tunnels are also what heavy, honest traffic is made of."""
    if tcp_flags != ABSENT:
        return _TCP_FLOODS.get(tcp_flags & (_FIN | _SYN | _RST | _ACK))
    if protocol in (ICMP, ICMPV6):
        return "ICMP flood"
    return "Fragment flood" if fragment and protocol in (TCP, UDP) else None


def _reflection(headers: Table, by: Side) -> str | None:
    sources = shares_by(headers, ("protocol", "src_port"))
    if not (answers := [key for key in sources if key in _ANSWERS]):
        return None
    _, port = max(answers, key=lambda key: sources[key][1])
    is_udp, ports, is_cut = headers["protocol"] == UDP, headers["src_port"], headers["fragment"] > 0
    is_flood = is_udp & (ports == port)
    # Only a datagram's first fragment has ports.
    if fragmented := (is_flood & is_cut).any():
        is_flood |= is_udp & (ports == ABSENT) & is_cut
    flood = headers.compress(is_flood)
    (packets, size), (all_packets, all_bytes) = _totals(flood), _totals(headers)
    share = max(packets / all_packets, size / max(all_bytes, 1))
    if share < _EVIDENT or (port == 53 and size < _AMPLIFIED_DNS * packets):
        return None
    # Calls, tunnels and games come in lasting flows from a few servers.
    if port in SESSION_PORTS and len(shares_by(flood, ("src",))) < len(flood) / 2:
        return None
    # A server answers many clients, and a client hears one server. Neither is a reflection.
    if by == "src":
        converges = len({address[:-1] for address in shares_by(flood, ("dst",))}) == 1
    else:
        converges = fragmented or len(shares_by(flood, ("src",))) >= _FEWEST_REFLECTORS
    return f"{AMPLIFIERS[port]} reflection" if converges else None


def _totals(headers: Table) -> tuple[float, float]:
    """Packets and bytes."""
    return headers["weight"].sum(), (headers["weight"] * headers["wire_length"]).sum()
