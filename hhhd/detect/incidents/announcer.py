"""What subscribers hear of an incident, and how often."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from hhhd.counting import SECOND
from hhhd.defence import DefencePlan
from hhhd.detect.incidents.events import CloseReason, Incident, IncidentEvent
from hhhd.detect.incidents.group import AlertGroup
from hhhd.detect.incidents.timing import Timing
from hhhd.detect.profile.sample import Profile
from hhhd.signature import Signature

_SHORTEST_GAP = SECOND
_NEWS = 2
"""The factor by which a rate must change to be worth an event."""
_COVERAGE_NEWS, _COLLATERAL_NEWS = 0.01, 0.002


class Announcer:
    def __init__(
        self, timing: Timing, update_every: int, describe: Callable[[AlertGroup], Incident]
    ) -> None:
        self._describe = describe
        self._timing = timing
        self._update_every = update_every
        self._events: list[IncidentEvent] = []

    def take(self) -> list[IncidentEvent]:
        events, self._events = self._events, []
        return events

    def open(self, group: AlertGroup) -> None:
        self._tell(
            group,
            IncidentEvent("incident_opened", self._timing.time, self._describe(group)),
        )

    def update(self, group: AlertGroup) -> None:
        assert group.announced is not None
        previous = group.announced.prefix if group.announced.prefix != group.cover else None
        self._tell(
            group,
            IncidentEvent("incident_updated", self._timing.time, self._describe(group), previous),
        )

    def update_if_changed(self, group: AlertGroup, *, at_once: bool = False) -> None:
        """A new cover, label or signature waits a second. Lesser news waits longer with age."""
        announced = group.announced
        assert announced is not None
        waited = self._timing.now - group.announced_at
        if waited < _SHORTEST_GAP and not at_once:
            return
        is_early = waited < min(
            self._update_every, self._timing.time - waited - announced.opened_at
        )
        if _is_urgent(group, announced) or (
            (at_once or not is_early) and _has_drifted(group, announced)
        ):
            self.update(group)

    def update_if_newly_signed(self, group: AlertGroup) -> None:
        """Mitigation wakes on these events, so what it could act on does not wait."""
        announced, signature = group.announced, group.signature
        assert announced is not None
        assert signature is not None
        told = announced.signature if announced.prefix == group.cover else None
        is_first = signature.is_distinct and not (told and told.is_distinct)
        actions = _actions(signature, group.defences)
        if is_first or actions - _actions(announced.signature, announced.defences):
            self.update(group)

    def close(
        self,
        group: AlertGroup,
        reason: CloseReason,
        *,
        time: int | None = None,
        merged_into: AlertGroup | None = None,
    ) -> None:
        """Repeats the cover last announced, so that a hook undoes exactly what it did."""
        if (announced := group.announced) is None:
            return
        incident = replace(
            self._describe(group),
            prefix=announced.prefix,
            members=announced.members,
            prefixes=announced.prefixes,
            estimated=announced.estimated,
            signature=group.signature if group.cover == announced.prefix else announced.signature,
        )
        heir = merged_into.announced.id if merged_into and merged_into.announced else None
        time = self._timing.time if time is None else time
        self._events.append(IncidentEvent("incident_closed", time, incident, None, reason, heir))

    def _tell(self, group: AlertGroup, event: IncidentEvent) -> None:
        group.announced, group.announced_at = event.incident, self._timing.now
        self._events.append(event)


def _is_urgent(group: AlertGroup, announced: Incident) -> bool:
    profile = group.profile
    return (
        group.cover != announced.prefix
        or (profile is not announced.profile and _label(profile) != _label(announced.profile))
        or announced.learning != any(member.learning for member in group.members.values())
        or _differ(group.signature, announced.signature)
    )


def _actions(signature: Signature | None, defences: Iterable[DefencePlan]) -> set[object]:
    is_hostile = signature is not None and signature.verdict.kind == "hostile"
    discards = signature.rules if signature and is_hostile else ()
    steps = ((p.rule, step.kind, step.needs_approval) for p in defences for step in p.steps)
    return {*discards, *steps}


def _label(profile: Profile | None) -> str | None:
    return None if profile is None else str(profile.get("label"))


def _differ(one: Signature | None, other: Signature | None) -> bool:
    if one is other or one is None or other is None:
        return one is not other
    return (
        (one.rules, one.caveat, one.verdict.kind) != (other.rules, other.caveat, other.verdict.kind)
        or abs(one.coverage - other.coverage) > _COVERAGE_NEWS
        or abs((one.collateral or 0) - (other.collateral or 0)) > _COLLATERAL_NEWS
    )


def _has_drifted(group: AlertGroup, announced: Incident) -> bool:
    low, high = sorted((announced.pps, group.pps))
    return len(group.detected) != announced.members or high > _NEWS * low
