"""Turns an incident's samples into its signature, against the right stretch of its past."""

from dataclasses import replace

from hhhd.defence import DefencePlan, plan_defences
from hhhd.detect.attackers.record import Attacker
from hhhd.detect.incidents.group import AlertGroup
from hhhd.detect.incidents.merging import is_narrow
from hhhd.detect.sampling.surroundings import Surroundings
from hhhd.signature import Signature
from hhhd.signature.attackers import rule_against
from hhhd.signature.comparison import Comparison, Judgement
from hhhd.signature.evidence import Present
from hhhd.signature.headers import Table
from hhhd.signature.table import in_rules, share
from hhhd.signature.usual import Usual

PLAINLY_A_FLOOD = 2
"""A multiple of the threshold."""

_JUDGE_WORK, _SEARCH_WORK = 1536, 2048
"""What a verdict and a search for rules cost, in sampled packets."""
_ALL_HOSTILE = 0.9


class Signer:
    """It also keeps a flood out of the usual traffic. Times are Unix time."""

    def __init__(self, group: AlertGroup, surroundings: Surroundings) -> None:
        self.basis: Judgement | None = None
        """What the signature rests on."""
        self._group, self._surroundings = group, surroundings
        self._comparison: Comparison | None = None
        self._surge_onset: int | None = None

    @property
    def onset(self) -> int:
        return self._surge_onset or self._group.rose

    @property
    def comparison(self) -> Comparison:
        if self._comparison is None:
            usual = self._surroundings.usual.before(self._group.cover, self.onset)
            self._comparison = self._compare_with(usual)
        return self._comparison

    def start_again(self, surge_onset: int | None = None) -> None:
        """After a surge, the incident's own calm past counts as usual."""
        self._comparison, self._surge_onset = None, surge_onset or self._surge_onset

    def judge(self, present: Present) -> Judgement:
        self._surroundings.sampler.spend(_JUDGE_WORK)
        group, usual = self._group, self._surroundings.usual
        judgement = self.comparison.judge(present, group.load)
        is_quiet_victim = judgement.is_hostile and not self.comparison.usual.is_known
        if is_quiet_victim and (of_neighbours := usual.around(group.cover, self.onset)):
            self._comparison = self._compare_with(of_neighbours)
            judgement = self._comparison.judge(present, group.load)
        return judgement

    def sign(self, judgement: Judgement) -> None:
        """Searches for rules, and gives the incident its signature."""
        group, surroundings = self._group, self._surroundings
        surroundings.sampler.spend(_SEARCH_WORK)
        before, by = group.signature, surroundings.settings.by
        earlier = [r for r in before.rules if r.prefixes[by] == group.cover] if before else []
        found = self.comparison.signature(judgement, earlier)
        found = self._reconciled(before, found, judgement.present.packets) if before else found
        self.basis = judgement
        if found.collateral is None:
            if judgement.is_hostile:
                self._exclude_if_plain()
        elif found.is_hostile or (found.rules and found.verdict.kind == "unclear"):
            self._exclude()
        else:
            surroundings.usual.readmit(self)
        surroundings.tracker.sign(group, found, self._defences(judgement, found))

    def sign_without_rules(self, judgement: Judgement) -> None:
        self.basis = None
        signature = self._group.signature or Signature((), 0.0, None, verdict=judgement.verdict)
        self._surroundings.tracker.sign(self._group, signature)

    def with_rule(self, attacker: Attacker) -> Attacker:
        """The attacker with a rule against it, if any of the incident's packets are at hand."""
        if not self.basis:
            return attacker
        packets = self.basis.present.packets
        if not (rule := rule_against(attacker.prefix, self._group.cover, packets)):
            return attacker
        hostile = self.basis.hostile[in_rules(packets, [rule])]
        is_hostile = len(hostile) > 0 and bool(hostile.mean() >= _ALL_HOSTILE)
        shares = self.comparison.shares_of(rule, packets)
        return replace(attacker, rule=rule, shares=shares, is_hostile=is_hostile)

    def close(self) -> None:
        """A flood that had nothing to be compared with must not become usual either."""
        signature = self._group.signature
        if not self._group.members and not (signature and signature.collateral is not None):
            self._exclude_if_plain()
        self._surroundings.usual.readmit(self)

    def _compare_with(self, usual: Usual) -> Comparison:
        settings = self._surroundings.settings
        in_bytes = settings.threshold.unit == "bps"
        return Comparison(self._group.cover, settings.by, usual, settings.match, in_bytes)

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

    def _defences(self, judgement: Judgement, signature: Signature) -> tuple[DefencePlan, ...]:
        if not self._surroundings.plans_defences or self._surroundings.settings.by != "dst":
            return ()
        usual, present = self.comparison.usual, judgement.present
        return plan_defences(
            self._group.cover,
            present.packets,
            usual.packets,
            hostile=judgement.hostile,
            pps=present.pps,
            usual_pps=usual.pps,
            signature=signature,
        )

    def _exclude_if_plain(self) -> None:
        if self._group.peak_load >= PLAINLY_A_FLOOD and is_narrow(self._group.cover):
            self._exclude()

    def _exclude(self) -> None:
        self._surroundings.usual.exclude(self, self._group.cover, self.comparison.usual.until)
