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
from hhhd.signature.crowds import lookalikes
from hhhd.signature.headers import Mask, Table, first_alike, join, within
from hhhd.signature.rule import Rule
from hhhd.signature.services import PACKETS_IN_SESSION, UsualService, service_keys
from hhhd.signature.signature import MAX_RULES
from hhhd.signature.table import OTHER_SIDE, addresses, among, in_prefixes, in_rule
from hhhd.signature.vital import without_vital

_COLLATERAL_PRICE = 5
"""A share of the usual traffic is worth this many times that share of the flood."""
_UNSEEN_PRICE, _UNKNOWN_PRICE = 0.06, 1.0
"""The price of a rule that tests nothing, for the honest traffic that is in no sample. That is a
little of it if the usual traffic is known, and all of it otherwise."""
_RULE_PRICE = 0.005
_CHANGE_PRICE = 0.02
"""Every change is an update to the routers."""
_ONE_SOURCE = 0.15
"""A source with less of the flood, whose packets look usual, is just a busy client."""
_BEAM, _MOST_TESTS = 6, 5
_FREE_PEERS = 4
_SERVICE_ROWS = (64, 1024)
"""Each service is given at least 64 rows, so that harm to a small one still steers the search."""


class Limits(NamedTuple):
    collateral: float
    """The share of the usual packets that the rules may take."""
    service: float
    """The same for the packets of any one service, and for its new connections."""
    least_gain: float
    """The share of the flood that a rule must add."""
    widest_peer: int


class _Guarded(NamedTuple):
    """Some of the honest rows, of which the rules may take only a share."""

    rows: int
    size: float
    """The number of rows that the share is taken of."""


class _Draft(NamedTuple):
    tests: tuple[Test, ...]
    flood: int
    usual: int
    breadth: float
    cost: float


class RuleSearch:
    """Each row of `flood` and of `usual` stands for the same number of packets as the next.

    The rules that it gives have no exceptions yet, but it counts on a service's peers being spared.
    """

    def __init__(
        self, prefix: Prefix, by: Side, flood: Table, usual: Table, services: Sequence[UsualService]
    ) -> None:
        self._prefix, self._by, self._flood, self._services = prefix, by, flood, services
        self._usual, (self._all_usual, *self._of_services) = _honest_rows(usual, services)
        self._rows = join([flood, self._usual])
        self._distinct = ~_bits(lookalikes(flood, services))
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
        worth, waiting = 0.0, list(earlier)
        while len(rules) < MAX_RULES and flood.bit_count() * self._gain > limits.least_gain:
            rule = waiting.pop(0) if (is_earlier := bool(waiting)) else None
            rule = rule or self._best(flood, usual, limits)
            if rule is None:
                break
            taken, harmed = self._split(in_rule(self._rows, rule))
            harm = (harmed & usual).bit_count()
            gain = (taken & flood).bit_count() * self._gain - _COLLATERAL_PRICE * harm * self._harm
            if not taken & flood and not is_earlier:
                break
            is_useful = gain > limits.least_gain / 2 and self._allows(~usual | harmed, limits)
            if is_useful or not is_earlier:
                rules.append(rule)
                flood, usual = flood & ~taken, usual & ~harmed
                worth += gain - _RULE_PRICE
        return rules, worth

    def _allows(self, harmed: int, limits: Limits) -> bool:
        def is_within(guarded: _Guarded, share: float) -> bool:
            return (harmed & guarded.rows).bit_count() <= share * guarded.size

        return is_within(self._all_usual, limits.collateral) and all(
            is_within(each, limits.service) for each in self._of_services
        )

    def _best(self, flood: int, usual: int, limits: Limits) -> Rule | None:
        """The rule that is worth most on the packets that are left."""
        best, best_worth = None, limits.least_gain
        left = self._flood["protocol"][_mask(flood, len(self._flood))]
        for first in candidates.protocols(left, self._usual["protocol"]):
            taken, harmed = self._passing(first)
            root = _Draft((first,), flood & taken, usual & harmed, first.breadth, first.cost)
            if root.flood.bit_count() * self._gain <= best_worth:
                continue
            for worth, draft in self._drafts(root, ~usual, limits):
                if worth > best_worth:
                    best, best_worth = draft, worth
        return best and self._rule(best)

    def _drafts(self, root: _Draft, harmed: int, limits: Limits) -> Iterator[tuple[float, _Draft]]:
        """Ever better drafts, from a beam search that adds one test at a time.

        `harmed` are the honest rows that the rules before this one take.
        """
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
                if worth > to_beat and self._allows(harmed | draft.usual, limits):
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
        """The drafts with one more test that could be worth more than `to_beat`."""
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

    def _rule(self, draft: _Draft) -> Rule | None:
        prefixes = {self._by: self._prefix}
        term: dict[str, Ranges] = {}
        for field, values, *_ in draft.tests:
            if isinstance(values, Prefix):
                prefixes[OTHER_SIDE[self._by]] = values
            else:
                term[field] = ranges.intersection(term.get(field, values), values)
        try:
            return without_vital(Rule(prefixes.get("dst"), prefixes.get("src"), Term(**term)))
        except ValueError:  # The packets claim a length that no real packet can have.
            return None


def _honest_rows(usual: Table, services: Sequence[UsualService]) -> tuple[Table, list[_Guarded]]:
    """One table, with its rows for all the usual traffic, and then for each service's parts.

    The rows of a service's peers are not guarded, since an exception will spare them. One row of
    each peer beyond the first few is kept, as a small price for its exception.
    """
    keys, is_spared, peers = service_keys(usual), np.zeros(len(usual), np.bool_), []
    parts: list[tuple[Table, float]] = []
    for service in services:
        is_spared |= (keys == service.key) & in_prefixes(usual, "src", service.peers)
        for rows in filter(len, (service.packets, service.openings)):
            from_peer = in_prefixes(rows, "src", service.peers)
            peers.append(rows.take(np.unique(first_alike(rows, "src")[from_peer])[_FREE_PEERS:]))
            size = int(np.clip(len(rows), *_SERVICE_ROWS))
            drawn = np.arange(size) * len(rows) // size
            strictness = PACKETS_IN_SESSION if service.has_udp_sessions else 1
            parts.append((rows.take(drawn[~from_peer[drawn]]), size / strictness))
    parts.insert(0, (usual.compress(~is_spared), len(usual)))
    guarded, start = [], 0
    for rows, whole in parts:
        guarded.append(_Guarded((1 << len(rows)) - 1 << start, whole))
        start += len(rows)
    return join([*(rows for rows, _ in parts), *peers]), guarded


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
