"""Which mitigations stand, and for how long. It has no I/O, and takes the time as an argument.

               ┌─▶ proposed ── approved ─┐
    request ───┴─────────────────────────┴─▶ active ── held, and no flood asks for it ─▶ probing
                                                ▲                                           │
                                                └─────── the flood returns: hold longer ────┘

A drop upstream hides the flood, so silence proves nothing. Only a withdrawal can tell.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hhhd.counting import SECOND
from hhhd.detect.incidents.events import Incident
from hhhd.errors import InputError
from hhhd.flood import Flood, Mitigation, Outcome, RuleStatus, Sighting
from hhhd.flood.mitigation import Key
from hhhd.flood.table import LONGEST_PROBE
from hhhd.mitigation.guards import Cause, Guards
from hhhd.mitigation.planner import Planner
from hhhd.mitigation.request import Request
from hhhd.prefix import Prefix
from hhhd.units import round_duration
from hhhd.wording.rules import describe_standing

MINUTE = 60 * SECOND
HOLD_FACTOR = 3
"""From a first hold of 30 s, a hidden flood is let through three times in 19 minutes."""
MUCH_HEAVIER = 2
"""A flood must be this many times as heavy as another to take the place of its rule."""

DecisionKind = Literal["proposed", "announced", "withdrawn", "refused", "paused", "resumed"]


class Decision(NamedTuple):
    kind: DecisionKind
    subject: Mitigation | Incident | Prefix
    """A prefix is the subject of a pause."""
    cause: Cause


@dataclass(frozen=True, slots=True)
class PolicyState:
    """What outlives a restart. Its fields are a stored format."""

    active: tuple[Mitigation, ...] = ()
    probing: tuple[Mitigation, ...] = ()
    pauses: tuple[tuple[Prefix, int], ...] = ()
    changes: tuple[int, ...] = ()


class Policy:
    def __init__(self, guards: Guards, state: PolicyState, now: int) -> None:
        self.active = {each.key: each for each in state.active}
        self.proposed: dict[Key, Mitigation] = {}
        self.pauses = dict(state.pauses)
        """Until when new rules that touch a prefix wait for a person."""
        self._planner = Planner(guards)
        self._probing = {each.key: each for each in state.probing}
        self._unconfirmed: set[Key] = set()
        """Rules that were put back on an alert alone, and that no signature has asked for since."""
        # The clock may have been set back since they were saved.
        self._changes = deque(min(time, now) for time in state.changes)
        self._causes: dict[Key, Cause] = {}
        self._refused: dict[tuple[str, str], str] = {}
        """What has been told of refusals, by flood and reason."""
        self._flood_of: dict[str, str] = {}
        self._refused_by_targets: set[tuple[Key, str]] = set()
        self._decisions: list[Decision] = []
        self.configure(guards, now)
        for mitigation in self.active.values():
            self._decide("announced", mitigation, Cause("restored", "it stood when hhhd stopped"))

    @property
    def guards(self) -> Guards:
        return self._planner.guards

    @property
    def state(self) -> PolicyState:
        mitigations = tuple(self.active.values()), tuple(self._probing.values())
        return PolicyState(*mitigations, tuple(self.pauses.items()), tuple(self._changes))

    @property
    def is_idle(self) -> bool:
        """Whether nothing will happen until there is a flood or a command."""
        return not (self.active or self.proposed or self.pauses)

    def statuses(self) -> list[RuleStatus]:
        """All that is active or proposed, as it would be sent. Targets add the standings."""
        finished = self.guards.with_exceptions
        return [
            RuleStatus(
                finished(mitigation),
                "active" if key in self.active else "proposed",
                self._causes[key].detail,
            )
            for key, mitigation in (self.active | self.proposed).items()
        ]

    def outcome(self, statuses: Sequence[RuleStatus]) -> Outcome:
        """Take what the targets have made of the rules. One that any refuses is told of once."""
        refusals = {
            (status.mitigation.key, standing.target): (status.mitigation, standing)
            for status in statuses
            for standing in status.standings
            if standing.state == "refused"
        }
        for key, (mitigation, standing) in refusals.items():
            if key not in self._refused_by_targets:
                self._decide("refused", mitigation, Cause("target", describe_standing(standing)))
        self._refused_by_targets = set(refusals)
        return Outcome(statuses, [(flood, why) for (flood, _), why in self._refused.items()])

    def take_decisions(self) -> list[Decision]:
        decisions, self._decisions = self._decisions, []
        return decisions

    def configure(self, guards: Guards, now: int) -> None:
        """What stands must pass the new guards, oldest first."""
        self._planner.guards, settings, dry_run = guards, guards.settings, guards.dry_run
        self._probing = {key: m for key, m in self._probing.items() if m.dry_run == dry_run}
        self._drop_proposals(lambda m: m.dry_run != dry_run or bool(guards.on_addresses(m)))
        kept: list[Mitigation] = []
        for each in list(self.active.values()):
            if each.dry_run != dry_run:
                self._withdraw(each, Cause("reconfigured", f"the mode is {settings.mode}"), now)
            elif objection := (
                guards.on_addresses(each)
                or guards.on_totals(each, kept)
                or guards.on_collateral(each, kept)
            ):
                self._withdraw(each, objection, now)
            else:
                limited = self._with_rate_limit(each)
                kept.append(replace(limited, expires=min(each.expires, now + settings.lifetime)))
                if limited != each:
                    self._decide("announced", kept[-1], Cause("changed", "`rate_limit` changed"))
        self.active = {each.key: each for each in kept}
        self._expire(now)

    def advance(self, floods: Sequence[Flood], now: int) -> None:
        """Take all the floods that are open."""
        self._forget(floods, now)
        plan = self._planner.plan(floods, self.active, self._probing, now)
        for incident, cause in plan.refusals:
            self._refuse(incident, cause)
        requests: dict[Key, Request] = {}
        for request in plan.requests:
            key = request.mitigation.key
            if key not in requests or requests[key].reservation:
                requests[key] = request
        self._renew(requests, now)
        self._expire(now)
        sightings = [(f, each) for f in floods for each in self._planner.sightings(f, now)]
        self._probe(requests, [each for _, each in sightings], now)
        self._drop_proposals(lambda mitigation: mitigation.key not in requests)
        for key, request in requests.items():
            if key not in self.active:
                self._consider(request, now)
        for request in list(self._returns(sightings, now)):
            if request.mitigation.key not in self.active:
                self._unconfirmed.add(request.mitigation.key)
                self._consider(request, now)

    def add(self, mitigation: Mitigation, cause: Cause, now: int) -> None:
        """On a person's word, which overrules evidence and collateral and nothing else."""
        expires = min(mitigation.expires, now + self.guards.settings.lifetime)
        added = replace(mitigation, expires=expires, approved=True, dry_run=self.guards.dry_run)
        if objection := self._objection(added, now):
            self._decide("refused", added, objection)
            raise InputError(f"refused to {added}: {objection.detail}")
        self._announce(added, cause, now)

    def withdraw(self, mitigations: Iterable[Mitigation], cause: Cause, now: int) -> None:
        for mitigation in list(mitigations):
            self._withdraw(mitigation, cause, now)

    def pause(self, prefix: Prefix, until: int, cause: Cause) -> None:
        """Otherwise what a person withdraws would be back within a second."""
        self.pauses[prefix] = until
        self._decisions.append(Decision("paused", prefix, cause))

    def resume(self, prefixes: Iterable[Prefix], cause: Cause) -> None:
        for prefix in list(prefixes):
            del self.pauses[prefix]
            self._decisions.append(Decision("resumed", prefix, cause))

    def _with_rate_limit(self, mitigation: Mitigation) -> Mitigation:
        """A rule that a person added has a limit of its own."""
        if mitigation.incident and mitigation.kind == "flowspec":
            return replace(mitigation, limit=self.guards.settings.rate_limit)
        return mitigation

    def _forget(self, floods: Sequence[Flood], now: int) -> None:
        self._flood_of = {each.id: flood.id for flood in floods for each in flood.open_incidents}
        ids = set(self._flood_of.values())
        self._refused = {key: why for key, why in self._refused.items() if key[0] in ids}
        self._probing = {k: m for k, m in self._probing.items() if now < m.since + LONGEST_PROBE}
        self._unconfirmed &= self.active.keys()
        self._causes = {key: self._causes[key] for key in (*self.active, *self.proposed)}
        over = (prefix for prefix, until in self.pauses.items() if now >= until)
        self.resume(over, Cause("expired", "the pause is over"))

    def _renew(self, requests: dict[Key, Request], now: int) -> None:
        for key, old in self.active.items():
            if not (old.incident and (request := _backing(old, requests))):
                continue
            new = request.mitigation
            self._unconfirmed.discard(key)
            self.active[key] = renewed = replace(
                old,
                expires=max(old.expires, new.expires),
                incident=new.incident,
                defence=new.defence,
                weight=max(old.weight, new.weight),
            )
            # Exceptions only grow, so that a peer which is briefly silent is not cut off.
            rule = old.rule.sparing(new.rule.spared) or old.rule
            if rule != old.rule and self._may_change(now):
                self.active[key] = replace(renewed, rule=rule)
                self._changes.append(now)
                self._decide(
                    "announced", self.active[key], Cause("changed", "it spares more peers")
                )

    def _expire(self, now: int) -> None:
        for mitigation in [each for each in self.active.values() if now >= each.expires]:
            self._withdraw(mitigation, Cause("expired", "its lifetime is over"), now)
            if mitigation.incident:
                self._begin_probe(mitigation, mitigation.expires)

    def _probe(self, requests: dict[Key, Request], sightings: list[Sighting], now: int) -> None:
        for mitigation in [each for each in self.active.values() if each.incident]:
            own = [each for each in sightings if _is_about(mitigation, each.incident)]
            if _backing(mitigation, requests):
                continue
            if mitigation.key in self._unconfirmed and own and all(map(_is_honest, own)):
                self._withdraw(mitigation, Cause("evidence", "what returned is honest"), now)
            # An incident with no verdict yet, as after a restart, keeps its rules as they are.
            elif (
                now >= mitigation.since + mitigation.hold
                and all(_is_judged(each.incident) for each in own)
                and self._may_change(now)
            ):
                held = round_duration(now - mitigation.since)
                cause = Cause("probe", f"to see whether it is still needed, after {held}")
                self._withdraw(mitigation, cause, now)
                self._begin_probe(mitigation, now)

    def _begin_probe(self, mitigation: Mitigation, since: int) -> None:
        self._probing[mitigation.key] = replace(mitigation, since=since)
        self._planner.note_probe(mitigation)

    def _returns(self, sightings: list[tuple[Flood, Sighting]], now: int) -> Iterator[Request]:
        """A flood that was just seen meets its filters with its alert, before any sample."""
        for flood, sighting in sightings if self._probing else ():
            incident = sighting.incident
            if incident.signature or incident.learning or not sighting.is_heavy:
                continue
            template = self._planner.template(flood, sighting, now)
            for old in self._probing.values():
                is_same = old.detector == incident.detector and old.prefix.overlaps(incident.prefix)
                if is_same and old.side == sighting.side and not old.is_route:
                    kept = {"defence": old.defence, "shares": old.shares, "charge": old.charge}
                    mitigation = self._with_rate_limit(template(old.kind, old.rule, **kept))
                    yield Request(
                        mitigation, Cause("flood", "the same detector sees it here again")
                    )

    def _consider(self, request: Request, now: int) -> None:
        mitigation, cause, reservation = request
        if earlier := self._probing.get(mitigation.key):
            mitigation = replace(mitigation, approved=earlier.approved)
            cause = Cause("returned", f"the flood has returned: {cause.detail}")
        if objection := self._objection(mitigation, now):
            self._refuse(mitigation, objection)
            return
        mitigation = replace(mitigation, hold=self._hold(mitigation.prefix))
        if wait := self._need_of_a_person(mitigation, reservation):
            self._propose(mitigation, wait)
        else:
            self._announce(mitigation, cause, now)

    def _hold(self, prefix: Prefix) -> int:
        """By victim, not by rule: a flood may return with a slightly different signature."""
        holds = [self.guards.settings.hold]
        for mitigations, factor in (self._probing, HOLD_FACTOR), (self.active, 1):
            near = (m for m in mitigations.values() if m.incident and m.prefix.overlaps(prefix))
            holds += (factor * each.hold for each in near)
        return min(max(holds), self.guards.settings.lifetime)

    def _need_of_a_person(self, mitigation: Mitigation, reservation: Cause | None) -> Cause | None:
        if any(map(mitigation.prefix.overlaps, self.pauses)):
            return Cause("paused", "a person has withdrawn rules here")
        if mitigation.approved:
            return None
        if objection := reservation or self.guards.on_collateral(mitigation, self.active.values()):
            return objection
        if self.guards.settings.mode == "confirm":
            return Cause("confirm", "the mode is confirm")
        return None

    def _objection(self, mitigation: Mitigation, now: int) -> Cause | None:
        """One that no person can overrule."""
        if objection := self.guards.on_addresses(mitigation):
            return objection
        if not self._may_change(now):
            return Cause("max_changes", f"there were {len(self._changes)} changes within a minute")
        others = self._others(mitigation)
        return self.guards.on_totals(mitigation, [m for m in others if not _yields(m, mitigation)])

    def _others(self, mitigation: Mitigation) -> list[Mitigation]:
        return [each for key, each in self.active.items() if key != mitigation.key]

    def _make_room(self, mitigation: Mitigation, now: int) -> None:
        """Keep the heaviest of the rules that yield to it, as far as the caps allow."""
        others = self._others(mitigation)
        if not self.guards.on_totals(mitigation, others):
            return
        kept = [each for each in others if not _yields(each, mitigation)]
        for each in sorted(set(others) - set(kept), key=lambda m: (-m.weight, m.since, m.id)):
            if self.guards.on_totals(mitigation, [*kept, each]):
                self._withdraw(
                    each, Cause("displaced", f"{mitigation.prefix} needs its place"), now
                )
            else:
                kept.append(each)

    def _may_change(self, now: int) -> bool:
        while self._changes and self._changes[0] <= now - MINUTE:
            self._changes.popleft()
        return len(self._changes) < self.guards.settings.max_changes

    def _propose(self, mitigation: Mitigation, cause: Cause) -> None:
        if earlier := self.proposed.get(mitigation.key):
            self.proposed[mitigation.key] = replace(mitigation, since=earlier.since)
            self._causes[mitigation.key] = cause
        elif len(self.proposed) >= self.guards.settings.max_rules:
            self._refuse(mitigation, Cause("max_rules", f"{len(self.proposed)} rules wait already"))
        else:
            self.proposed[mitigation.key] = mitigation
            self._decide("proposed", mitigation, cause)

    def _drop_proposals(self, is_over: Callable[[Mitigation], bool]) -> None:
        for mitigation in list(filter(is_over, self.proposed.values())):
            del self.proposed[mitigation.key]
            self._decide("withdrawn", mitigation, Cause("ended", "it is no longer proposed"))

    def _announce(self, mitigation: Mitigation, cause: Cause, now: int) -> None:
        self._changes.append(now)
        self._make_room(mitigation, now)
        self.active[mitigation.key] = mitigation = replace(mitigation, since=now)
        self.proposed.pop(mitigation.key, None)
        self._probing.pop(mitigation.key, None)
        self._planner.note_announced(mitigation)
        self._decide("announced", mitigation, cause)

    def _withdraw(self, mitigation: Mitigation, cause: Cause, now: int) -> None:
        """It counts as a change, but only a probe waits for the cap."""
        del self.active[mitigation.key]
        self._changes.append(now)
        self._decide("withdrawn", mitigation, cause)

    def _refuse(self, subject: Mitigation | Incident, cause: Cause) -> None:
        """It is tried again at every step, but told once for each flood and guard."""
        incident = subject.id if isinstance(subject, Incident) else subject.incident or ""
        if (key := (self._flood_of.get(incident, ""), cause.reason)) not in self._refused:
            self._refused[key] = cause.detail
            self._decisions.append(Decision("refused", subject, cause))

    def _decide(self, kind: DecisionKind, mitigation: Mitigation, cause: Cause) -> None:
        if kind in ("announced", "proposed"):
            self._causes[mitigation.key] = cause
            mitigation = self.guards.with_exceptions(mitigation)
        self._decisions.append(Decision(kind, mitigation, cause))


def _backing(mitigation: Mitigation, requests: dict[Key, Request]) -> Request | None:
    """The present call for a mitigation that stands."""
    request = requests.get(mitigation.key)
    return request if request and (mitigation.approved or not request.reservation) else None


def _yields(standing: Mitigation, newcomer: Mitigation) -> bool:
    """Whether a rule gives up its place when there is no room. What a person chose never does."""
    return not standing.approved and (
        newcomer.approved
        or newcomer.weight > MUCH_HEAVIER * standing.weight
        or (newcomer.kind == "blackhole" and newcomer.prefix.covers(standing.prefix))
    )


def _is_about(mitigation: Mitigation, incident: Incident) -> bool:
    return incident.id == mitigation.incident or incident.prefix == mitigation.prefix


def _is_judged(incident: Incident) -> bool:
    signature = incident.signature
    return not incident.learning and signature is not None and signature.collateral is not None


def _is_honest(sighting: Sighting) -> bool:
    signature = sighting.incident.signature
    return sighting.is_heavy and signature is not None and signature.verdict.kind == "honest"
