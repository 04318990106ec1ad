"""Rules as FlowSpec components (RFC 8955, 8956), in ExaBGP's notation."""

from collections.abc import Iterable, Iterator, Mapping

from hhhd.counting import Side
from hhhd.match import TCP_FLAGS, FlagTest, Ranges, Term, flag_tests, protocol_in, ranges
from hhhd.prefix import Prefix

_SIDES = {"dst": "destination", "src": "source"}
_COMPONENTS = {
    "dst_port": "destination-port",
    "src_port": "source-port",
    "icmp_type": "icmp-type",
    "length": "packet-length",
}
_FLAG_NAMES = {bit: {"psh": "push"}.get(name, name) for name, bit in TCP_FLAGS.items()}
# Routers differ on whether a first fragment has the is-fragment bit. These hold either way.
_FRAGMENTS = ("!is-fragment&!first-fragment", "first-fragment", "is-fragment&!first-fragment")
_ANY_FRAGMENT = ["is-fragment", "first-fragment"]


def flowspec_components(version: int, prefixes: Mapping[Side, Prefix], term: Term) -> Iterator[str]:
    for side, prefix in prefixes.items():
        yield f"{_SIDES[side]} {prefix}"
    for key, values in term.tests().items():
        if key == "protocol":
            numbers = ranges.of(*(protocol_in(version, n) for n in ranges.members(values)))
            yield _any("protocol" if version == 4 else "next-header", _numeric(numbers))
        elif key == "tcp_flags":
            yield _any("tcp-flags", map(_flags, flag_tests(values)))
        elif key == "fragment":
            kinds = [_FRAGMENTS[kind] for kind in ranges.members(values)]
            yield _any("fragment", _ANY_FRAGMENT if tuple(kinds) == _FRAGMENTS[1:] else kinds)
        else:
            yield _any(_COMPONENTS[key], _numeric(values))


def _any(component: str, tests: Iterable[str]) -> str:
    return f"{component} [ {' '.join(tests)} ]"


def _numeric(values: Ranges) -> list[str]:
    return [f"={low}" if low == high else f">={low}&<={high}" for low, high in values]


def _flags(test: FlagTest) -> str:
    present = [name for bit, name in _FLAG_NAMES.items() if bit & test.value]
    absent = [f"!{name}" for bit, name in _FLAG_NAMES.items() if bit & test.mask & ~test.value]
    return "&".join(present + absent) or "syn !syn"
