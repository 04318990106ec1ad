"""The match of a FlowSpec route (RFC 8955, 8956): its text for ExaBGP, its size and its order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import NamedTuple

from hhhd.match import TCP_FLAGS, FlagTest, Ranges, Term, flag_tests, protocol_in, ranges
from hhhd.match.terms import FIRST_FRAGMENT, LATER_FRAGMENT, UNFRAGMENTED
from hhhd.prefix import Prefix

PORTABLE_OPERATORS = 5
"""FRR resets the session if one component has more operators than this."""

Precedence = tuple[int, int, tuple[tuple[int, bytes], ...]]
"""Of two matches that overlap, a router tries the one with the lower value first."""

_TYPES_AND_NAMES = {
    "protocol": (3, "protocol"),
    "dst_port": (5, "destination-port"),
    "src_port": (6, "source-port"),
    "icmp_type": (7, "icmp-type"),
    "tcp_flags": (9, "tcp-flags"),
    "length": (10, "packet-length"),
    "fragment": (12, "fragment"),
}
_ONE_ALTERNATIVE = ("icmp-type", "tcp-flags", "fragment")
"""IOS XR documents a single value or bit mask for each of these, so none is sent as a list."""
_NO_MORE_COMPONENTS = 256, b""

# The bits of an operator's first byte, from section 4.2.1 of RFC 8955.
_END_OF_LIST, _AND, _TWO_BYTES = 0x80, 0x40, 0x10
_COMPARISONS = {"=": 0x01, ">=": 0x03, "<=": 0x05}
_ANY_BIT, _ALL_BITS, _NO_BIT = 0x00, 0x01, 0x02

_FLAG_NAMES = {bit: "push" if name == "psh" else name for name, bit in TCP_FLAGS.items()}


class Operator(NamedTuple):
    """One comparison of a field with a value."""

    bits: int
    value: int
    text: str


Alternative = tuple[Operator, ...]
"""Operators that must all hold."""

_IS_FRAGMENT = Operator(_ANY_BIT, 0x02, "is-fragment")
_IS_FIRST = Operator(_ANY_BIT, 0x04, "first-fragment")
_NOT_FRAGMENT = Operator(_NO_BIT, 0x02, "!is-fragment")
_NOT_FIRST = Operator(_NO_BIT, 0x04, "!first-fragment")
# Routers differ on whether a first fragment has the is-fragment bit. These hold either way.
_FRAGMENTS = {
    UNFRAGMENTED: (_NOT_FRAGMENT, _NOT_FIRST),
    FIRST_FRAGMENT: (_IS_FIRST,),
    LATER_FRAGMENT: (_IS_FRAGMENT, _NOT_FIRST),
}


class Component(NamedTuple):
    """The test of one field, which a packet passes if it meets any alternative."""

    type: int
    name: str
    alternatives: tuple[Alternative, ...]

    def __str__(self) -> str:
        texts = ("&".join(operator.text for operator in each) for each in self.alternatives)
        return f"{self.name} [ {' '.join(texts)} ]"

    def split(self, max_operators: int) -> Iterator["Component"]:
        """An alternative is never split, so a range or a test of flags may exceed a low limit."""
        limit = 1 if self.name in _ONE_ALTERNATIVE else max_operators
        part: list[Alternative] = []
        for alternative in self.alternatives:
            if part and sum(map(len, part)) + len(alternative) > limit:
                yield self._replace(alternatives=tuple(part))
                part = []
            part.append(alternative)
        yield self._replace(alternatives=tuple(part))

    def encoded(self) -> bytes:
        """Its operators as they are sent, which is what routers compare to order two routes."""
        data, last = bytearray(), 0
        for alternative in self.alternatives:
            for position, (bits, value, _) in enumerate(alternative):
                last, is_long = len(data), value > 0xFF
                data.append(bits | (_AND if position else 0) | (_TWO_BYTES if is_long else 0))
                data += value.to_bytes(2 if is_long else 1)
        data[last] |= _END_OF_LIST
        return bytes(data)


@dataclass(frozen=True, slots=True)
class FlowSpec:
    dst: Prefix | None
    src: Prefix | None
    components: tuple[Component, ...]

    @classmethod
    def of(cls, dst: Prefix | None, src: Prefix | None, term: Term) -> "FlowSpec":
        version = next(prefix.version for prefix in (dst, src) if prefix)
        tests = term.tests().items()
        return cls(dst, src, tuple(_component(version, key, values) for key, values in tests))

    def __str__(self) -> str:
        """The body of a `match` section in ExaBGP's language."""
        sides = ("destination", self.dst), ("source", self.src)
        prefixes = [f"{name} {prefix}" for name, prefix in sides if prefix]
        return " ".join(f"{test};" for test in [*prefixes, *self.components])

    def split(self, max_operators: int) -> Iterator["FlowSpec"]:
        """Matches that together take exactly its packets, each within the limit."""
        parts = (component.split(max_operators) for component in self.components)
        return (replace(self, components=each) for each in product(*parts))

    @property
    def precedence(self) -> Precedence:
        """The order of section 5.1 of RFC 8955, for matches that one packet can meet.

        Prefixes that hold the same address differ only in length, so nothing else is compared.
        """
        dst, src = (-prefix.length if prefix else 1 for prefix in (self.dst, self.src))
        components = sorted((each.type, each.encoded()) for each in self.components)
        return dst, src, (*components, _NO_MORE_COMPONENTS)


def _component(version: int, key: str, values: Ranges) -> Component:
    number, name = _TYPES_AND_NAMES[key]
    if key == "tcp_flags":
        return Component(number, name, tuple(chain(*map(_flags, flag_tests(values)))))
    if key == "fragment":
        return Component(number, name, _fragments(values))
    if key == "protocol" and version == 6:
        name = "next-header"
        values = ranges.of(*(protocol_in(version, each) for each in ranges.members(values)))
    return Component(number, name, tuple(_between(low, high) for low, high in values))


def _between(low: int, high: int) -> Alternative:
    tests = [("=", low)] if low == high else [(">=", low), ("<=", high)]
    return tuple(Operator(_COMPARISONS[sign], value, f"{sign}{value}") for sign, value in tests)


def _fragments(values: Ranges) -> tuple[Alternative, ...]:
    kinds = ranges.members(values)
    if kinds == [FIRST_FRAGMENT, LATER_FRAGMENT]:
        return (_IS_FRAGMENT,), (_IS_FIRST,)
    return tuple(_FRAGMENTS[kind] for kind in kinds)


def _flags(test: FlagTest) -> list[Alternative]:
    """Each flag has an operator of its own while they fit, since no router can misread that."""
    if not test.mask:
        return [(_flag_operator(bits, TCP_FLAGS["syn"]),) for bits in (_ANY_BIT, _NO_BIT)]
    present, absent = test.value, test.mask & ~test.value
    if test.mask.bit_count() > PORTABLE_OPERATORS:
        masks = [(_ALL_BITS, present), (_NO_BIT, absent)]
    else:
        masks = [(_ANY_BIT, present & flag) for flag in _FLAG_NAMES]
        masks += [(_NO_BIT, absent & flag) for flag in _FLAG_NAMES]
    return [tuple(_flag_operator(bits, flags) for bits, flags in masks if flags)]


def _flag_operator(bits: int, flags: int) -> Operator:
    sign = {_ANY_BIT: "", _ALL_BITS: "=", _NO_BIT: "!"}[bits]
    names = "+".join(name for flag, name in _FLAG_NAMES.items() if flag & flags)
    return Operator(bits, flags, sign + names)
