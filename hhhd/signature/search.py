"""The search for a few rules: each in turn takes the most that it can of what is left.

A set of packets is an integer with a bit for each, so trying a test takes a few instructions.
"""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from hhhd.counting import Side
from hhhd.match import Ranges, Term, ranges
from hhhd.prefix import Prefix
from hhhd.signature import candidates
from hhhd.signature.candidates import PEER, Test
from hhhd.signature.headers import Mask, Table, join, within
from hhhd.signature.rule import Rule
from hhhd.signature.services import Services
from hhhd.signature.signature import MAX_RULES
from hhhd.signature.table import OTHER_SIDE, addresses, among, in_rule

_COLLATERAL_PRICE = 5
"""A share of the usual traffic is worth this many times that share of the flood."""
_UNSEEN_PRICE, _UNKNOWN_PRICE = 0.06, 1.0
"""Of a rule that tests nothing, for the honest traffic that is in no sample: a little, or all."""
_RULE_PRICE = 0.005
_CHANGE_PRICE = 0.02
"""Every change is an update to the routers."""
_ONE_SOURCE = 0.15
"""A source with less of the flood, whose packets look usual, is just a busy client."""
_BEAM, _MOST_TESTS = 6, 5


class Limits(NamedTuple):
    collateral: float
    least_gain: float
    """The share of the flood that a rule must add."""
    widest_peer: int


class _Draft(NamedTuple):
    tests: tuple[Test, ...]
    flood: int
    usual: int
    breadth: float
    cost: float


