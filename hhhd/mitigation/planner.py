"""What each flood calls for, from the mildest step to the last: filters, diversion, a blackhole."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from hhhd.detect.engine import Engine
from hhhd.detect.incidents.events import Incident
from hhhd.detect.settings import Threshold
from hhhd.detect.status import Traffic
from hhhd.flood import Flood, Mitigation, Sighting
from hhhd.flood.mitigation import Key
from hhhd.mitigation.escalation import Escalation, Plans, has_milder_step, is_inside, plans_of
from hhhd.mitigation.guards import LEAST_COVERAGE, Cause, Guards, shortest_blackhole
from hhhd.mitigation.overload import Overload
from hhhd.mitigation.request import Request
from hhhd.mitigation.settings import MitigationSettings
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares, Signature
from hhhd.units import round_amount

Template = Callable[..., Mitigation]
"""Makes a mitigation of a kind and a rule, with its times and its incident filled in."""

_HAS_MILDER_STEP = Cause("collateral", "a defence that clients pass does as well")


class Demands(NamedTuple):
    requests: list[Request]
    """Those of the heaviest floods come first."""
    refusals: list[tuple[Incident, Cause]]
    """The incidents for which nothing can be asked, and why."""


class Planner:
    def __init__(self, guards: Guards) -> None:
        self.guards = guards
        self._escalation = Escalation()
        self._to_divert, self._to_blackhole = Overload(), Overload()

    def sightings(self, flood: Flood, now: int) -> list[Sighting]:
        """The open ones that are mitigation's business."""
        settings = self.guards.settings
        return [
            each
            for each in flood.sightings
            if each.is_open
            and now < each.heavy_at + settings.lifetime
            and (each.side == "dst" or settings.outgoing)
            and settings.heeds(each.incident.detector)
            and self.guards.networks.overlap(each.incident.prefix)
        ]

    def template(self, flood: Flood, sighting: Sighting, now: int) -> Template:
        return partial(
            Mitigation,
            since=now,
            expires=min(sighting.heavy_at, now) + self.guards.settings.lifetime,
            dry_run=self.guards.dry_run,
            incident=sighting.incident.id,
            detector=sighting.incident.detector,
            outgoing=sighting.side == "src",
            weight=weight_of(flood),
        )

    def demands(
        self, floods: Sequence[Flood], active: Collection[Key], probing: Collection[Key], now: int
    ) -> Demands:
        demands = Demands([], [])
        self._weigh_victims(floods, now)
        self._escalation.keep({flood.id for flood in floods})
        for flood in sorted(floods, key=weight_of, reverse=True):
            usable, before = [], len(demands.requests)
            for sighting in self.sightings(flood, now):
                if sighting.incident.learning:
                    cause = Cause("learning", "its threshold is still being learned")
                    demands.refusals.append((sighting.incident, cause))
                else:
                    usable.append(sighting)
            demands.requests.extend(self._filters(flood, usable, active, now))
            # Behind a rule that hides the flood, only the usual traffic is left to be seen.
            if len(demands.requests) == before and not flood.rules:
                demands.refusals.extend(_lacking_rules(usable))
            for sighting in usable:
                if sighting.side == "dst":
                    template = self.template(flood, sighting, now)
                    demands.requests.extend(
                        self._routes(flood, sighting, template, active, probing)
                    )
        return demands

    def note_announced(self, mitigation: Mitigation) -> None:
        """The scrubber has its turn before the blackhole."""
        if mitigation.kind == "divert":
            self._to_blackhole.start_over(mitigation.prefix)

    def note_probe(self, mitigation: Mitigation) -> None:
        """What a probe lets in is no sign that the rule has failed."""
        self._to_divert.start_over(mitigation.prefix)
        self._to_blackhole.start_over(mitigation.prefix)

    def _weigh_victims(self, floods: Sequence[Flood], now: int) -> None:
        settings = self.guards.settings
        incoming = [s for flood in floods for s in self.sightings(flood, now) if s.side == "dst"]
        if limit := settings.divert.above:
            whole = [each for sighting in incoming for each in sighting.traffic[:1]]
            self._to_divert.advance(whole, limit, now)
        if limit := settings.blackhole.above:
            parts: list[Traffic] = [each for sighting in incoming for each in sighting.traffic]
            self._to_blackhole.advance(parts, limit, now)

    def _filters(
        self, flood: Flood, sightings: list[Sighting], active: Collection[Key], now: int
    ) -> Iterator[Request]:
        guards, settings = self.guards, self.guards.settings
        plans = plans_of((each.incident for each in sightings), guards) if settings.stateful else {}
        # Only a discard on a router relieves the link, so with peers it is never the worse choice.
        preferred = [] if settings.peers else [plan for plan in plans if is_inside(plan, guards)]
        for whole, cause, reservation in self._whole_filters(flood, sightings, plans, now):
            for piece in guards.around_never_touch(whole):
                # Old news may keep a rule that stands, but is no ground for a new one.
                if piece.key in active or any(each.is_fresh for each in sightings):
                    gives_way = preferred and has_milder_step(flood, preferred, piece.rule)
                    milder = _HAS_MILDER_STEP if gives_way else None
                    yield Request(piece, cause, reservation or milder)

    def _whole_filters(
        self, flood: Flood, sightings: list[Sighting], plans: Plans, now: int
    ) -> Iterator[Request]:
        for sighting in sightings:
            if signature := sighting.incident.signature:
                template = self.template(flood, sighting, now)
                yield from self._discards(signature, sighting, template)
                if not signature.rules or self.guards.on_signature(signature):
                    yield from self._against_attackers(sighting, signature, template)
        if incoming := next((each for each in sightings if each.side == "dst"), None):
            template = self.template(flood, incoming, now)
            yield from self._escalation.requests(flood, plans, template, now)

    def _discards(
        self, signature: Signature, sighting: Sighting, template: Template
    ) -> Iterator[Request]:
        reservation, limit = self.guards.on_signature(signature), self.guards.settings.rate_limit
        cause = Cause("flood", signature.verdict.reason)
        separately = sum(shares.collateral or 0 for shares in signature.shares)
        scale = (signature.collateral or 0) / separately if separately else 0
        for rule, shares in zip(signature.rules, signature.shares, strict=True):
            if sighting.side in rule.prefixes:
                charge = scale * (shares.collateral or 0)
                mitigation = template("flowspec", rule, limit=limit, shares=shares, charge=charge)
                yield Request(mitigation, cause, reservation)

    def _against_attackers(
        self, sighting: Sighting, signature: Signature, template: Template
    ) -> Iterator[Request]:
        """A flood that no filter can tell from the clients may still come from a few networks."""
        attackers = sighting.incident.attackers
        is_most = sum(attacker.share for attacker in attackers) >= LEAST_COVERAGE
        # Once a router drops the attackers, the heaviest senders that are left may be clients.
        if not (is_most and sighting.is_heavy) or signature.verdict.kind == "honest":
            return
        limit = self.guards.settings.rate_limit
        for attacker in attackers:
            if (rule := attacker.rule) and (shares := attacker.shares):
                charge = shares.collateral or 0
                sent = f"{attacker.prefix} sends {round_amount(attacker.pps, 'pps')} of the flood"
                unproved = Cause("evidence", f"{sent}, but has not been shown to be hostile")
                yield Request(
                    template("flowspec", rule, limit=limit, shares=shares, charge=charge),
                    Cause("flood", sent),
                    None if attacker.is_hostile else unproved,
                )

    def _routes(
        self,
        flood: Flood,
        sighting: Sighting,
        template: Template,
        active: Collection[Key],
        probing: Collection[Key],
    ) -> Iterator[Request]:
        """A route goes by the rate alone, unless the traffic is known to be honest."""
        settings, cover = self.guards.settings, sighting.incident.prefix

        def is_due(overload: Overload, victim: Prefix, key: Key, after: int) -> bool:
            if key in active:
                return overload.is_over(victim)
            return overload.has_lasted(victim, 0 if key in probing else after)

        reservation = _if_honest(flood)
        if limit := settings.divert.above:
            cause = _over(limit, self._to_divert.load(cover))
            for network in self._networks_to_divert(sighting.incident):
                key: Key = "divert", Rule(network)
                if is_due(self._to_divert, cover, key, settings.divert.after):
                    yield Request(template(*key), cause, reservation)
        if limit := settings.blackhole.above:
            victims = [
                victim
                for victim in dict.fromkeys([cover, *sighting.incident.prefixes])
                if is_due(
                    self._to_blackhole,
                    victim,
                    ("blackhole", Rule(victim)),
                    settings.blackhole.after,
                )
            ]
            for victim in self._narrowest_victims(victims):
                cause = _over(limit, self._to_blackhole.load(victim))
                blackhole = template("blackhole", Rule(victim), shares=Shares(1, 1))
                yield Request(blackhole, cause, reservation)

    def _networks_to_divert(self, incident: Incident) -> list[Prefix]:
        """Only a route of the agreed length draws traffic away, so a wide victim needs several."""
        divert, settings = self.guards.settings.divert, self.guards.settings
        length = divert.length if incident.prefix.version == 4 else divert.length6
        networks: dict[Prefix, None] = {}
        for member in incident.prefixes or [incident.prefix]:
            bits = max(length - member.length, 0)
            for position in range(min(1 << bits, settings.max_rules)):
                networks[member.descendant(bits, position).ancestor(length)] = None
        return list(networks)

    def _narrowest_victims(self, victims: list[Prefix]) -> list[Prefix]:
        """If all are too wide, one is asked for all the same, so that its refusal is told."""
        settings = self.guards.settings
        allowed = [v for v in victims if v.length >= shortest_blackhole(settings, v.version)]
        innermost = [v for v in allowed if not any(v != w and v.covers(w) for w in allowed)]
        return innermost or victims[:1]


