"""Takes the mildest step against a flood, and the next only if counters show that it failed.

It has no I/O, and takes the time as an argument.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

from hhhd.counting import SECOND
from hhhd.defence import SWAMPED, Defence, DefenceKind, DefencePlan, DefenceStep
from hhhd.detect.incidents.events import Incident
from hhhd.flood import Flood, Mitigation, RuleStatus, Standing
from hhhd.flood.mitigation import Key
from hhhd.match import Match
from hhhd.mitigation.guards import Cause, Guards
from hhhd.mitigation.request import Request
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares

_FOR_DISCARDS = SECOND // 2
_SETTLING = SECOND
"""A new limit lets each source's burst through, so its first counts prove nothing."""
_WINDOW = SECOND // 2
_RELAPSE = 3 * SECOND
"""A step that has worked must fail for this long, since a burst passes whenever bans end."""
_LEAK = 0.03
"""A step works if it lets no more than this share of the flood through."""
_HONEST_MARGIN = 1.5
"""The honest traffic may be this many times its estimate."""
_UNPROVED = Cause("evidence", "the traffic has not been shown to be hostile")

Plans = Mapping[DefencePlan, tuple[Rule, ...]]
"""Each with the signature's rules, if those would do as well."""


class _Reading(NamedTuple):
    time: int
    passed: int
    dropped: int


@dataclass(slots=True)
class _Trial:
    """What the kernel's counters have shown of one step."""

    installed_at: int
    reading: _Reading | None = None
    worked_at: int | None = None
    has_failed: bool = False
    was_swamped: bool = False

    def observe(self, reading: _Reading, honest_pps: float) -> None:
        last = self.reading
        # Counters begin again when someone has flushed the ruleset.
        if last is None or reading.passed < last.passed or reading.dropped < last.dropped:
            self.reading = reading if reading.time >= self.installed_at + _SETTLING else None
            return
        passed, dropped = reading.passed - last.passed, reading.dropped - last.dropped
        if reading.time < last.time + _WINDOW or not passed + dropped:
            return
        self.reading = reading
        honest = honest_pps * (reading.time - last.time) / SECOND
        if passed - _HONEST_MARGIN * honest <= _LEAK * (passed + dropped):
            self.worked_at = reading.time
        elif self.worked_at is None or reading.time >= self.worked_at + _RELAPSE:
            self.has_failed = True
            self.was_swamped |= passed >= SWAMPED * honest


class Escalation:
    def __init__(self) -> None:
        self._trials: dict[tuple[str, Key], _Trial] = {}
        """By the flood's id and the step's key."""
        self._waiting_since: dict[tuple[str, Rule], int] = {}

    def keep(self, flood_ids: Collection[str]) -> None:
        """Forget all other floods."""
        self._trials = {key: each for key, each in self._trials.items() if key[0] in flood_ids}
        self._waiting_since = {k: t for k, t in self._waiting_since.items() if k[0] in flood_ids}

    def requests(
        self, flood: Flood, plans: Plans, template: Callable[..., Mitigation], now: int
    ) -> Iterator[Request]:
        """`template` makes a mitigation for this flood from a kind, a rule and other fields."""
        statuses = {status.mitigation.key: status for status in flood.rules}
        for plan, discards in plans.items():
            steps = _steps(plan, statuses)
            taken = [statuses.get((step.kind, plan.rule)) for step in steps]
            rivals = [statuses.get(("flowspec", replace(rule, spared=()))) for rule in discards]
            if rivals and not any(taken) and self._is_left_to(rivals, flood, plan, now):
                continue
            is_proved = False
            for position, (step, status) in enumerate(zip(steps, taken, strict=True)):
                mitigation = template(
                    step.kind, plan.rule, defence=step.defence, shares=step.shares
                )
                reservation = _UNPROVED if step.needs_approval and not is_proved else None
                yield Request(mitigation, Cause("flood", step.reason), reservation)
                trial = self._trial(flood, plan, status, now)
                # The service is known to be under attack, and it is swamped in spite of a defence.
                is_proved = trial.was_swamped and reservation is None
                if not (trial.has_failed or any(map(_is_active, taken[position + 1 :]))):
                    break

    def _is_left_to(
        self, discards: list[RuleStatus | None], flood: Flood, plan: DefencePlan, now: int
    ) -> bool:
        """Rules without state are cheaper, so they get a moment to pass the guards."""
        if all(discards):
            return all(map(_is_active, discards))
        return now < self._waiting_since.setdefault((flood.id, plan.rule), now) + _FOR_DISCARDS

    def _trial(
        self, flood: Flood, plan: DefencePlan, status: RuleStatus | None, now: int
    ) -> _Trial:
        match status:
            case RuleStatus(standings=[Standing(state="refused")]):
                return _Trial(now, has_failed=True)
            case RuleStatus(
                standings=[Standing(state="installed", passed=int(passed)) as standing]
            ):
                trial = self._trials.setdefault((flood.id, status.mitigation.key), _Trial(now))
                trial.observe(_Reading(now, passed, standing.dropped or 0), plan.honest_pps)
                return trial
        return _Trial(now)


