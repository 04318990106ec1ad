"""When one incident is sampled and judged: at once, and again whenever its traffic changes.

A round of sampling is judged as its runs come in. Between rounds, a single run at each review
checks whether the traffic is still the same.
"""

from hhhd.counting import SECOND
from hhhd.detect.incidents.group import AlertGroup
from hhhd.detect.incidents.merging import is_narrow
from hhhd.detect.sampling.change import SURGE, Calm, Mix, has_new_senders
from hhhd.detect.sampling.round import Round
from hhhd.detect.sampling.signer import PLAINLY_A_FLOOD, Signer
from hhhd.detect.sampling.surroundings import Surroundings
from hhhd.detect.times import NEVER
from hhhd.signature.comparison import Judgement
from hhhd.signature.evidence import RETRY_TIME
from hhhd.signature.headers import Table

_ANSWER_TIME = 3 * SECOND // 10
"""Traffic that is not plainly hostile gets its first verdict after this long."""
_SHORTEST_PAUSE, _LONGEST_PAUSE = 4 * SECOND, 60 * SECOND
"""Between the rounds of traffic that does not change."""
_PLAINLY_HEAVY = 3
"""A multiple of the threshold."""


class Investigation:
    """Times are on the clock that never steps."""

    def __init__(self, group: AlertGroup, surroundings: Surroundings) -> None:
        self.group, self.signer = group, Signer(group, surroundings)
        self._surroundings, self._timing = surroundings, surroundings.tracker.timing
        self._cover, self._calm = group.cover, Calm(self._timing.time)
        self._round: Round | None = None
        self._basis_mix: Mix | None = None
        """Every check is compared with it, so it is worked out only once."""
        self._next_round = NEVER
        self._hostile_at = self._timing.now
        self._is_signed = False
        """Whether it has had a signature since it opened, moved or surged."""
        self._is_urgent = True
        """Whether the present or next round is about traffic that may have changed."""
        self._owes_signature = True
        """Whether an urgent round has given no signature yet."""
        self._is_provisional = True
        """Whether a longer round may change the verdict."""
        self._is_undecided = True
        """Whether it is provisional, and does not even look honest so far."""
        self._start_again()

    def follow_cover(self) -> None:
        if self._cover != self.group.cover:
            self._cover, self._calm = self.group.cover, Calm(self._calm.until)
            self._start_again()

    def review(self) -> None:
        """Call it when the incident has been measured anew."""
        group, timing, basis = self.group, self._timing, self.signer.basis
        if self._has_flood:
            self._calm.accept(group.rate, timing.time)
        elif self._calm.is_broken_by(group.rate, timing.time):
            # An incident that is open on honest traffic must notice a flood on top of that.
            self._start_again(self._calm.until - timing.review_every)
        if self._round and (self._round.has_begun or self._owes_signature):
            return
        is_heavy, is_time = group.load >= 1, timing.now >= self._next_round
        if not basis:
            if self._looks_like_a_flood:
                self._start_again()
        elif group.pps > SURGE * basis.present.pps or (is_heavy and self._is_urgent and is_time):
            self._begin_round(is_urgent=True)
        elif is_heavy and not self._round:
            self._round = Round(group, self._surroundings, self._check)
            self._round.take_run(self._reserve(is_urgent=False), has_context=False)

    def finish(self) -> None:
        """The input has ended, so an incident without a signature gets one from what there is."""
        if (last := self._round) and not self._is_signed:
            last.cut_short()
            if last.runs and self._surroundings.sampler.can_afford(self._reserve(is_urgent=True)):
                self._sign(self.signer.judge(last.present(self.signer.onset)))
        self._end_round()

    def close(self) -> None:
        self.signer.close()
        self._end_round()

    @property
    def may_be_attack(self) -> bool:
        """A flood that copies the clients is never proved hostile, and may change all the same."""
        signature = self.group.signature
        if signature is None or signature.verdict.kind != "unclear":
            return bool(signature and signature.is_hostile)
        is_plain = self.group.load >= PLAINLY_A_FLOOD and is_narrow(self._cover)
        return self._surroundings.serves_mitigation and (is_plain or bool(self.group.defences))

    @property
    def _has_flood(self) -> bool:
        """Whether it is known to be hostile, and the usual traffic is known too."""
        signature = self.group.signature
        return bool(signature and signature.is_hostile and signature.collateral is not None)

    @property
    def _is_held(self) -> bool:
        """A flood that has paused keeps its rules. If it stays away, its incident ends first."""
        hold = self._surroundings.settings.hold + 2 * self._timing.review_every
        return self._is_signed and self._has_flood and self._timing.now < self._hostile_at + hold

    @property
    def _looks_like_a_flood(self) -> bool:
        return self.group.peak_load >= PLAINLY_A_FLOOD or "label" in (self.group.profile or ())

    def _reserve(self, *, is_urgent: bool) -> float:
        """The share of the sampler's budget that it leaves to more urgent work."""
        if not self._is_signed:
            reserve = 0.0
        elif self.may_be_attack:
            reserve = 1 / 8 if is_urgent else 1 / 4
        else:
            reserve = 3 / 8 if is_urgent else 3 / 4
        return reserve if self.group.load >= _PLAINLY_HEAVY else (1 + reserve) / 2

    def _start_again(self, surge_onset: int | None = None) -> None:
        self.signer.start_again(surge_onset)
        self._is_signed = False
        self._begin_round(is_urgent=True)

    def _begin_round(self, *, is_urgent: bool) -> None:
        self._end_round()
        self._is_urgent = self._owes_signature = is_urgent
        self._is_provisional, self._is_undecided = False, is_urgent
        self._round = Round(self.group, self._surroundings, self._study)
        self._round.take_run(self._reserve(is_urgent=is_urgent))

    def _end_round(self) -> None:
        if self._round:
            self._round.cancel()
        self._round = None

    def _check(self, check: Round) -> None:
        self._round, packets, basis = None, check.runs[0].packets, self.signer.basis
        if basis and not self._has_changed(packets, basis.present.packets):
            self._hostile_at = self._timing.now
            if self._timing.now >= self._next_round:
                self._begin_round(is_urgent=False)
        elif not (self._is_held and self.signer.comparison.is_usual(packets)):
            self._begin_round(is_urgent=True)

    def _has_changed(self, packets: Table, earlier: Table) -> bool:
        rules, mix = self.group.signature.rules if self.group.signature else (), self._basis_mix
        if mix is None or mix.rows is not earlier or mix.rules != rules:
            mix = self._basis_mix = Mix(earlier, rules)
        return Mix(packets, rules).differs_from(mix) or (
            bool(self.group.defences) and has_new_senders(packets, earlier)
        )

    def _study(self, sampled: Round) -> None:
        is_late = self._owes_signature and self._timing.now - sampled.began >= _ANSWER_TIME
        # Each run is judged only where a rule may be needed soon, or nothing is known yet.
        is_pressing = self._looks_like_a_flood or not self.signer.comparison.usual.is_known
        is_eager = self._is_undecided and (is_pressing or not self._owes_signature)
        is_complete = sampled.is_longest or (sampled.is_full and not self._is_provisional)
        is_due = is_eager or is_late or is_complete
        if is_due and self._judge(sampled, is_late):
            self._round, self._owes_signature = None, False
        else:
            # A round that has begun goes before one that has not, or its runs would grow stale.
            sampled.take_run(self._reserve(is_urgent=self._is_urgent) / 2)

    def _judge(self, sampled: Round, is_late: bool) -> bool:
        """Gives a signature if the verdict is news or final. Says whether the round is over."""
        judgement = self.signer.judge(sampled.present(self.signer.onset))
        is_suspect = self._looks_like_a_flood or self._has_flood
        # A busy prefix is not worth a longer look, but a host that may be under attack is.
        is_worth_more = is_suspect or (
            judgement.verdict.kind != "honest" and is_narrow(self._cover)
        )
        self._is_provisional = judgement.is_provisional and is_worth_more
        self._is_undecided = self._is_provisional and judgement.verdict.kind != "honest"
        if not (is_suspect or self._is_provisional or self.signer.comparison.usual.is_known):
            self._is_signed = True
            self.signer.sign_without_rules(judgement)
            return True

        # A defence against unclear traffic has signs of its own, which need a full round.
        may_defend = self._surroundings.plans_defences and judgement.verdict.kind == "unclear"
        has_enough = sampled.is_full or (is_late and not (judgement.is_hostile or may_defend))
        is_last = sampled.is_longest or (has_enough and not self._is_provisional)
        signature = self.group.signature
        was_hostile = self._is_signed and signature is not None and signature.is_hostile
        # A provisional verdict would drop the rules for a vector that takes longer to prove.
        is_news = is_late and not (was_hostile and self._is_provisional)
        if is_last or is_news or (judgement.is_hostile and not was_hostile):
            self._sign(judgement)
        if is_last:
            self._plan_next_round(judgement.present.age)
        return is_last

    def _sign(self, judgement: Judgement) -> None:
        if judgement.is_hostile or not self._is_held:
            self.signer.sign(judgement)
            self._is_signed, self._owes_signature = True, False
            self._hostile_at = self._timing.now

    def _plan_next_round(self, age: int) -> None:
        """A provisional verdict is taken up again once clients that retry would have got in."""
        self._is_urgent = self._is_provisional and age < RETRY_TIME
        pause = min(max(2 * age, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._next_round = self._timing.now + (RETRY_TIME - age if self._is_urgent else pause)
