"""Sampled headers, summed up in the form that events carry."""

from bisect import bisect_left
from itertools import accumulate
from operator import mul
from typing import Any

from hhhd.counting import Side
from hhhd.detect.profile.labels import label
from hhhd.match import UNFRAGMENTED
from hhhd.native.packet._headers import shares_by
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.headers import ABSENT, Table

MAX_ENTRIES = 5
"""Each list of a profile has at most this many entries."""

_LEAST_SHARE = 0.03
_HEAVY_PEER = 0.1
_WIDEST_PEER = {4: 8, 6: 16}
"""Any sample has a tenth of its addresses in some /3, so a prefix that wide says nothing."""
_PROTOCOLS = {1: "icmp", 4: "ipip", 6: "tcp", 17: "udp", 33: "dccp", 41: "ipv6", 47: "gre"}
_PROTOCOLS |= {50: "esp", 51: "ah", 58: "icmpv6", 132: "sctp", 136: "udplite"}
_FLAGS = ("FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR")


def summarise(headers: Table, by: Side, match: str | None = None) -> dict[str, Any]:
    """`match` names the class that the headers were taken from."""
    if not len(headers):
        return {"packets": 0}
    peers = _packet_shares(headers, "dst" if by == "src" else "src")
    fragments = _packet_shares(headers, "fragment")
    name = label(headers, by)
    return {
        "packets": len(headers),
        **({"match": match} if match else {}),
        **({"label": name} if name else {}),
        "protocols": [
            {"protocol": _protocol_name(protocol), **share}
            for protocol, share in _leading(headers, "protocol")
        ],
        "src_ports": _ports(headers, "src_port"),
        "dst_ports": _ports(headers, "dst_port"),
        "tcp_flags": [
            {"flags": _flag_names(bits), **share} for bits, share in _leading(headers, "tcp_flags")
        ],
        "sizes": _sizes(_packet_shares(headers, "wire_length")),
        "fragments": round(sum([s for kind, s in fragments.items() if kind != UNFRAGMENTED]), 3),
        "other_side": {"addresses": len(peers), "prefixes": _heavy_peers(peers)},
    }


def _packet_shares(headers: Table, field: str) -> dict[Any, float]:
    return {value: packets for value, (packets, _) in shares_by(headers, (field,)).items()}


def _leading(headers: Table, *fields: str) -> list[tuple[Any, dict[str, float]]]:
    """The values that lead by packets or by bytes, since an amplified flood has few packets."""
    # In a small sample, one packet alone is no pattern.
    shares = shares_by(headers, fields, max(_LEAST_SHARE, min(1.5 / len(headers), 0.5)))
    notable = [key for key in shares if (key[-1] if fields[1:] else key) != ABSENT]
    notable.sort(key=lambda key: -max(shares[key]))
    return [
        (key, {"share": round(shares[key][0], 3), "byte_share": round(shares[key][1], 3)})
        for key in notable[:MAX_ENTRIES]
    ]


def _protocol_name(protocol: int) -> str:
    return _PROTOCOLS.get(protocol) or str(protocol)


def _flag_names(bits: int) -> str:
    return "+".join(name for bit, name in enumerate(_FLAGS) if bits >> bit & 1) or "none"


def _ports(headers: Table, field: str) -> list[dict[str, Any]]:
    return [
        {"protocol": _protocol_name(protocol), "port": port, **share}
        for (protocol, port), share in _leading(headers, "protocol", field)
    ]


def _sizes(shares: dict[int, float]) -> dict[str, int]:
    lengths = sorted(shares)
    ordered = list(map(shares.__getitem__, lengths))
    return {
        "min": lengths[0],
        "median": lengths[bisect_left(list(accumulate(ordered))[:-1], 0.5)],
        "mean": round(sum(map(mul, lengths, ordered))),
        "max": lengths[-1],
    }


def _heavy_peers(peers: dict[bytes, float]) -> list[dict[str, Any]]:
    """The hierarchical heavy hitters of the sample. Each share leaves out those inside it."""
    found: list[tuple[float, Prefix]] = []
    for version, width in WIDTH.items():
        hosts = sorted([peer for peer in peers if 8 * len(peer) == width])
        _collect(version, hosts, list(map(peers.__getitem__, hosts)), found)
    found.sort(key=lambda item: (-item[0], item[1]))
    return [{"prefix": str(p), "share": round(share, 3)} for share, p in found[:MAX_ENTRIES]]


def _collect(
    version: int, hosts: list[bytes], shares: list[float], found: list[tuple[float, Prefix]]
) -> float:
    """Add the heavy prefixes among sorted hosts to `found`. Gives the share that is left over."""
    residual = sum(shares)
    if residual <= _HEAVY_PEER:
        return residual
    first, last = int.from_bytes(hosts[0]), int.from_bytes(hosts[-1])
    if bits := (first ^ last).bit_length():
        middle = bisect_left(hosts, (last >> bits - 1 << bits - 1).to_bytes(len(hosts[0])))
        residual = _collect(version, hosts[:middle], shares[:middle], found)
        residual += _collect(version, hosts[middle:], shares[middle:], found)
    if residual <= _HEAVY_PEER or WIDTH[version] - bits < _WIDEST_PEER[version]:
        return residual
    found.append((residual, Prefix(version, first >> bits << bits, WIDTH[version] - bits)))
    return 0.0
