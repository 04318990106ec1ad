"""The order in which rules that overlap are tried, which is the same on routers and in nftables.

The first clause that a packet meets decides its fate, as in FlowSpec. A packet that is under a
rate limit therefore passes, and so does one that a rule spares: no later rule sees either.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from hhhd.prefix import Prefix
from hhhd.signature.flowspec import FlowSpec, Precedence
from hhhd.signature.nftables import address_match, nftables_expressions
from hhhd.signature.rule import Rule


class Clause(NamedTuple):
    """Either a rule's own action, or an exception that accepts some of the packets it spares."""

    rule: Rule
    spared: tuple[Prefix, ...] = ()
    """The remote addresses of an exception. It is empty for the rule's own action."""

    @property
    def nftables(self) -> list[str]:
        """Matches without a verdict. They rely on the rule's exceptions being tried first."""
        sides = {side: (prefix,) for side, prefix in self.rule.prefixes.items()}
        exception = {self.rule.remote_side: self.spared} if self.spared else {}
        addresses = [address_match(*each) for each in (sides | exception).items()]
        return nftables_expressions(self.rule.version, addresses, self.rule.term)


def in_order(rules: Iterable[Rule]) -> list[Clause]:
    """The clauses of these rules, in the order of RFC 8955."""
    ranked = [each for rule in rules for each in _ranked_clauses(rule)]
    # An exception wins over a rule that has exactly the same match.
    ranked.sort(key=lambda each: (each[0], not each[1].spared))
    clauses: list[Clause] = []
    for are_exceptions, group in groupby(ranked, key=lambda each: bool(each[1].spared)):
        run = [clause for _, clause in group]
        clauses += _joined(run) if are_exceptions else run
    return clauses


def _ranked_clauses(rule: Rule) -> Iterable[tuple[Precedence, Clause]]:
    yield _precedence(rule), Clause(rule)
    by_length = defaultdict(list)
    for prefix in rule.spared:
        by_length[prefix.length].append(prefix)
    for prefixes in by_length.values():
        yield _precedence(rule.exception(prefixes[0])), Clause(rule, tuple(prefixes))


def _precedence(rule: Rule) -> Precedence:
    return FlowSpec.of(rule.dst, rule.src, rule.term).precedence


def _joined(exceptions: Iterable[Clause]) -> list[Clause]:
    """Exceptions that follow one another all accept, so one clause for each rule is enough."""
    spared: defaultdict[Rule, list[Prefix]] = defaultdict(list)
    for exception in exceptions:
        spared[exception.rule] += exception.spared
    return [Clause(rule, tuple(sorted(prefixes))) for rule, prefixes in spared.items()]
