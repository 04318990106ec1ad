"""An incident's packets beside its prefix's usual ones: the verdict, and the signature."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhhd.counting import Side
from hhhd.match import Match
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature import candidates
from hhhd.signature.crowds import destination_of, usual_part_of_class
from hhhd.signature.evidence import Observation, Present, find_evidence
from hhhd.signature.excess import Excess, kinds_of
from hhhd.signature.headers import Mask, Table, join, within
from hhhd.signature.rule import Rule
from hhhd.signature.search import Limits, RuleSearch
from hhhd.signature.services import UsualService, find_services, with_exceptions, worst_losses
from hhhd.signature.signature import Shares, Signature
from hhhd.signature.table import (
    OTHER_SIDE,
    Weights,
    addresses,
    in_class,
    in_rule,
    in_rules,
    resample,
    share,
)
from hhhd.signature.usual import Usual
from hhhd.signature.verdict import UNJUDGED, Verdict
from hhhd.signature.vital import is_vital

_LEAST_FLOOD = 1 / 4
"""A smaller part of the traffic is not what made the prefix heavy, unless it is heavy by itself."""
_LEAST_COVERAGE = 1 / 2
_AMPLE_COVERAGE = 0.992
"""What is left beyond this is as likely honest as not, and is worth no further rule."""
_COLLATERAL_LIMITS = ((0.009, 0.03), (0.1, np.inf))
"""Limits for all the usual packets and for one service. The first pair leaves room for the sample's
error under the default guards. The second gives rules for a person to weigh."""
_LEAST_GAIN = 0.005
_LEAST_GAIN_UNKNOWN = 0.1
"""Without the usual traffic, a small part of the packets may well be honest."""
_FLOOD_ROWS = 512
_TRAIN = 1.5
"""Sampled packets come in trains, so this many tell as much as one on its own."""
_WIDEST_PEER = {4: 16, 6: 32}
_ONE_SITE = {4: 24, 6: 48}
_ONE_VECTOR = 0.8


class Judgement(NamedTuple):
    present: Present
    verdict: Verdict
    is_provisional: bool
    """More packets, or more time, may yet show a good part of the traffic to be hostile."""
    hostile: Mask
    doubtful: Mask
    """The rows that may yet prove hostile. They count as flood that the rules miss."""
    beside: Mask
    """Under a hostile verdict, the rows of the other vectors. The rules must spare them."""
    excess: Excess | None

    @property
    def is_hostile(self) -> bool:
        return self.verdict.kind == "hostile"


class Comparison:
    """`match` is the detector's class. Only its packets are flood, but all are collateral."""

    def __init__(
        self, prefix: Prefix, by: Side, usual: Usual, match: Match | None, in_bytes: bool
    ) -> None:
        self.usual = usual
        self._prefix, self._by, self._match, self._in_bytes = prefix, by, match, in_bytes
        rows = self._usual = usual.packets
        self._counted = rows.compress(in_class(rows, match)) if match else rows
        if not len(self._counted):
            self._counted = rows  # None of them is like the class, which is all that matters.

    def judge(self, present: Present, load: float) -> Judgement:
        """`load` is the incident's rate as a multiple of its threshold."""
        rows, is_known = present.packets, self.usual.is_known
        # A short past may be the flood's own beginning, so it vouches for no peer.
        usual, services = (self._all_usual, self._services) if is_known else (rows[:0], [])
        findings = find_evidence(Observation(self._prefix, self._by, present, usual, services))
        excess = self._excess(present) if is_known else None
        surge = self._measured(
            excess.flood if excess else rows["weight"] / rows["weight"].sum(), rows
        )
        hostile, judged = np.zeros((2, len(rows)), np.bool_)
        doubtful, is_open = np.ones((2, len(rows)), np.bool_)
        for vector, verdict, is_provisional in findings:
            judged[vector.positions] = True
            hostile[vector.positions] = verdict.kind == "hostile"
            doubtful[vector.positions] = is_provisional and verdict.kind != "honest"
            is_open[vector.positions] = is_provisional

        def matters(part: Mask) -> bool:
            is_heavy = excess is not None and surge[part].sum() * load >= 1
            return bool(is_heavy or surge[part].sum() >= _LEAST_FLOOD * surge.sum())

        if not (is_hostile := matters(hostile)):
            hostile[:] = False
        findings = [each for each in findings if (each.verdict.kind == "hostile") == is_hostile]
        leader = max(findings, key=lambda each: surge[each.vector.positions].sum(), default=None)
        verdict, beside = leader.verdict if leader else UNJUDGED, judged & ~hostile & is_hostile
        return Judgement(present, verdict, matters(is_open), hostile, doubtful, beside, excess)

    def signature(self, judgement: Judgement, earlier: Sequence[Rule] = ()) -> Signature:
        """The `earlier` rules stay for as long as they are nearly as good as any."""
        present = judgement.present.packets
        earlier = [replace(rule, spared=()) for rule in earlier]
        if self.usual.is_known:
            total, each = self._weigh(judgement, earlier)
        else:
            total, each = self._describe(judgement, earlier)
        return Signature(
            rules=tuple(each),
            shares=tuple(each.values()),
            packets=len(present),
            usual_packets=len(self._usual),
            verdict=judgement.verdict,
            neighbourhood=self.usual.neighbourhood,
            **total._asdict(),
        )

    def is_usual(self, packets: Table) -> bool:
        """Whether packets of the detector's class are only more of the usual ones."""
        present = Present(packets, packets[:0], packets[:0], 0.0, 0)
        return self.usual.is_known and not self._excess(present)

    def shares_of(self, rule: Rule, present: Table) -> Shares:
        """What any rule takes, if all the present packets are taken for the flood."""
        coverage = round(share(present, in_rule(present, rule)), 3)
        if not self.usual.is_known:
            return Shares(coverage, None)
        collateral = self._collateral(in_rule(self._usual, rule))
        return Shares(coverage, collateral, *worst_losses([rule], self._services))

    @cached_property
    def _all_usual(self) -> Table:
        return join([self._usual, self.usual.class_packets])

    @cached_property
    def _services(self) -> list[UsualService]:
        return find_services(self._all_usual, self._by)

    def _weigh(
        self, judgement: Judgement, earlier: Sequence[Rule]
    ) -> tuple[Shares, dict[Rule, Shares]]:
        """What the best rules take together, and each of them alone, the most useful first."""
        present, excess = judgement.present.packets, judgement.excess
        if excess:
            excess.leave_out(judgement.beside & ~judgement.doubtful)
        if not excess or (flood := self._flood(present, excess.flood * ~judgement.beside)) is None:
            return Shares(0.0, 0.0), {}
        usual = self._usual.take(resample(self._usual["weight"], len(self._usual)))
        services = self._services + self._services_beside(judgement)
        search = RuleSearch(self._prefix, self._by, flood, usual, services)

        def shares(rules: Sequence[Rule]) -> Shares:
            return self._shares(excess, present, rules, services)

        for of_all, of_service in _COLLATERAL_LIMITS:
            limits = Limits(of_all, of_service, _LEAST_GAIN, self._widest_peer(flood))
            found = self._with_target(search.rules(limits, earlier), flood)
            rules = [rule for each in found if (rule := with_exceptions(each, services))]
            if (total := shares(rules)).coverage >= _LEAST_COVERAGE:
                break
        else:
            return Shares(0.0, 0.0), {}
        each = {rule: shares([rule]) if rules[1:] else total for rule in rules}
        rules.sort(key=lambda rule: -each[rule].coverage)
        while rules[1:] and replace(rules[-1], spared=()) not in earlier:
            if (fewer := shares(rules[:-1])).coverage < _AMPLE_COVERAGE:
                break
            rules, total = rules[:-1], fewer
        coverage = round(total.coverage - _optimism(rules, len(present)), 3)
        return total._replace(coverage=coverage), {rule: each[rule] for rule in rules}

    def _describe(
        self, judgement: Judgement, earlier: Sequence[Rule]
    ) -> tuple[Shares, dict[Rule, Shares]]:
        """As `_weigh`. With nothing to compare them with, all the packets are taken for flood."""
        present = judgement.present.packets.compress(~judgement.beside)
        if (flood := self._flood(present, present["weight"])) is None:
            return Shares(0.0, None), {}
        limits = Limits(0, 0, _LEAST_GAIN_UNKNOWN, _WIDEST_PEER[self._prefix.version])
        search = RuleSearch(self._prefix, self._by, flood, flood[:0], ())
        rules = self._with_target(search.rules(limits, earlier), flood)

        def shares(rules: Sequence[Rule]) -> Shares:
            return Shares(round(share(present, in_rules(present, rules)), 3), None)

        return shares(rules), {rule: shares([rule]) for rule in rules}

    def _flood(self, present: Table, weights: Weights) -> Table | None:
        """Equal rows for the search to take. None if there is nothing that a rule may take."""
        weights = weights * ~is_vital(present, self._prefix.version)
        size = min(len(present), _FLOOD_ROWS)
        return present.take(resample(weights, size)) if weights.any() else None

    def _services_beside(self, judgement: Judgement) -> list[UsualService]:
        """An honest surge is not usual yet, but a rule against a flood must spare it too."""
        if not judgement.hostile.any():
            return []
        present = judgement.present
        rows = [present.packets.compress(judgement.beside)]
        if self._match:
            rows.append(present.any_class.compress(~in_class(present.any_class, self._match)))
        return find_services(join(rows), self._by)

    def _excess(self, present: Present) -> Excess | None:
        """What is new, by the packets' own fields or else by where they come from."""
        packets, at_most = present.packets, 1.0
        if self._match:
            at_most = usual_part_of_class(self._match, self._usual, packets, present.any_class)
        rows = join([packets, self._counted])
        kinds = kinds_of(rows, len(packets), self._services)
        excess = Excess(packets, self._counted, kinds, at_most)
        if self._is_enough(excess, packets):
            return excess
        other = OTHER_SIDE[self._by]
        peers = addresses(packets, other)
        kinds = np.zeros(len(rows), np.int64)
        for test in candidates.peers(self._prefix.version, peers, self._widest_peer(packets)):
            assert isinstance(test.values, Prefix)
            kinds += within(rows, other, test.values)
        if kinds.any():
            excess = Excess(packets, self._counted, kinds)
        return excess if self._is_enough(excess, packets) else None

    def _is_enough(self, excess: Excess, present: Table) -> bool:
        return bool(self._measured(excess.flood, present).sum() >= _LEAST_FLOOD)

    def _measured(self, shares: Weights, present: Table) -> Weights:
        """Each row's share of the packets, as a share of what the threshold counts."""
        if not self._in_bytes:
            return shares
        sizes = present["wire_length"]
        measured: Weights = shares * sizes / max(np.average(sizes, weights=present["weight"]), 1)
        return measured

    def _widest_peer(self, flood: Table) -> int:
        """Whole conversations from a wide range are a crowd. One packet over and over is not."""
        kinds = destination_of(flood).astype(np.int64) << 16 | flood["tcp_flags"] & 0xFFFF
        is_one_vector = np.unique(kinds, return_counts=True)[1].max() >= _ONE_VECTOR * len(flood)
        return (_WIDEST_PEER if is_one_vector else _ONE_SITE)[self._prefix.version]

    def _shares(
        self,
        excess: Excess,
        present: Table,
        rules: Sequence[Rule],
        services: Sequence[UsualService],
    ) -> Shares:
        usual = in_rules(self._usual, rules)
        counted = usual if self._counted is self._usual else in_rules(self._counted, rules)
        coverage = excess.coverage(in_rules(present, rules), counted)
        return Shares(round(coverage, 3), self._collateral(usual), *worst_losses(rules, services))

    def _collateral(self, taken: Mask) -> float:
        """Half a packet is added, since no sample can show that a rule takes none."""
        size = len(taken)
        return round((share(self._usual, taken) * size + 0.5) / (size + 1), 4)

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
