"""Rules as nftables matches, for a table of the inet or netdev family."""

from collections.abc import Iterable, Mapping
from functools import reduce
from operator import or_

from hhhd.counting import Side
from hhhd.match import TCP_FLAGS, Ranges, Term, flag_tests, protocol_in, ranges
from hhhd.match.terms import FIRST_FRAGMENT, HIGHEST, LATER_FRAGMENT, TCP, UDP, UNFRAGMENTED
from hhhd.prefix import Prefix

_SIDES = {"dst": "daddr", "src": "saddr"}
_PORTS = {"src_port": "sport", "dst_port": "dport"}
_HEADERS = {ranges.of(TCP): "tcp", ranges.of(UDP): "udp"}
_FLAG_NAMES = {bit: {"ece": "ecn"}.get(name, name) for name, bit in TCP_FLAGS.items()}
_IPV6_HEADER = 40
_IPV4_FRAGMENTS = {
    (UNFRAGMENTED,): "0x3fff == 0",
    (FIRST_FRAGMENT,): "0x3fff == 0x2000",
    (LATER_FRAGMENT,): "0x1fff != 0",
    (FIRST_FRAGMENT, LATER_FRAGMENT): "0x3fff != 0",
    (UNFRAGMENTED, LATER_FRAGMENT): "0x3fff != 0x2000",
    (UNFRAGMENTED, FIRST_FRAGMENT): "0x1fff == 0",
}
_IPV6_FRAGMENTS = (
    "exthdr frag missing",
    "frag frag-off 0 frag more-fragments 1",
    "frag frag-off != 0",
)


def nftables_expressions(version: int, prefixes: Mapping[Side, Prefix], term: Term) -> list[str]:
    """A packet matches the rule if it matches any of these."""
    ip = "ip" if version == 4 else "ip6"
    tests = [f"{ip} {_SIDES[side]} {prefix}" for side, prefix in prefixes.items()]
    header = _HEADERS.get(term.protocol or (), "th")
    if term.protocol and (header == "th" or not term.reads_transport):
        numbers = ranges.of(*(protocol_in(version, n) for n in ranges.members(term.protocol)))
        tests.append(f"meta l4proto {_numbers(numbers)}")
    for key, field in _PORTS.items():
        if ports := getattr(term, key):
            tests.append(f"{header} {field} {_numbers(ports)}")
    if term.tcp_flags:
        tests.append(_flags(term.tcp_flags))
    if term.icmp_type:
        tests.append(f"{'icmp' if version == 4 else 'icmpv6'} type {_numbers(term.icmp_type)}")
    if term.length:
        tests.append(f"{ip} length {_numbers(term.length if version == 4 else _payloads(term))}")
    if not term.fragment:
        return [" ".join(tests)]
    return [" ".join([*tests, test]) for test in _fragments(version, term.fragment)]


def _set(items: Iterable[str]) -> str:
    first, *others = items
    return "{ " + ", ".join([first, *others]) + " }" if others else first


def _numbers(values: Ranges) -> str:
    return _set(str(low) if low == high else f"{low}-{high}" for low, high in values)


def _flags(values: Ranges) -> str:
    def names(bits: int) -> str:
        return " | ".join(name for bit, name in _FLAG_NAMES.items() if bit & bits) or "0x0"

    mask = reduce(or_, (test.mask for test in flag_tests(values))) or TCP_FLAGS["syn"]
    accepted = sorted({flags & mask for flags in ranges.members(values)})
    return f"tcp flags & ({names(mask)}) == {_set(map(names, accepted))}"


def _payloads(term: Term) -> Ranges:
    """IPv6's length field leaves its header out."""
    top = HIGHEST["length"]
    return ranges.union(
        (max(low - _IPV6_HEADER, 0), top if high == top else high - _IPV6_HEADER)
        for low, high in term.length or ()
        if high >= _IPV6_HEADER
    )


def _fragments(version: int, values: Ranges) -> list[str]:
    kinds = tuple(ranges.members(values))
    if version == 4:
        return [f"ip frag-off & {_IPV4_FRAGMENTS[kinds]}"]
    if kinds == (FIRST_FRAGMENT, LATER_FRAGMENT):
        return ["exthdr frag exists"]
    return [_IPV6_FRAGMENTS[kind] for kind in kinds]