class Search:
    """Each row of `flood` and of `usual` stands for the same number of packets as the next."""

    def __init__(
        self, prefix: Prefix, by: Side, flood: Table, usual: Table, services: Services
    ) -> None:
        self._prefix, self._by = prefix, by
        self._flood, self._usual = flood, usual
        self._rows = join([flood, usual])
        self._services = services.known
        self._distinct = ~_bits(services.lookalikes(flood))
        """Only a rule with a prefix on the other side gains by taking the rest."""
        self._gain = 1 / len(flood)
        self._harm = 1 / max(len(usual), 1)
        self._unseen = _UNSEEN_PRICE if len(usual) else _UNKNOWN_PRICE
        self._passed: dict[tuple[str, Ranges | Prefix], tuple[int, int]] = {}

    def rules(self, limits: Limits, earlier: Sequence[Rule] = ()) -> list[Rule]:
        """`earlier` rules stay for as long as they are nearly as good as any."""
        found, worth = self._extend([], limits)
        if earlier:
            kept, kept_worth = self._extend(earlier, limits)
            if kept_worth > worth - _CHANGE_PRICE:
                return kept
        return found

    def _extend(self, earlier: Sequence[Rule], limits: Limits) -> tuple[list[Rule], float]:
        rules: list[Rule] = []
        flood, usual = (1 << len(self._flood)) - 1, (1 << len(self._usual)) - 1
        allowed, worth = int(limits.collateral * len(self._usual)), 0.0
        waiting = list(earlier)
        while len(rules) < MAX_RULES and flood.bit_count() * self._gain > limits.least_gain:
            rule = waiting.pop(0) if (is_earlier := bool(waiting)) else None
            rule = rule or self._best(flood, usual, allowed, limits)
            if rule is None:
                break
            taken, harmed = self._split(in_rule(self._rows, rule))
            harm = (harmed & usual).bit_count()
            gain = (taken & flood).bit_count() * self._gain - _COLLATERAL_PRICE * harm * self._harm
            if not is_earlier or (harm <= allowed and gain > limits.least_gain / 2):
                rules.append(rule)
                flood, usual, allowed = flood & ~taken, usual & ~harmed, allowed - harm
                worth += gain - _RULE_PRICE
        return rules, worth

    def _best(self, flood: int, usual: int, allowed: int, limits: Limits) -> Rule | None:
        """The rule that is worth most on the packets that are left."""
        best, best_worth = None, limits.least_gain
        left = self._flood["protocol"][_mask(flood, len(self._flood))]
        for first in candidates.protocols(left, self._usual["protocol"]):
            taken, harmed = self._passing(first)
            root = _Draft((first,), flood & taken, usual & harmed, first.breadth, first.cost)
            if root.flood.bit_count() * self._gain <= best_worth:
                continue
            for worth, draft in self._drafts(root, allowed, limits):
                if worth > best_worth:
                    best, best_worth = draft, worth
        return best and self._rule(best)

    def _drafts(self, root: _Draft, allowed: int, limits: Limits) -> Iterator[tuple[float, _Draft]]:
        """A beam search that adds one test at a time. Gives ever better drafts."""
        flood = self._flood.compress(_mask(root.flood, len(self._flood)))
        usual = self._usual.compress(_mask(root.usual, len(self._usual)))
        tests = [
            *candidates.refinements(flood, usual),
            *(candidates.exclusions(flood, usual, self._services) if len(self._usual) else ()),
            *candidates.peers(
                self._prefix.version, addresses(flood, OTHER_SIDE[self._by]), limits.widest_peer
            ),
        ]
        options = [(test, *self._passing(test)) for test in tests]
        drafts, to_beat, seen = [(self._worth(root), root)], limits.least_gain, set()
        for _ in range(_MOST_TESTS):
            for worth, draft in drafts:
                if worth > to_beat and draft.usual.bit_count() <= allowed:
                    to_beat = worth
                    yield worth, draft
            beam, drafts = _promising(drafts), []
            for _, parent in beam:
                for draft in self._refinements(parent, options, to_beat):
                    if (key := frozenset(draft.tests)) not in seen:
                        seen.add(key)
                        drafts.append((self._worth(draft), draft))

    def _refinements(
        self, draft: _Draft, options: list[tuple[Test, int, int]], to_beat: float
    ) -> Iterator[_Draft]:
        """With one more test, if that could be worth more than `to_beat`."""
        tested = {test.field for test in draft.tests} - {"length"}
        for test, flood, usual in options:
            flood, usual, cost = flood & draft.flood, usual & draft.usual, draft.cost + test.cost
            if test.field in tested or (test.is_broad and usual == draft.usual):
                continue
            if flood.bit_count() * self._gain - cost > to_beat:
                yield _Draft((*draft.tests, test), flood, usual, draft.breadth * test.breadth, cost)

    def _passing(self, test: Test) -> tuple[int, int]:
        """The flood's rows and the usual rows that pass it."""
        if (key := test[:2]) not in self._passed:
            if isinstance(test.values, Prefix):
                mask = within(self._rows, OTHER_SIDE[self._by], test.values)
            else:
                mask = among(self._rows[test.field], test.values)
            self._passed[key] = self._split(mask)
        return self._passed[key]

    def _worth(self, draft: _Draft) -> float:
        gain = draft.flood.bit_count() * self._gain
        if gain < _ONE_SOURCE or all(test.field != PEER for test in draft.tests):
            gain = (draft.flood & self._distinct).bit_count() * self._gain
        harm = _COLLATERAL_PRICE * draft.usual.bit_count() * self._harm
        return gain - harm - self._unseen * draft.breadth - draft.cost

    def _split(self, mask: Mask) -> tuple[int, int]:
        bits, size = _bits(mask), len(self._flood)
        return bits & (1 << size) - 1, bits >> size

    def _rule(self, draft: _Draft) -> Rule:
        prefixes = {self._by: self._prefix}
        term: dict[str, Ranges] = {}
        for field, values, *_ in draft.tests:
            if isinstance(values, Prefix):
                prefixes[OTHER_SIDE[self._by]] = values
            else:
                term[field] = ranges.intersection(term.get(field, values), values)
        return Rule(prefixes.get("dst"), prefixes.get("src"), Term(**term))


def _promising(drafts: list[tuple[float, _Draft]]) -> list[tuple[float, _Draft]]:
    """The best for each sort of last test, so that variants of one do not crowd out the others."""
    best: dict[tuple[str, bool], tuple[float, _Draft]] = {}
    for worth, draft in sorted(drafts, key=itemgetter(0), reverse=True):
        best.setdefault((draft.tests[-1].field, draft.tests[-1].is_broad), (worth, draft))
    return list(best.values())[:_BEAM]


def _bits(mask: Mask) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _mask(bits: int, size: int) -> Mask:
    packed = np.frombuffer(bits.to_bytes(size // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=size, bitorder="little").view(np.bool_)
