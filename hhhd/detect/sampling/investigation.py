"""One incident's verdict and signature: found at once, and found again when its traffic changes.

A *round* samples a few runs of packets in quick succession, and judges them as they come. Between
rounds, one run at each review is a *check* on whether the traffic is still the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hhhd.counting import SECOND
from hhhd.defence import Plan, plan_defences
from hhhd.detect.attackers.record import Attacker
from hhhd.detect.incidents.group import Group
from hhhd.detect.incidents.merging import is_narrow
from hhhd.detect.incidents.tracker import Tracker
from hhhd.detect.sampling.change import SURGE, Calm, differ
from hhhd.detect.sampling.sampler import Order, PacketSampler
from hhhd.detect.settings import DetectorSettings
from hhhd.detect.times import LONG_AGO, NEVER
from hhhd.prefix import Prefix
from hhhd.signature import Signature
from hhhd.signature.attackers import rule_against
from hhhd.signature.comparison import Comparison, Judgement
from hhhd.signature.evidence import RETRY_TIME
from hhhd.signature.headers import HEADER, Table, join, outside
from hhhd.signature.table import in_rules, share, tabulate
from hhhd.signature.usual import Usual, UsualTraffic
from hhhd.signature.vectors import FEWEST_PACKETS, Present

_RUN = 128
_ROUND, _LONGEST_ROUND, _MOST_RUNS = 1024, 2048, 16
"""A round takes 1,024 packets, or twice as many if its verdict is still provisional."""
_GAP = SECOND // 20
"""The least time from one run to the next. A single run shows only one moment."""
_ANSWER_TIME = 3 * SECOND // 10
"""Traffic that is not plainly hostile gets its first verdict after this long."""
_ROUND_EVERY = (4 * SECOND, 60 * SECOND)
"""The least and the most time between the rounds of traffic that does not change."""
_PLAINLY_A_FLOOD, _PLAINLY_HEAVY = 2, 3
"""Multiples of the threshold."""
_ALL_HOSTILE = 0.9
_JUDGE_WORK, _SEARCH_WORK = 384, 2048
"""What a verdict and a search for rules cost, in sampled packets."""
_NO_ROWS = np.zeros(0, HEADER)


@dataclass(slots=True)
class Surroundings:
    """What the investigations of one detector share."""

    settings: DetectorSettings
    tracker: Tracker
    sampler: PacketSampler
    usual: UsualTraffic
    inside: Callable[[Prefix], Sequence[Prefix]]
    """Gives the other incidents inside a prefix, whose packets are not its own."""
    plans_defences: bool = False


class _Run(NamedTuple):
    packets: Table
    any_class: Table = _NO_ROWS
    both_ways: Table = _NO_ROWS


class Investigation:
    """Times are on the clock that never steps, except for onsets, which are Unix time."""

    def __init__(self, group: Group, surroundings: Surroundings) -> None:
        self.group = group
        self._surroundings, self._sampler = surroundings, surroundings.sampler
        self._settings, self._timing = surroundings.settings, surroundings.tracker.timing
        self._cover = group.cover
        self._order: Order | None = None
        self._runs: list[_Run] = []
        self._round_began = self._hostile_at = self._timing.now
        self._next_round = NEVER
        self._awaits_retries = False
        """Whether the next round is to see if clients that reconnect have got through."""
        self._is_signed = False
        """Whether it has had a signature since it opened, moved or surged."""
        self._is_urgent = True
        """Whether the present round is about traffic that is new or has changed."""
        self._owes_signature = True
        """Whether that traffic has had no signature yet."""
        self._basis: Judgement | None = None
        """What the signature rests on. An idle investigation has none."""
        self._comparison: Comparison | None = None
        self._surge_onset: int | None = None
        self._calm = Calm(self._timing.time)
        self._start_again()

    def follow_cover(self) -> None:
        if self._cover != self.group.cover:
            self._cover, self._calm = self.group.cover, Calm(self._calm.until)
            self._start_again()

    def review(self) -> None:
        """Call it when the incident has been measured anew."""
        is_idle = not self._order and not self._basis
        if self._has_surged() or (is_idle and self._looks_like_a_flood()):
            self._start_again()
        elif self._basis and not self._order and self.group.load >= 1:
            has_grown = self.group.pps > SURGE * self._basis.present.pps
            if has_grown or self._timing.now >= self._next_round:
                self._begin_round(is_new=has_grown or self._awaits_retries)
            else:
                self._ask(self._check, _RUN)

    def with_rule(self, attacker: Attacker) -> Attacker:
        """The attacker with a rule against it, if any of the incident's packets are at hand."""
        packets = self._basis.present.packets if self._basis else _NO_ROWS
        if not self._basis or not (rule := rule_against(attacker.prefix, self._cover, packets)):
            return attacker
        hostile = self._basis.hostile[in_rules(packets, [rule])]
        is_hostile = len(hostile) > 0 and bool(hostile.mean() >= _ALL_HOSTILE)
        shares = self._compare().shares_of(rule, packets)
        return replace(attacker, rule=rule, shares=shares, is_hostile=is_hostile)

    def finish(self) -> None:
        """The input has ended, so an incident without a signature gets one from what there is."""
        if (order := self._order) and not self._is_signed:
            self._add_run(order)
            if self._runs and self._sampler.can_afford(order.reserve):
                self._sign(self._judge())
        self._cancel()

    def close(self) -> None:
        """Keeps a flood out of the usual traffic, even one that had nothing to compare with."""
        signature = self.group.signature
        if not self.group.members and not (signature and signature.collateral is not None):
            self._exclude_if_plain()
        self._surroundings.usual.readmit(self)
        self._cancel()

    @property
    def _has_flood(self) -> bool:
        """Whether it is known to be hostile, and the usual traffic is known too."""
        signature = self.group.signature
        return bool(signature and signature.is_hostile and signature.collateral is not None)

    @property
    def _is_held(self) -> bool:
        """A flood that has paused keeps its rules. If it stays away, its incident ends first."""
        hold = self._settings.hold + 2 * self._timing.review_every
        return self._is_signed and self._has_flood and self._timing.now < self._hostile_at + hold

    @property
    def _onset(self) -> int:
        return self._surge_onset or self.group.rose

    def _looks_like_a_flood(self) -> bool:
        return self.group.peak_load >= _PLAINLY_A_FLOOD or "label" in (self.group.profile or ())

    def _has_surged(self) -> bool:
        """An incident that is open on honest traffic must notice a flood on top of that."""
        rate, time = self.group.rate, self._timing.time
        if self._has_flood:
            self._calm.accept(rate, time)
        elif self._calm.is_broken_by(rate, time):
            self._surge_onset = self._calm.until - self._timing.review_every
            return True
        return False

    def _start_again(self) -> None:
        self._cancel()
        self._comparison, self._is_signed = None, False
        self._begin_round(is_new=True)

    def _cancel(self) -> None:
        self._sampler.cancel(self._order)
        self._order = None

    def _begin_round(self, *, is_new: bool) -> None:
        self._runs, self._round_began = [], self._timing.now
        self._owes_signature = self._is_urgent = is_new
        self._ask(self._continue_round, _RUN, self._context(), is_urgent=is_new)

    def _context(self) -> tuple[Prefix | None, ...]:
        """What else is sampled: all of the prefix's traffic, and what it sends if that is seen."""
        context: list[Prefix | None] = [self._cover] if self._settings.match else []
        is_victim = self._settings.by == "dst" and is_narrow(self._cover)
        if is_victim and self._surroundings.usual.shows_replies(self._cover):
            context.append(None)
        return tuple(context)

    def _ask(
        self,
        deliver: Callable[[Order], None],
        limit: int,
        context: tuple[Prefix | None, ...] = (),
        not_before: int = LONG_AGO,
        *,
        is_urgent: bool = False,
    ) -> None:
        assert self.group.announced
        # The share of the budget that it leaves to more urgent work.
        reserve = 0 if not self._is_signed else 1 / 8 if is_urgent else 1 / 4
        if self._is_signed and not self._has_flood:
            reserve = 3 / 8 if is_urgent else 3 / 4
        if self.group.load < _PLAINLY_HEAVY:
            reserve = (1 + reserve) / 2
        wait = SECOND // 2 if self._runs else SECOND // 10
        order = Order("signature", self.group.announced.id, self._cover, limit, deliver, wait)
        order.context, order.not_before = context, not_before
        order.reserve, order.priority = reserve, self.group.load
        self._order = self._sampler.place(order)

    def _read(self, order: Order) -> _Run:
        self._order = None
        self._sampler.spend(sum(_RUN + len(packets) for packets in order.samples.values()))
        own, *others = [tabulate(packets) for packets in order.samples.values()] or [_NO_ROWS]
        context = dict(zip(order.context, others, strict=False))
        inner, by = self._surroundings.inside(self._cover), self._settings.by
        any_class = outside(context.get(self._cover, _NO_ROWS), by, inner)
        return _Run(outside(own, by, inner), any_class, context.get(None, _NO_ROWS))

    def _add_run(self, order: Order) -> bool:
        self._sampler.cancel(order)
        if is_useful := len((run := self._read(order)).packets) >= FEWEST_PACKETS:
            self._runs.append(run)
        return is_useful

    def _check(self, order: Order) -> None:
        packets, signature = self._read(order).packets, self.group.signature
        if len(packets) < FEWEST_PACKETS or not self._basis:
            return
        if not differ(packets, self._basis.present.packets, signature):
            self._hostile_at = self._timing.now
        elif not (self._is_held and self._compare().is_usual(packets)):
            self._begin_round(is_new=True)

    def _continue_round(self, order: Order) -> None:
        now = self._timing.now
        if not self._add_run(order):
            wait = max(now - self._round_began, _GAP)
            self._ask(self._continue_round, _RUN, order.context, now + wait)
            return
        packets = sum(len(run.packets) for run in self._runs)
        is_last = packets >= _LONGEST_ROUND or len(self._runs) >= _MOST_RUNS
        if self._owes_signature or not self._has_flood or is_last or packets >= _ROUND:
            judgement = self._judge()
            if self._is_nothing_to_go_on(judgement):
                return
            is_last = is_last or (packets >= _ROUND and not judgement.is_provisional)
            if is_last or self._is_news(judgement):
                self._sign(judgement)
            if is_last:
                self._end_round(judgement)
                return
        # Live, each context takes a turn from the class, so only every second run has it.
        context = () if len(self._runs) % 2 else self._context()
        limit, is_urgent = min(max(packets, _RUN), 2 * _RUN), self._is_urgent
        self._ask(self._continue_round, limit, context, order.began + _GAP, is_urgent=is_urgent)

    def _is_nothing_to_go_on(self, judgement: Judgement) -> bool:
        """With no usual traffic and no sign of a flood, rules would only describe a busy prefix."""
        is_known = self._compare().usual.is_known
        if is_known or self._has_flood or self._looks_like_a_flood():
            return False
        self._is_signed, self._basis = True, None
        signature = self.group.signature or Signature((), 0.0, None, verdict=judgement.verdict)
        self._surroundings.tracker.sign(self.group, signature)
        return True

    def _is_news(self, judgement: Judgement) -> bool:
        """Whether the verdict so far should be told before the round is over."""
        signature, is_hostile = self.group.signature, judgement.verdict.kind == "hostile"
        was_hostile = self._is_signed and bool(signature and signature.is_hostile)
        if is_hostile and not was_hostile:
            return True
        if was_hostile and judgement.is_provisional:
            return False  # It would drop the rules for a vector that takes longer to prove.
        return self._owes_signature and self._timing.now - self._round_began >= _ANSWER_TIME

    def _end_round(self, judgement: Judgement) -> None:
        age = judgement.present.age
        self._awaits_retries = judgement.is_provisional and age < RETRY_TIME
        wait = RETRY_TIME - age if self._awaits_retries else int(np.clip(2 * age, *_ROUND_EVERY))
        self._runs, self._next_round = [], self._timing.now + wait

    def _compare(self) -> Comparison:
        if self._comparison is None:
            self._compare_with(self._surroundings.usual.before(self._cover, self._onset))
        assert self._comparison
        return self._comparison

    def _compare_with(self, usual: Usual) -> None:
        settings = self._settings
        in_bytes = settings.threshold.unit == "bps"
        self._comparison = Comparison(self._cover, settings.by, usual, settings.match, in_bytes)

    def _judge(self) -> Judgement:
        self._sampler.spend(_JUDGE_WORK)
        packets, any_class, both_ways = map(join, zip(*self._runs, strict=True))
        any_class = any_class if self._settings.match else packets
        present = Present(
            packets, any_class, both_ways, self.group.pps, self._timing.time - self._onset
        )
        judgement = self._compare().judge(present, self.group.load)
        is_quiet_victim = judgement.verdict.kind == "hostile" and not self._compare().usual.is_known
        if is_quiet_victim and (usual := self._surroundings.usual.around(self._cover, self._onset)):
            self._compare_with(usual)
            judgement = self._compare().judge(present, self.group.load)
        return judgement

    def _sign(self, judgement: Judgement) -> None:
        before, packets = self.group.signature, judgement.present.packets
        is_hostile = judgement.verdict.kind == "hostile"
        if self._is_held and not is_hostile:
            return
        self._sampler.spend(_SEARCH_WORK)
        by = self._settings.by
        earlier = [r for r in before.rules if r.prefixes[by] == self._cover] if before else []
        found = self._compare().signature(judgement, earlier)
        found = self._reconciled(before, found, packets) if before else found
        self._is_signed, self._owes_signature = True, False
        self._basis, self._hostile_at = judgement, self._timing.now
        if found.collateral is None:
            if is_hostile:
                self._exclude_if_plain()
        elif found.is_hostile or (found.rules and found.verdict.kind == "unclear"):
            self._exclude()
        else:
            self._surroundings.usual.readmit(self)
        self._surroundings.tracker.sign(self.group, found, self._defences(judgement, found))

    def _reconciled(self, before: Signature, found: Signature, packets: Table) -> Signature:
        """The earlier signature stays where the new one was found with a worse past."""
        is_same_flood = before.is_hostile or not found.is_hostile
        if before.collateral is None and self._surge_onset and is_same_flood and not found.rules:
            # This is more of what the incident began with, which may have been a flood all along.
            self._surge_onset, self._comparison = None, None
            return before
        if before.is_distinct and found.collateral is None:
            # A restart has lost the usual traffic. The rules are good for as long as they fit.
            fits = share(packets, in_rules(packets, before.rules)) >= found.coverage / 2
            return replace(before, verdict=found.verdict) if fits else found
        return found

    def _defences(self, judgement: Judgement, signature: Signature) -> tuple[Plan, ...]:
        if not self._surroundings.plans_defences or self._settings.by != "dst":
            return ()
        usual, present = self._compare().usual, judgement.present
        return plan_defences(
            self._cover,
            present.packets,
            usual.packets,
            hostile=judgement.hostile,
            pps=present.pps,
            usual_pps=usual.pps,
            signature=signature,
        )

    def _exclude_if_plain(self) -> None:
        if self.group.peak_load >= _PLAINLY_A_FLOOD and is_narrow(self._cover):
            self._exclude()

    def _exclude(self) -> None:
        self._surroundings.usual.exclude(self, self._cover, self._compare().usual.until)
