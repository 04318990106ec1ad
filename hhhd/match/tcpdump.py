"""Matches in the language of tcpdump's filters."""

from collections.abc import Iterable

from hhhd.match import ranges
from hhhd.match.flags import flag_tests
from hhhd.match.ranges import Ranges
from hhhd.match.terms import (
    FIRST_FRAGMENT,
    HIGHEST,
    ICMP,
    IPV6_HEADER_BYTES,
    LATER_FRAGMENT,
    TCP,
    UDP,
    UNFRAGMENTED,
    Match,
    Term,
    ipv6_payload_lengths,
    protocol_in,
)

_KEYWORDS = {ICMP: "icmp", TCP: "tcp", UDP: "udp"}
_FRAGMENT_HEADER_BYTES = 8
_FRAGMENT_PROTOCOL = 44
_HAS_FRAGMENT_HEADER = f"ip6[6] = {_FRAGMENT_PROTOCOL}"


def tcpdump_filter(match: Match, version: int) -> str:
    """A filter for packets of one IP version, which can follow `dst net PREFIX and` as it is.

    The language has no loops, so the filter looks past no IPv6 extension header but a fragment's.
    """
    render = _ipv4 if version == 4 else _ipv6
    return _any(render(term) for term in match.terms) or "less 0"


def _any(choices: Iterable[str]) -> str:
    """In this language `and` binds no tighter than `or`, so both need parentheses."""
    listed = list(choices)
    if len(listed) < 2:
        return "".join(listed)
    return "(" + " or ".join(f"({c})" if " and " in c else c for c in listed) + ")"


def _among(field: str, values: Ranges, highest: int) -> str:
    def between(low: int, high: int) -> str:
        if low == high:
            return f"{field} = {low}"
        if high == highest:
            return f"{field} >= {low}"
        return f"{field} >= {low} and {field} <= {high}" if low else f"{field} <= {high}"

    return _any(between(*bounds) for bounds in values) or "less 0"


def _flags(field: str, values: Ranges) -> str:
    return _any(f"{field} & {test.mask:#04x} = {test.value:#04x}" for test in flag_tests(values))


def _fragment(field: str, offset: int, more: int, values: Ranges) -> str:
    """`offset` and `more` are the masks of the fragment offset and the "more fragments" bit."""
    either = f"{field} & {offset | more:#x}"
    tests = (f"{either} = 0", f"{either} = {more:#x}", f"{field} & {offset:#x} != 0")
    kinds = ranges.members(values)
    if len(kinds) == 1:
        return tests[kinds[0]]
    (missing,) = {0, 1, 2}.difference(kinds)
    return (f"{either} != 0", f"{either} != {more:#x}", f"{field} & {offset:#x} = 0")[missing]


def _ports(term: Term) -> list[str]:
    protocols = [_KEYWORDS[number] for number in ranges.members(term.protocol or ())]
    return [
        _any(
            f"{protocol} {side} " + (f"port {low}" if low == high else f"portrange {low}-{high}")
            for protocol in protocols
            for low, high in values
        )
        for side, values in (("src", term.src_port), ("dst", term.dst_port))
        if values
    ]


def _ipv4(term: Term) -> str:
    tests = _ports(term) if term.src_port or term.dst_port else []
    if term.protocol and not term.reads_transport:
        numbers = ranges.members(term.protocol)
        if _KEYWORDS.keys() >= set(numbers):
            tests.append(_any(_KEYWORDS[number] for number in numbers))
        else:
            tests.append(_among("ip[9]", term.protocol, HIGHEST["protocol"]))
    if term.tcp_flags:
        tests.append(_flags("tcp[13]", term.tcp_flags))
    if term.icmp_type:
        tests.append(_among("icmp[0]", term.icmp_type, HIGHEST["icmp_type"]))
    if term.fragment:
        tests.append(_fragment("ip[6:2]", 0x1FFF, 0x2000, term.fragment))
    if term.length:
        tests.append(_among("ip[2:2]", term.length, HIGHEST["length"]))
    return " and ".join(tests) or "ip"


def _ipv6(term: Term) -> str:
    """A fragment header moves the transport header, so there is a test for each layout."""
    tests = []
    if term._replace(length=None) != Term():
        last_kind = FIRST_FRAGMENT if term.reads_transport else LATER_FRAGMENT
        kinds = term.fragment or ((UNFRAGMENTED, last_kind),)
        fragment = [_HAS_FRAGMENT_HEADER]
        if kinds != ((UNFRAGMENTED, LATER_FRAGMENT),):
            fragment.append(_fragment("ip6[42:2]", 0xFFF8, 1, kinds))
        layouts = [fragment + _after_ipv6(term, 40, IPV6_HEADER_BYTES + _FRAGMENT_HEADER_BYTES)]
        if ranges.contains(kinds, UNFRAGMENTED):
            is_implied = term.protocol and not ranges.contains(term.protocol, _FRAGMENT_PROTOCOL)
            whole = [] if is_implied else [f"not {_HAS_FRAGMENT_HEADER}"]
            layouts.insert(0, whole + _after_ipv6(term, 6, IPV6_HEADER_BYTES))
        tests.append(_any(" and ".join(layout) for layout in layouts))
    if term.length:
        tests.append(_among("ip6[4:2]", ipv6_payload_lengths(term.length), HIGHEST["length"]))
    return " and ".join(tests) or "ip6"


def _after_ipv6(term: Term, protocol_at: int, transport_at: int) -> list[str]:
    places = {
        "protocol": f"ip6[{protocol_at}]",
        "src_port": f"ip6[{transport_at}:2]",
        "dst_port": f"ip6[{transport_at + 2}:2]",
        "tcp_flags": f"ip6[{transport_at + 13}]",
        "icmp_type": f"ip6[{transport_at}]",
    }
    tests = term.tests()
    if term.protocol:
        tests["protocol"] = ranges.of(*(protocol_in(6, n) for n in ranges.members(term.protocol)))
    return [
        _flags(place, tests[key]) if key == "tcp_flags" else _among(place, tests[key], HIGHEST[key])
        for key, place in places.items()
        if key in tests
    ]
