"""Which mitigations stand, and for how long. It has no I/O, and takes the time as an argument.

               ┌─▶ proposed ── approved ─┐
    request ───┴─────────────────────────┴─▶ active ── held, and no flood asks for it ─▶ probing
                                                ▲                                           │
                                                └─────── the flood returns: hold longer ────┘

A drop upstream hides the flood, so silence proves nothing. Only a withdrawal can tell.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from hhhd.detect.incidents.events import Incident
from hhhd.errors import InputError
from hhhd.flood import Flood, Mitigation, MitigationReport, RuleStatus, Sighting
from hhhd.flood.mitigation import Key
from hhhd.flood.table import LONGEST_PROBE
from hhhd.mitigation.capacity import RecentChanges, displaced, lack_of_room
from hhhd.mitigation.decisions import Decision, DecisionKind, DecisionLog
from hhhd.mitigation.guards import Cause, Guards
from hhhd.mitigation.planner import Planner
from hhhd.mitigation.request import Request
from hhhd.prefix import Prefix
from hhhd.units import round_duration

HOLD_FACTOR = 3
"""From a first hold of 30 s, a hidden flood is let through three times in 19 minutes."""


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
        self._requests: Sequence[Request] = ()
        """Those of the last step. Several detectors may call for one rule."""
        self._changes = RecentChanges(state.changes, now)
        self._log = DecisionLog()
        self.configure(guards, now)
        for mitigation in self.active.values():
            self._decide("announced", mitigation, Cause("restored", "it stood when hhhd stopped"))

    @property
    def guards(self) -> Guards:
        return self._planner.guards

    @property
    def state(self) -> PolicyState:
        mitigations = tuple(self.active.values()), tuple(self._probing.values())
        return PolicyState(*mitigations, tuple(self.pauses.items()), tuple(self._changes.times))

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
                self._log.causes[key].detail,
            )
            for key, mitigation in (self.active | self.proposed).items()
        ]

    def report(self, statuses: Sequence[RuleStatus]) -> MitigationReport:
        """Take what the targets have made of the rules."""
        self._log.follow_targets(statuses)
        return MitigationReport(statuses, self._log.refusals)

    def take_decisions(self) -> list[Decision]:
        return self._log.take()

    def configure(self, guards: Guards, now: int) -> None:
        """What stands must pass the new guards, oldest first."""
        self._planner.guards, settings, dry_run = guards, guards.settings, guards.dry_run
        self._probing = {key: m for key, m in self._probing.items() if m.dry_run == dry_run}
        self._drop_proposals(
            lambda m: m.dry_run != dry_run or bool(guards.on_detector(m) or guards.on_addresses(m))
        )
        heeded = _by_key(r for r in self._requests if not guards.on_detector(r.mitigation))
        kept: list[Mitigation] = []
        for each in list(self.active.values()):
            if guards.on_detector(each) and (request := _backing(each, heeded)):
                each = _handed_over(each, request)
            if each.dry_run != dry_run:
                self._withdraw(each, Cause("reconfigured", f"the mode is {settings.mode}"), now)
            elif objection := (
                guards.on_detector(each)
                or guards.on_addresses(each)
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
        demands = self._planner.demands(floods, self.active, self._probing, now)
        for incident, cause in demands.refusals:
            self._log.refuse(incident, cause)
        self._requests = demands.requests
        requests = _by_key(demands.requests)
        self._renew(requests, now)
        self._expire(now)
        sightings = [(f, each) for f in floods for each in self._planner.sightings(f, now)]
        self._probe(requests, [each for _, each in sightings], now)
        for request in self._returns(sightings, now):
            if requests.setdefault(request.mitigation.key, request) is request:
                self._unconfirmed.add(request.mitigation.key)
        self._drop_proposals(lambda mitigation: mitigation.key not in requests)
        for key, request in requests.items():
            if key not in self.active:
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
        self._log.add("paused", prefix, cause)

    def resume(self, prefixes: Iterable[Prefix], cause: Cause) -> None:
        for prefix in list(prefixes):
            del self.pauses[prefix]
            self._log.add("resumed", prefix, cause)

    def _with_rate_limit(self, mitigation: Mitigation) -> Mitigation:
        """A rule that a person added has a limit of its own."""
        if mitigation.incident and mitigation.kind == "flowspec":
            return replace(mitigation, limit=self.guards.settings.rate_limit)
        return mitigation

    def _forget(self, floods: Sequence[Flood], now: int) -> None:
        self._log.keep(floods, self.active | self.proposed)
        self._probing = {k: m for k, m in self._probing.items() if now < m.since + LONGEST_PROBE}
        self._unconfirmed &= self.active.keys()
        over = (prefix for prefix, until in self.pauses.items() if now >= until)
        self.resume(over, Cause("expired", "the pause is over"))

    def _renew(self, requests: dict[Key, Request], now: int) -> None:
        for key, old in self.active.items():
            if not (old.incident and (request := _backing(old, requests))):
                continue
            new = request.mitigation
            self._unconfirmed.discard(key)
            self.active[key] = renewed = replace(
                _handed_over(old, request),
                expires=max(old.expires, new.expires),
                defence=old.defence if old.approved else new.defence,
                weight=max(old.weight, new.weight),
            )
            # Exceptions only grow, so that a peer which is briefly silent is not cut off.
            rule = old.rule.sparing(new.rule.spared) or old.rule
            if rule != old.rule and not self._changes.objection(self.guards, now):
                self.active[key] = replace(renewed, rule=rule)
                self._changes.times.append(now)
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
                and not self._changes.objection(self.guards, now)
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
                    yield Request(mitigation, Cause("flood", "it is seen here again"))

    def _consider(self, request: Request, now: int) -> None:
        mitigation, cause, reservation = request
        if earlier := self._probing.get(mitigation.key):
            is_approved = earlier.approved and mitigation.is_as_mild_as(earlier)
            mitigation = replace(mitigation, approved=is_approved)
            cause = Cause("returned", f"the flood has returned: {cause.detail}")
        if objection := self._objection(mitigation, now):
            self._log.refuse(mitigation, objection)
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
        return (
            self.guards.on_addresses(mitigation)
            or self._changes.objection(self.guards, now)
            or lack_of_room(mitigation, self.active.values(), self.guards)
        )

    def _propose(self, mitigation: Mitigation, cause: Cause) -> None:
        if earlier := self.proposed.get(mitigation.key):
            self.proposed[mitigation.key] = replace(mitigation, since=earlier.since)
            self._log.causes[mitigation.key] = cause
        elif len(self.proposed) >= self.guards.settings.max_rules:
            self._log.refuse(
                mitigation, Cause("max_rules", f"{len(self.proposed)} rules wait already")
            )
        else:
            self.proposed[mitigation.key] = mitigation
            self._decide("proposed", mitigation, cause)

    def _drop_proposals(self, is_over: Callable[[Mitigation], bool]) -> None:
        for mitigation in list(filter(is_over, self.proposed.values())):
            del self.proposed[mitigation.key]
            self._decide("withdrawn", mitigation, Cause("ended", "it is no longer proposed"))

    def _announce(self, mitigation: Mitigation, cause: Cause, now: int) -> None:
        self._changes.times.append(now)
        lighter = displaced(mitigation, self.active.values(), self.guards)
        self.withdraw(lighter, Cause("displaced", f"{mitigation.prefix} needs its place"), now)
        self.active[mitigation.key] = mitigation = replace(mitigation, since=now)
        self.proposed.pop(mitigation.key, None)
        self._probing.pop(mitigation.key, None)
        self._planner.note_announced(mitigation)
        self._decide("announced", mitigation, cause)

    def _withdraw(self, mitigation: Mitigation, cause: Cause, now: int) -> None:
        """It counts as a change, but only a probe waits for the cap."""
        del self.active[mitigation.key]
        self._changes.times.append(now)
        self._decide("withdrawn", mitigation, cause)

    def _decide(self, kind: DecisionKind, mitigation: Mitigation, cause: Cause) -> None:
        self._log.add(kind, self.guards.with_exceptions(mitigation), cause)


def _by_key(requests: Iterable[Request]) -> dict[Key, Request]:
    """Of those for one rule, the first that need not wait for a person is preferred."""
    chosen: dict[Key, Request] = {}
    for request in requests:
        key = request.mitigation.key
        if key not in chosen or chosen[key].reservation:
            chosen[key] = request
    return chosen


def _handed_over(mitigation: Mitigation, request: Request) -> Mitigation:
    """A rule belongs to the incident that calls for it now, and to that incident's detector."""
    caller = request.mitigation
    return replace(mitigation, incident=caller.incident, detector=caller.detector)


def _backing(mitigation: Mitigation, requests: dict[Key, Request]) -> Request | None:
    """The present call for a mitigation that stands."""
    request = requests.get(mitigation.key)
    return request if request and (mitigation.approved or not request.reservation) else None


def _is_about(mitigation: Mitigation, incident: Incident) -> bool:
    return incident.id == mitigation.incident or incident.prefix == mitigation.prefix


def _is_judged(incident: Incident) -> bool:
    signature = incident.signature
    return not incident.learning and signature is not None and signature.collateral is not None


def _is_honest(sighting: Sighting) -> bool:
    signature = sighting.incident.signature
    return sighting.is_heavy and signature is not None and signature.verdict.kind == "honest"
