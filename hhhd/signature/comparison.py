"""An incident's packets beside its prefix's usual ones, and the signature that tells them apart."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hhhd.counting import Side
from hhhd.match import Match
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature import candidates
from hhhd.signature.excess import Excess, kinds_of
from hhhd.signature.headers import Table, join, within
from hhhd.signature.rule import Rule
from hhhd.signature.search import Limits, Search
from hhhd.signature.services import Services, service_of
from hhhd.signature.signature import Shares, Signature
from hhhd.signature.table import OTHER_SIDE, addresses, in_class, in_rule, in_rules, resample, share

FEWEST_USUAL = 100
"""With none of these taken, the collateral is under 3% at 95% confidence."""

_LEAST_FLOOD = 1 / 4
"""A smaller excess is not what made the prefix heavy."""
_LEAST_COVERAGE = 1 / 2
_AMPLE_COVERAGE = 0.992
"""What is left beyond this is as likely honest as not, and is worth no further rule."""
_COLLATERAL_LIMITS = (0.009, 0.1)
"""First one that leaves room for the sample's error under 1%, then one for a person to weigh."""
_LEAST_GAIN = 0.005
_LEAST_GAIN_UNKNOWN = 0.1
"""Without the usual traffic, a small part of the packets may well be honest."""
_FLOOD_ROWS = 512
_TRAIN = 1.5
"""Sampled packets come in trains, so this many tell as much as one on its own."""
_WIDEST_PEER = {4: 16, 6: 32}
_ONE_SITE = {4: 24, 6: 48}
_ONE_VECTOR = 0.8