def has_milder_step(flood: Flood, plans: Iterable[DefencePlan], rule: Rule) -> bool:
    """Whether a defence that honest senders pass can do the work of a discard by source.

    Such a discard would also shut out the new clients who live among the attackers.
    """
    refused = {
        status.mitigation.key
        for status in flood.rules
        if any(standing.state == "refused" for standing in status.standings)
    }
    return rule.src is not None and any(
        plan.steps[0].kind in ("syn_proxy", "drop_invalid")
        and (plan.steps[0].kind, plan.rule) not in refused
        and (rule.dst is None or rule.dst.overlaps(_victim(plan)))
        and (Match([plan.rule.term]) & Match([rule.term])).terms
        for plan in plans
    )


def _steps(plan: DefencePlan, statuses: Mapping[Key, RuleStatus]) -> list[DefenceStep]:
    """A step that stands keeps its size, and its place for as long as the service has a plan."""
    planned, steps = {step.kind: step for step in plan.steps}, []
    for kind in get_args(DefenceKind):
        step, status = planned.get(kind), statuses.get((kind, plan.rule))
        match status:
            case RuleStatus(
                Mitigation(defence=Defence() as defence, shares=Shares() as shares), "active"
            ):
                needs_approval = step is not None and step.needs_approval
                steps.append(DefenceStep(kind, defence, shares, status.reason, needs_approval))
            case _ if step:
                steps.append(step)
    return steps


def _is_active(status: RuleStatus | None) -> bool:
    return status is not None and status.state == "active"


def plans_of(incidents: Iterable[Incident], guards: Guards) -> Plans:
    """Their rules are split around `never_touch`, since only those parts can stand.

    Several detectors may see one flood, and a plan inside a wider one would only repeat it.
    """
    found = [(plan, each.signature) for each in incidents for plan in each.defences]
    found.sort(key=lambda each: (is_inside(each[0], guards), _breadth(each[0])), reverse=True)
    plans: dict[DefencePlan, tuple[Rule, ...]] = {}
    for whole, signature in found:
        rules = signature.rules if signature and whole.is_covered else ()
        discards = tuple(part for rule in rules for part in _parts(rule, guards))
        for plan in (replace(whole, rule=part) for part in _parts(whole.rule, guards)):
            if not any(_repeats(plan, wider) for wider in plans):
                plans[plan] = discards
    return plans


def is_inside(plan: DefencePlan, guards: Guards) -> bool:
    """A plan that reaches beyond `networks` will be refused, so it can stand in for nothing."""
    return guards.networks.covers(_victim(plan))


def _parts(rule: Rule, guards: Guards) -> list[Rule]:
    return [replace(rule, dst=part) for part in guards.parts_of(rule.dst)] if rule.dst else [rule]


def _victim(plan: DefencePlan) -> Prefix:
    return plan.rule.prefixes["dst"]


def _breadth(plan: DefencePlan) -> tuple[int, bool, int]:
    automatic = sum(not step.needs_approval for step in plan.steps)
    return _victim(plan).host_bits, plan.rule.term.dst_port is None, automatic


def _repeats(plan: DefencePlan, wider: DefencePlan) -> bool:
    terms = plan.rule.term, plan.rule.term._replace(dst_port=None)
    return _victim(wider).covers(_victim(plan)) and wider.rule.term in terms
