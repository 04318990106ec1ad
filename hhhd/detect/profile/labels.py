"""A plain name for a flood, where the sample leaves little doubt. Otherwise none."""

from collections import defaultdict
from collections.abc import Sequence

from hhhd.counting import Side
from hhhd.match import AMPLIFIERS
from hhhd.match.terms import ICMP, ICMPV6, TCP, UDP
from hhhd.signature.headers import ABSENT, Header

FEWEST_PACKETS = 8

_EVIDENT = 0.6
"""The share of the packets that a label must explain; for reflection, of packets or bytes."""
_OVERWHELMING = 0.9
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


def label(headers: Sequence[Header], by: Side) -> str | None:
    if len(headers) < FEWEST_PACKETS:
        return None
    return _reflection(headers, by) or _flood(headers)


def _flood(headers: Sequence[Header]) -> str | None:
    shares: defaultdict[str, float] = defaultdict(float)
    total = sum(header.weight for header in headers)
    for header in headers:
        if name := _flood_of(header):
            shares[name] += header.weight / total
    if name := max(shares, key=shares.__getitem__, default=None):
        if shares[name] >= _EVIDENT:
            return name
        if shares["SYN flood"] + shares["SYN-ACK reflection"] >= _OVERWHELMING:
            return "SYN and SYN-ACK flood"
    return None


def _flood_of(header: Header) -> str | None:
    """Plain UDP, ACKs and tunnels are also what heavy, honest traffic is made of."""
    if header.tcp_flags != ABSENT:
        return _TCP_FLOODS.get(header.tcp_flags & (_FIN | _SYN | _RST | _ACK))
    if header.protocol in (ICMP, ICMPV6):
        return "ICMP flood"
    return "Fragment flood" if header.fragment and header.protocol in (TCP, UDP) else None


def _reflection(headers: Sequence[Header], by: Side) -> str | None:
    answers = defaultdict(list)
    tails = []
    for header in headers:
        if header.protocol != UDP:
            continue
        if header.src_port in AMPLIFIERS:
            answers[header.src_port].append(header)
        elif header.src_port == ABSENT and header.fragment:
            tails.append(header)
    if not answers:
        return None

    port = max(answers, key=lambda port: _bytes(answers[port]))
    flood = answers[port]
    # Only a datagram's first fragment has ports.
    if fragmented := any(header.fragment for header in flood):
        flood += tails
    packets = sum(header.weight for header in flood)
    share = max(packets / sum(h.weight for h in headers), _bytes(flood) / max(_bytes(headers), 1))
    if share < _EVIDENT or (port == 53 and _bytes(flood) < _AMPLIFIED_DNS * packets):
        return None
    # A server answers many clients, and a client hears one server. Neither is a reflection.
    if by == "src":
        converges = len({header.dst[:-1] for header in flood}) == 1
    else:
        converges = fragmented or len({header.src for header in flood}) >= _FEWEST_REFLECTORS
    return f"{AMPLIFIERS[port]} reflection" if converges else None


def _bytes(headers: Sequence[Header]) -> float:
    return sum(header.weight * header.wire_length for header in headers)
