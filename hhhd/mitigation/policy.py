"""Which mitigations stand, and for how long. It has no I/O, and takes the time as an argument.

                 ┌─▶ proposed ── approved ─┐
    signature ───┴─────────────────────────┴─▶ active ── held, and no flood seen ─▶ probing
                                                  ▲                                    │
                                                  └──── the flood returns: hold longer ┘

A drop upstream hides the flood, so silence proves nothing. Only a withdrawal can tell.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

from hhhd.counting import SECOND
from hhhd.detect.incidents.events import Incident
from hhhd.errors import InputError
from hhhd.export.offlimits import overlaps
from hhhd.flood.mitigation import Key, Mitigation
from hhhd.mitigation.guards import Cause, Guards
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Signature
from hhhd.signature.signature import Shares
from hhhd.units import round_amount, round_duration

MINUTE = 60 * SECOND
HOLD_FACTOR = 3
"""From a first hold of 30 s, a hidden flood is let through three times in 19 minutes."""
PROBE_TIME = 5 * MINUTE
"""A flood seen this soon after a withdrawal has returned. Flow export can take two minutes."""

DecisionKind = Literal["proposed", "announced", "withdrawn", "refused", "paused", "resumed"]


class Flood(NamedTuple):
    incident: Incident
    seen: int
    """When its detector last spoke of it. An incident also stays open while its source is down."""


class Decision(NamedTuple):
    kind: DecisionKind
    subject: Mitigation | Incident | Prefix
    """A prefix is the subject of a pause."""
    cause: Cause


class _Wish(NamedTuple):
    mitigation: Mitigation
    cause: Cause
    doubt: Cause | None = None
    """Why its signature is not to be trusted without a person."""


@dataclass(frozen=True, slots=True)
class State:
    """What outlives a restart. Its fields are a stored format."""

    active: tuple[Mitigation, ...] = ()
    probing: tuple[Mitigation, ...] = ()
    pauses: tuple[tuple[Prefix, int], ...] = ()
    changes: tuple[int, ...] = ()


class Policy:
    def __init__(self, guards: Guards, state: State, now: int) -> None:
        self.active = {mitigation.key: mitigation for mitigation in state.active}
        self.proposed: dict[Key, Mitigation] = {}
        self.pauses = dict(state.pauses)
        """Until when new rules that touch a prefix wait for a person."""
        self._probing = {mitigation.key: mitigation for mitigation in state.probing}
        # The clock may have been set back since they were saved.
        self._changes = deque(min(time, now) for time in state.changes)
        self._over_since: dict[str, int] = {}
        self._refused: set[tuple[str, str]] = set()
        self._decisions: list[Decision] = []
        self.configure(guards, now)
        cause = Cause("restored", "it stood when hhhd last stopped")
        self._decisions += [Decision("announced", each, cause) for each in self.active.values()]

    @property
    def state(self) -> State:
        mitigations = tuple(self.active.values()), tuple(self._probing.values())
        return State(*mitigations, tuple(self.pauses.items()), tuple(self._changes))

    def take_decisions(self) -> list[Decision]:
        decisions, self._decisions = self._decisions, []
        return decisions

    def configure(self, guards: Guards, now: int) -> None:
        """What stands must pass the new guards, oldest first."""
        self.guards, settings = guards, guards.settings
        self._dry_run = settings.mode == "dry_run"
        self._probing = {key: m for key, m in self._probing.items() if m.dry_run == self._dry_run}
        self._drop_proposals(lambda m: m.dry_run != self._dry_run or bool(guards.on_addresses(m)))
        kept: list[Mitigation] = []
        for mitigation in list(self.active.values()):
            if mitigation.dry_run != self._dry_run:
                self._withdraw(
                    mitigation, Cause("reconfigured", f"the mode is {settings.mode}"), now
                )
            elif objection := (
                guards.on_addresses(mitigation)
                or guards.on_totals(mitigation, kept)
                or guards.on_collateral(mitigation, kept)
            ):
                self._withdraw(mitigation, objection, now)
            else:
                kept.append(
                    replace(mitigation, expires=min(mitigation.expires, now + settings.lifetime))
                )
        self.active = {mitigation.key: mitigation for mitigation in kept}
        self._expire(now)

    def advance(self, floods: Iterable[Flood], now: int) -> None:
        """Take all the incidents that are open. The heaviest get what room the caps leave."""
        floods = sorted(filter(self._concerns, floods), key=lambda flood: -flood.incident.pps)
        self._forget(floods, now)
        wishes: dict[Key, _Wish] = {}
        for flood in floods:
            for wish in self._wishes(flood, now):
                if wish.mitigation.key not in wishes or wishes[wish.mitigation.key].doubt:
                    wishes[wish.mitigation.key] = wish
        self._renew(wishes)
        self._expire(now)
        self._probe(wishes, [flood.incident for flood in floods], now)
        self._drop_proposals(lambda mitigation: mitigation.key not in wishes)
        for key, wish in wishes.items():
            if key not in self.active:
                self._consider(wish, now)

    def add(self, mitigation: Mitigation, cause: Cause, now: int) -> None:
        """On a person's word, which overrules collateral and nothing else."""
        expires = min(mitigation.expires, now + self.guards.settings.lifetime)
        mitigation = replace(mitigation, expires=expires, approved=True, dry_run=self._dry_run)
        others = [each for key, each in self.active.items() if key != mitigation.key]
        if objection := self._objection(mitigation, others, now):
            self._decisions.append(Decision("refused", mitigation, objection))
            raise InputError(f"refused to {mitigation}: {objection.detail}")
        self._announce(mitigation, cause, now)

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

    def _concerns(self, flood: Flood) -> bool:
        settings, incident = self.guards.settings, flood.incident
        chosen = not settings.detectors or incident.detector in settings.detectors
        return chosen and overlaps(incident.prefix, settings.networks) is not None

    def _forget(self, floods: list[Flood], now: int) -> None:
        ids = {flood.incident.id for flood in floods}
        self._refused = {refusal for refusal in self._refused if refusal[0] in ids}
        self._over_since = {key: time for key, time in self._over_since.items() if key in ids}
        self._probing = {key: m for key, m in self._probing.items() if now < m.since + PROBE_TIME}
        over = (prefix for prefix, until in self.pauses.items() if now >= until)
        self.resume(over, Cause("expired", "the pause is over"))

    def _wishes(self, flood: Flood, now: int) -> Iterator[_Wish]:
        incident = flood.incident
        expires = min(flood.seen, now) + self.guards.settings.lifetime
        if expires <= now:
            return
        if incident.learning:
            self._refuse(incident, Cause("learning", "its threshold is still being learned"))
            return
        mitigation = partial(
            Mitigation,
            since=now,
            expires=expires,
            dry_run=self._dry_run,
            incident=incident.id,
            detector=incident.detector,
        )
        if signature := incident.signature:
            yield from self._filters(incident, signature, mitigation)
        if cause := self._reason_to_blackhole(incident, now):
            yield _Wish(mitigation("blackhole", Rule(incident.prefix), shares=Shares(1, 1)), cause)

    def _filters(
        self, incident: Incident, signature: Signature, mitigation: Callable[..., Mitigation]
    ) -> Iterator[_Wish]:
        # Behind a rule that hides the flood, only the usual traffic is left to be seen.
        if not signature.rules and all(m.incident != incident.id for m in self.active.values()):
            self._refuse(incident, Cause("no_signature", signature.note or ""))
        cause = Cause("flood", f"a flood of {round_amount(incident.pps, 'pps')}")
        doubt = self.guards.on_signature(signature)
        separately = sum(shares.collateral or 0 for shares in signature.shares)
        scale = (signature.collateral or 0) / separately if separately else 0
        for rule, shares in zip(signature.rules, signature.shares, strict=True):
            if rule.dst:
                limit, charge = self.guards.settings.rate_limit, scale * (shares.collateral or 0)
                wanted = mitigation("flowspec", rule, limit=limit, charge=charge, shares=shares)
                yield _Wish(wanted, cause, doubt)

    def _reason_to_blackhole(self, incident: Incident, now: int) -> Cause | None:
        settings = self.guards.settings.blackhole
        if (above := settings.above) is None:
            return None
        rate = incident.pps if above.unit == "pps" else incident.bps
        if rate <= above.value:
            self._over_since.pop(incident.id, None)
            return None
        waited = now - self._over_since.setdefault(incident.id, now)
        key: Key = "blackhole", Rule(incident.prefix)
        if waited < settings.after and key not in self._probing and key not in self.active:
            return None
        rates = (round_amount(value, above.unit) for value in (rate, above.value))
        return Cause("flood", "a flood of {}, over {}".format(*rates))

    def _renew(self, wishes: dict[Key, _Wish]) -> None:
        for key, mitigation in self.active.items():
            if mitigation.incident and (wish := _backing(mitigation, wishes)):
                expires = max(mitigation.expires, wish.mitigation.expires)
                self.active[key] = replace(
                    mitigation, expires=expires, incident=wish.mitigation.incident
                )

    def _expire(self, now: int) -> None:
        for mitigation in [each for each in self.active.values() if now >= each.expires]:
            self._withdraw(mitigation, Cause("expired", "its lifetime is over"), now)
            if mitigation.incident:
                self._probing[mitigation.key] = replace(mitigation, since=mitigation.expires)

    def _probe(self, wishes: dict[Key, _Wish], incidents: list[Incident], now: int) -> None:
        """An incident with no verdict yet, as after a restart, keeps its rules as they are."""
        unjudged = [incident for incident in incidents if not _is_judged(incident)]
        for mitigation in list(self.active.values()):
            if not mitigation.incident or now < mitigation.since + mitigation.hold:
                continue
            if any(i.id == mitigation.incident or i.prefix == mitigation.prefix for i in unjudged):
                continue
            if not _backing(mitigation, wishes) and self._may_change(now):
                held = round_duration(now - mitigation.since)
                self._withdraw(
                    mitigation, Cause("probe", f"no flood needs it now, after {held}"), now
                )
                self._probing[mitigation.key] = replace(mitigation, since=now)

    def _consider(self, wish: _Wish, now: int) -> None:
        mitigation, cause, doubt = wish
        if objection := self._objection(mitigation, self.active.values(), now):
            self._refuse(mitigation, objection)
            return
        if earlier := self._probing.get(mitigation.key):
            mitigation = replace(mitigation, approved=earlier.approved)
            cause = Cause("returned", f"{cause.detail} has returned")
        mitigation = replace(mitigation, hold=self._hold(mitigation.prefix))
        if wait := self._need_of_a_person(mitigation, doubt):
            self._propose(mitigation, wait)
        else:
            self._announce(mitigation, cause, now)

    def _hold(self, prefix: Prefix) -> int:
        """By victim, not by rule: a flood may return with a slightly different signature."""
        holds = [self.guards.settings.hold]
        for mitigations, factor in (self._probing, HOLD_FACTOR), (self.active, 1):
            near = (m for m in mitigations.values() if m.incident and overlaps(m.prefix, [prefix]))
            holds += (factor * mitigation.hold for mitigation in near)
        return min(max(holds), self.guards.settings.lifetime)

    def _need_of_a_person(self, mitigation: Mitigation, doubt: Cause | None) -> Cause | None:
        if overlaps(mitigation.prefix, self.pauses):
            return Cause("paused", "a person has withdrawn rules here")
        if mitigation.approved:
            return None
        if objection := doubt or self.guards.on_collateral(mitigation, self.active.values()):
            return objection
        if self.guards.settings.mode == "confirm":
            return Cause("confirm", "the mode is confirm")
        return None

    def _objection(
        self, mitigation: Mitigation, others: Collection[Mitigation], now: int
    ) -> Cause | None:
        """One that no person can overrule."""
        if objection := self.guards.on_addresses(mitigation):
            return objection
        if not self._may_change(now):
            return Cause("max_changes", f"there were {len(self._changes)} changes within a minute")
        return self.guards.on_totals(mitigation, others)

    def _may_change(self, now: int) -> bool:
        while self._changes and self._changes[0] <= now - MINUTE:
            self._changes.popleft()
        return len(self._changes) < self.guards.settings.max_changes

    def _propose(self, mitigation: Mitigation, cause: Cause) -> None:
        if earlier := self.proposed.get(mitigation.key):
            self.proposed[mitigation.key] = replace(mitigation, since=earlier.since)
        elif len(self.proposed) >= self.guards.settings.max_rules:
            self._refuse(mitigation, Cause("max_rules", f"{len(self.proposed)} rules wait already"))
        else:
            self.proposed[mitigation.key] = mitigation
            self._decisions.append(Decision("proposed", mitigation, cause))

    def _drop_proposals(self, is_over: Callable[[Mitigation], bool]) -> None:
        cause = Cause("ended", "it is no longer proposed")
        for mitigation in list(filter(is_over, self.proposed.values())):
            self._decisions.append(Decision("withdrawn", self.proposed.pop(mitigation.key), cause))

    def _announce(self, mitigation: Mitigation, cause: Cause, now: int) -> None:
        self.active[mitigation.key] = mitigation = replace(mitigation, since=now)
        self.proposed.pop(mitigation.key, None)
        self._probing.pop(mitigation.key, None)
        self._changes.append(now)
        self._decisions.append(Decision("announced", mitigation, cause))

    def _withdraw(self, mitigation: Mitigation, cause: Cause, now: int) -> None:
        """It counts as a change, but only a probe waits for the cap."""
        del self.active[mitigation.key]
        self._changes.append(now)
        self._decisions.append(Decision("withdrawn", mitigation, cause))

    def _refuse(self, subject: Mitigation | Incident, cause: Cause) -> None:
        """It is tried again at every step, but told once for each incident and guard."""
        incident = subject.id if isinstance(subject, Incident) else subject.incident or ""
        if (incident, cause.reason) not in self._refused:
            self._refused.add((incident, cause.reason))
            self._decisions.append(Decision("refused", subject, cause))


def _backing(mitigation: Mitigation, wishes: dict[Key, _Wish]) -> _Wish | None:
    """The present signature's call for a mitigation that stands."""
    wish = wishes.get(mitigation.key)
    return wish if wish and (mitigation.approved or not wish.doubt) else None


def _is_judged(incident: Incident) -> bool:
    signature = incident.signature
    return not incident.learning and signature is not None and signature.collateral is not None
