"""One filtering rule: prefixes on one side or both, and one term."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hhhd.counting import Side
from hhhd.match import Match, Term, dump_term, parse, tcpdump_filter
from hhhd.prefix import Prefix
from hhhd.signature.flowspec import flowspec_components
from hhhd.signature.nftables import nftables_expressions

_SIDES: tuple[Side, ...] = ("dst", "src")
_HEADER = {4: 20, 6: 40}
_RENDERINGS = ("filter", "nftables", "flowspec")


@dataclass(frozen=True)
class Rule:
    """Rules that take the same packets are equal. Raises ValueError if it could take none."""

    dst: Prefix | None = None
    src: Prefix | None = None
    term: Term = field(default_factory=Term)

    def __post_init__(self) -> None:
        if len({prefix.version for prefix in self.prefixes.values()}) != 1:
            raise ValueError("a rule needs a dst prefix, a src prefix, or both of one family")
        terms = Match([self.term]).terms
        if not terms or (terms[0].length and terms[0].length[-1][1] < _HEADER[self.version]):
            raise ValueError("no packet can match this rule")
        object.__setattr__(self, "term", terms[0])

    @property
    def prefixes(self) -> dict[Side, Prefix]:
        return {side: prefix for side in _SIDES if (prefix := getattr(self, side))}

    @property
    def version(self) -> int:
        return next(iter(self.prefixes.values())).version

    @property
    def filter(self) -> str:
        """In tcpdump's language."""
        tests = [f"{side} net {prefix}" for side, prefix in self.prefixes.items()]
        if self.term.tests():
            tests.append(tcpdump_filter(Match([self.term]), self.version))
        return " and ".join(tests)

    @property
    def nftables(self) -> list[str]:
        """Matches without a verdict. It takes two only for some tests of IPv6 fragments."""
        return nftables_expressions(self.version, self.prefixes, self.term)

    @property
    def flowspec(self) -> str:
        """The body of a `match` section in ExaBGP's language."""
        components = flowspec_components(self.version, self.prefixes, self.term)
        return " ".join(f"{component};" for component in components)

    def __str__(self) -> str:
        prefixes = " ".join(f"{side} {prefix}" for side, prefix in self.prefixes.items())
        return f"{prefixes} {Match([self.term])}" if self.term.tests() else prefixes

    def as_json(self) -> dict[str, Any]:
        return dict(self._json)

    @cached_property
    def _json(self) -> dict[str, Any]:
        """Every event of its incident repeats it."""
        prefixes: dict[str, Any] = {side: str(prefix) for side, prefix in self.prefixes.items()}
        return prefixes | dump_term(self.term) | {key: getattr(self, key) for key in _RENDERINGS}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Rule":
        """Reads prefixes and terms, and trusts no rendering. Raises ValueError."""
        prefixes = {side: Prefix.parse(str(data[side])) for side in _SIDES if side in data}
        derived = (*_SIDES, *_RENDERINGS, "coverage", "collateral")
        tests = {key: value for key, value in data.items() if key not in derived}
        term, *others = parse(tests).terms if tests else (Term(),)
        if others:
            raise ValueError(f"this takes {1 + len(others)} rules to say; give each on its own")
        return cls(prefixes.get("dst"), prefixes.get("src"), term)
