"""One filtering rule: prefixes on one side or both, one term, and the addresses that it spares."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from hhhd.counting import Side
from hhhd.match import Match, Term, dump_term, parse, tcpdump_filter
from hhhd.prefix import Prefix, PrefixSet
from hhhd.signature.flowspec import FlowSpec
from hhhd.signature.nftables import address_match, nftables_expressions

_SIDES: tuple[Side, ...] = ("dst", "src")
_HEADER_BYTES = {4: 20, 6: 40}
_RENDERINGS = ("filter", "nftables", "flowspec", "flowspec_exceptions")
_SHARES = ("coverage", "collateral", "service", "service_share", "new_connections")
"""A signature's JSON puts these beside each rule's own keys."""


@dataclass(frozen=True)
class Rule:
    """Rules that take the same packets are equal. Raises ValueError if it could take none."""

    dst: Prefix | None = None
    src: Prefix | None = None
    term: Term = field(default_factory=Term)
    spared: tuple[Prefix, ...] = ()
    """Addresses on the `remote_side` whose packets it never takes.

    They are kept as the fewest prefixes, without those that the rule could not have taken.
    """

    def __post_init__(self) -> None:
        if len({prefix.version for prefix in self.prefixes.values()}) != 1:
            raise ValueError("a rule needs a dst prefix, a src prefix, or both of one family")
        terms = Match([self.term]).terms
        lengths = terms[0].length if terms else None
        if not terms or (lengths and lengths[-1][1] < _HEADER_BYTES[self.version]):
            raise ValueError("no packet can match this rule")
        object.__setattr__(self, "term", terms[0])
        spared = PrefixSet(filter(self._remote.overlaps, self.spared))
        if spared.covers(self._remote):
            raise ValueError("no packet can match this rule, since it spares every address")
        object.__setattr__(self, "spared", tuple(spared))

    @property
    def prefixes(self) -> dict[Side, Prefix]:
        return {side: prefix for side in _SIDES if (prefix := getattr(self, side))}

    @property
    def version(self) -> int:
        return next(iter(self.prefixes.values())).version

    @property
    def remote_side(self) -> Side:
        """A rule without a destination stops outgoing traffic, so it spares destinations."""
        return "src" if self.dst else "dst"

    @property
    def _remote(self) -> Prefix:
        return self.prefixes.get(self.remote_side, Prefix(self.version, 0, 0))

    def sparing(self, prefixes: Iterable[Prefix]) -> "Rule | None":
        """The rule with these addresses spared as well, or None if it would then take nothing."""
        try:
            return replace(self, spared=(*self.spared, *prefixes))
        except ValueError:
            return None

    def exception(self, spared: Prefix) -> "Rule":
        """The packets that it would take, were this prefix not spared."""
        prefixes = self.prefixes | {self.remote_side: spared}
        return Rule(prefixes.get("dst"), prefixes.get("src"), self.term)

    @property
    def filter(self) -> str:
        """Exactly its packets, in tcpdump's language."""
        tests = [f"{side} net {prefix}" for side, prefix in self.prefixes.items()]
        if self.term.tests():
            tests.append(tcpdump_filter(Match([self.term]), self.version))
        tests += [f"not {self.remote_side} net {prefix}" for prefix in self.spared]
        return " and ".join(tests)

    @property
    def nftables(self) -> list[str]:
        """Matches without a verdict. Each of its packets meets exactly one of them."""
        addresses = [address_match(side, [prefix]) for side, prefix in self.prefixes.items()]
        if self.spared:
            addresses.append(address_match(self.remote_side, self.spared, negated=True))
        return nftables_expressions(self.version, addresses, self.term)

    @property
    def flowspec(self) -> str:
        """The body of a `match` section in ExaBGP's language. It leaves `spared` out."""
        return str(FlowSpec.of(self.dst, self.src, self.term))

    @property
    def flowspec_exceptions(self) -> list[str]:
        """FlowSpec cannot negate a prefix, so each spared one is a route that accepts."""
        return [self.exception(prefix).flowspec for prefix in self.spared]

    def __str__(self) -> str:
        words = [f"{side} {prefix}" for side, prefix in self.prefixes.items()]
        if self.term.tests():
            words.append(str(Match([self.term])))
        if self.spared:
            first, *others = self.spared
            words.append(f"except {'from' if self.remote_side == 'src' else 'to'} {first}")
            if others:
                words.append(f"and {others[0]}" if len(others) == 1 else f"and {len(others)} more")
        return " ".join(words)

    def as_json(self) -> dict[str, Any]:
        return dict(self._json)

    @cached_property
    def _json(self) -> dict[str, Any]:
        """It is cached because every event of the rule's incident repeats it."""
        prefixes: dict[str, Any] = {side: str(prefix) for side, prefix in self.prefixes.items()}
        spared = {"spared": list(map(str, self.spared))} if self.spared else {}
        renderings = {key: text for key in _RENDERINGS if (text := getattr(self, key))}
        return prefixes | dump_term(self.term) | spared | renderings

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Rule":
        """Reads the prefixes and the term, and trusts no rendering. Raises ValueError."""
        prefixes = {side: Prefix.parse(str(data[side])) for side in _SIDES if side in data}
        if not isinstance(listed := data.get("spared", []), list):
            raise ValueError("spared must be a list of prefixes")
        spared = tuple(Prefix.parse(str(each)) for each in listed)
        not_tests = (*_SIDES, "spared", *_RENDERINGS, *_SHARES)
        tests = {key: value for key, value in data.items() if key not in not_tests}
        term, *others = parse(tests).terms if tests else (Term(),)
        if others:
            raise ValueError(f"this takes {1 + len(others)} rules to say; give each on its own")
        return cls(prefixes.get("dst"), prefixes.get("src"), term, spared)