def prepare_engine(engine: Engine, settings: MitigationSettings | None) -> None:
    """Have detection do the work that only mitigation needs."""
    engine.serves_mitigation = settings is not None
    engine.plans_defences = settings is not None and settings.stateful


def weight_of(flood: Flood) -> float:
    """The geometric mean of its peaks, which favours neither small packets nor large ones."""
    return math.sqrt(flood.peak_pps * flood.peak_bps)


def _lacking_rules(sightings: list[Sighting]) -> Iterator[tuple[Incident, Cause]]:
    for sighting in sightings:
        if (signature := sighting.incident.signature) and not signature.rules:
            verdict = signature.verdict
            why = f"honest: {verdict.reason}" if verdict.kind == "honest" else signature.note
            yield sighting.incident, Cause("no_signature", why or "")


def _if_honest(flood: Flood) -> Cause | None:
    verdicts = [each.signature.verdict for each in flood.open_incidents if each.signature]
    if verdicts and all(verdict.kind == "honest" for verdict in verdicts):
        return Cause("evidence", f"honest: {verdicts[0].reason}")
    return None


def _over(limit: Threshold, load: float) -> Cause:
    rates = (round_amount(value, limit.unit) for value in (load * limit.value, limit.value))
    return Cause("flood", "a flood of {}, over {}".format(*rates))