class Comparison:
    """`match` is the detector's class. Only its packets are flood, but all are collateral."""

    def __init__(
        self, prefix: Prefix, by: Side, usual: Table, match: Match | None, in_bytes: bool
    ) -> None:
        self.is_known = len(usual) >= FEWEST_USUAL
        self._prefix, self._by, self._match, self._in_bytes = prefix, by, match, in_bytes
        self._usual = usual
        self._counted = usual.compress(in_class(usual, match)) if match else usual
        if not len(self._counted) and self.is_known:
            self._counted = usual  # None of them is like the class, which is all that matters.

    def signature(
        self, present: Table, any_class: Table, earlier: Sequence[Rule] = ()
    ) -> Signature:
        """`present` holds the incident's class, and `any_class` all the prefix's traffic."""
        if not self.is_known:
            return self._describe(present, earlier)
        nothing = Signature((), 0.0, 0.0, (), len(present), len(self._usual))
        if not (excess := self._excess(present, any_class)):
            return nothing
        flood = present.take(resample(excess.flood, min(len(present), _FLOOD_ROWS)))
        usual = self._usual.take(resample(self._usual["weight"], len(self._usual)))
        search = Search(self._prefix, self._by, flood, usual, self._services)
        for limit in _COLLATERAL_LIMITS:
            rules = search.rules(Limits(limit, _LEAST_GAIN, self._widest_peer(flood)), earlier)
            rules = self._with_target(rules, flood)
            if (total := self._shares(excess, present, rules)).coverage >= _LEAST_COVERAGE:
                break
        else:
            return nothing
        each = {r: self._shares(excess, present, [r]) if rules[1:] else total for r in rules}
        rules.sort(key=lambda rule: -each[rule].coverage)
        while rules[1:] and rules[-1] not in earlier:
            if (fewer := self._shares(excess, present, rules[:-1])).coverage < _AMPLE_COVERAGE:
                break
            rules, total = rules[:-1], fewer
        coverage = round(total.coverage - _optimism(rules, len(present)), 3)
        shares = tuple(each[rule] for rule in rules)
        return Signature(tuple(rules), coverage, total.collateral, shares, len(present), len(usual))

    def is_usual(self, present: Table, any_class: Table) -> bool:
        return self.is_known and not self._excess(present, any_class)

    @cached_property
    def _services(self) -> Services:
        return Services(self._usual)

    def _excess(self, present: Table, any_class: Table) -> Excess | None:
        """By the packets' own fields, or else by where they come from."""
        at_most = 1.0
        if self._match:
            at_most = self._services.usual_part_of_class(self._match, present, any_class)
        rows = join([present, self._counted])
        kinds = kinds_of(rows, len(present), self._services)
        excess = Excess(present, self._counted, kinds, at_most)
        if self._is_enough(excess, present):
            return excess
        other = OTHER_SIDE[self._by]
        peers = addresses(present, other)
        kinds = np.zeros(len(rows), np.int64)
        for test in candidates.peers(self._prefix.version, peers, self._widest_peer(present)):
            assert isinstance(test.values, Prefix)
            kinds += within(rows, other, test.values)
        if kinds.any():
            excess = Excess(present, self._counted, kinds)
        return excess if self._is_enough(excess, present) else None

    def _is_enough(self, excess: Excess, present: Table) -> bool:
        flood = excess.flood
        if self._in_bytes:
            sizes = present["wire_length"]
            flood = flood * sizes / max(np.average(sizes, weights=present["weight"]), 1)
        return bool(flood.sum() >= _LEAST_FLOOD)

    def _widest_peer(self, flood: Table) -> int:
        """Whole conversations from a wide range are a crowd. One packet over and over is not."""
        kinds = service_of(flood).astype(np.int64) << 16 | flood["tcp_flags"] & 0xFFFF
        is_one_vector = np.unique(kinds, return_counts=True)[1].max() >= _ONE_VECTOR * len(flood)
        return (_WIDEST_PEER if is_one_vector else _ONE_SITE)[self._prefix.version]

    def _shares(self, excess: Excess, present: Table, rules: Sequence[Rule]) -> Shares:
        """Half a packet is added to the collateral, since no sample can show that it is none."""
        usual = in_rules(self._usual, rules)
        counted = usual if self._counted is self._usual else in_rules(self._counted, rules)
        size = len(usual)
        collateral = (share(self._usual, usual) * size + 0.5) / (size + 1)
        coverage = excess.coverage(in_rules(present, rules), counted)
        return Shares(round(coverage, 3), round(collateral, 4))

    def _describe(self, present: Table, earlier: Sequence[Rule]) -> Signature:
        """With nothing to compare them with, all the packets are taken for the flood."""
        flood = present.take(resample(present["weight"], min(len(present), _FLOOD_ROWS)))
        limits = Limits(0, _LEAST_GAIN_UNKNOWN, _WIDEST_PEER[self._prefix.version])
        search = Search(self._prefix, self._by, flood, flood[:0], Services(flood[:0]))
        rules = self._with_target(search.rules(limits, earlier), flood)
        each = [Shares(round(share(present, in_rule(present, rule)), 3), None) for rule in rules]
        coverage = round(share(present, in_rules(present, rules)), 3)
        return Signature(tuple(rules), coverage, None, tuple(each), len(present), len(self._usual))

    def _with_target(self, rules: list[Rule], flood: Table) -> list[Rule]:
        """A rule on sources also names their target if they have one, as routers require."""
        if self._by == "dst" or not rules:
            return rules
        version, targets = self._prefix.version, addresses(flood, "dst")
        bits = (min(targets) ^ max(targets)).bit_length()
        target = Prefix(version, targets[0] >> bits << bits, WIDTH[version] - bits)
        if target.length < _WIDEST_PEER[version]:
            return rules
        return list(dict.fromkeys(replace(rule, dst=rule.dst or target) for rule in rules))


def _optimism(rules: Sequence[Rule], packets: int) -> float:
    """Rules fit their own sample best: each further rule or listed value may rest on one packet."""
    lists = [
        r for rule in rules for r in (rule.term.src_port, rule.term.dst_port, rule.term.length)
    ]
    listed = sum(max(sum(low == high for low, high in values or ()) - 1, 0) for values in lists)
    return min(_TRAIN * (len(rules) - 1 + listed) / packets, _LEAST_COVERAGE / 2)
