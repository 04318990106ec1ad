"""Sampled headers, summed up in the form that events carry."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from hhhd.counting import Side
from hhhd.detect.profile.labels import label
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.headers import ABSENT, Header

MAX_ENTRIES = 5
"""In each list of a profile."""

_LEAST_SHARE = 0.03
_HEAVY_PEER = 0.1
_WIDEST_PEER = {4: 8, 6: 16}
"""Any sample has a tenth of its addresses in some /3, so a prefix that wide says nothing."""
_PROTOCOLS = {1: "icmp", 4: "ipip", 6: "tcp", 17: "udp", 33: "dccp", 41: "ipv6", 47: "gre"}
_PROTOCOLS |= {50: "esp", 51: "ah", 58: "icmpv6", 132: "sctp", 136: "udplite"}
_FLAGS = ("FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR")


def summarise(headers: Sequence[Header], by: Side, match: str | None = None) -> dict[str, Any]:
    """`match` names the class that the headers were taken from."""
    if not headers:
        return {"packets": 0}
    column = dict(zip(Header._fields, zip(*headers, strict=True), strict=True))
    protocols, lengths = column["protocol"], column["wire_length"]
    shares = _Shares(column["weight"], lengths)
    peers = column["dst" if by == "src" else "src"]
    name = label(headers, by)
    return {
        "packets": len(headers),
        **({"match": match} if match else {}),
        **({"label": name} if name else {}),
        "protocols": [
            {"protocol": _protocol_name(protocol), **share}
            for protocol, share in shares.leading(protocols)
        ],
        "src_ports": _ports(shares, protocols, column["src_port"]),
        "dst_ports": _ports(shares, protocols, column["dst_port"]),
        "tcp_flags": [
            {"flags": _flag_names(bits), **share}
            for bits, share in shares.leading(column["tcp_flags"])
        ],
        "sizes": _sizes(lengths, shares.packets),
        "fragments": round(
            sum(s for s, cut in zip(shares.packets, column["fragment"], strict=True) if cut), 3
        ),
        "other_side": {
            "addresses": len(set(peers)),
            "prefixes": _heavy_peers(peers, shares.packets),
        },
    }


class _Shares:
    """Each sampled packet's part of all the packets, and of all the bytes."""

    def __init__(self, weights: Sequence[float], lengths: Sequence[int]) -> None:
        sizes = [weight * length for weight, length in zip(weights, lengths, strict=True)]
        packets, size = sum(weights), sum(sizes) or 1
        self.packets = [weight / packets for weight in weights]
        self._bytes = [part / size for part in sizes]

    def leading(self, keys: Iterable[int]) -> list[tuple[int, dict[str, float]]]:
        """The keys that lead by packets or by bytes: amplified floods are few, large packets."""
        totals: dict[int, list[float]] = {}
        for key, packets, size in zip(keys, self.packets, self._bytes, strict=True):
            if key in totals:
                total = totals[key]
                total[0] += packets
                total[1] += size
            elif key != ABSENT:
                totals[key] = [packets, size]
        # In a small sample, one packet alone is no pattern.
        least = max(_LEAST_SHARE, min(1.5 / len(self.packets), 0.5))
        notable = [item for item in totals.items() if max(item[1]) >= least]
        notable.sort(key=lambda item: -max(item[1]))
        return [
            (key, {"share": round(packets, 3), "byte_share": round(size, 3)})
            for key, (packets, size) in notable[:MAX_ENTRIES]
        ]


def _protocol_name(protocol: int) -> str:
    return _PROTOCOLS.get(protocol) or str(protocol)


def _flag_names(bits: int) -> str:
    return "+".join(name for bit, name in enumerate(_FLAGS) if bits >> bit & 1) or "none"


def _ports(shares: _Shares, protocols: Sequence[int], ports: Sequence[int]) -> list[dict[str, Any]]:
    pairs = zip(protocols, ports, strict=True)
    keys = [ABSENT if port == ABSENT else protocol << 16 | port for protocol, port in pairs]
    return [
        {"protocol": _protocol_name(key >> 16), "port": key & 0xFFFF, **share}
        for key, share in shares.leading(keys)
    ]


def _sizes(lengths: Sequence[int], shares: Sequence[float]) -> dict[str, int]:
    ordered = sorted(zip(lengths, shares, strict=True))
    middle = bisect_left(list(accumulate(share for _, share in ordered)), 0.5)
    return {
        "min": ordered[0][0],
        "median": ordered[middle][0],
        "mean": round(sum(length * share for length, share in ordered)),
        "max": ordered[-1][0],
    }


def _heavy_peers(peers: Sequence[bytes], shares: Sequence[float]) -> list[dict[str, Any]]:
    """The hierarchical heavy hitters of the sample. Each share leaves out those inside it."""
    totals: defaultdict[bytes, float] = defaultdict(float)
    for peer, share in zip(peers, shares, strict=True):
        totals[peer] += share
    networks = defaultdict(list)
    for peer, share in totals.items():
        version = 4 if len(peer) == 4 else 6
        networks[version, peer[: _WIDEST_PEER[version] // 8]].append((int.from_bytes(peer), share))
    found: list[tuple[float, Prefix]] = []
    for (version, _), hosts in networks.items():
        _collect(version, sorted(hosts), found)
    found.sort(key=lambda item: (-item[0], item[1]))
    return [{"prefix": str(p), "share": round(share, 3)} for share, p in found[:MAX_ENTRIES]]


def _collect(
    version: int, hosts: list[tuple[int, float]], found: list[tuple[float, Prefix]]
) -> float:
    """Add the heavy prefixes among sorted hosts to `found`. Gives the share that is left over."""
    residual = sum(share for _, share in hosts)
    if residual <= _HEAVY_PEER:
        return residual
    host_bits = (hosts[0][0] ^ hosts[-1][0]).bit_length()
    cover = Prefix(version, hosts[0][0] >> host_bits << host_bits, WIDTH[version] - host_bits)
    if host_bits:
        middle = bisect_left(hosts, (cover.halves()[1].network, 0.0))
        residual = _collect(version, hosts[:middle], found) + _collect(
            version, hosts[middle:], found
        )
    if residual <= _HEAVY_PEER:
        return residual
    found.append((residual, cover))
    return 0.0
