"""What subscribers hear of an incident, and how often."""

from dataclasses import replace

from hhhd.counting import SECOND
from hhhd.detect.incidents.events import CloseReason, Incident, IncidentEvent
from hhhd.detect.incidents.group import Group
from hhhd.detect.incidents.pace import Pace
from hhhd.detect.profile.sample import Profile

_SHORTEST_GAP = SECOND
_NEWS = 2
"""The factor by which a rate must change to be worth an event."""


class Announcer:
    def __init__(self, pace: Pace, update_every: int) -> None:
        self._pace = pace
        self._update_every = update_every
        self._events: list[IncidentEvent] = []

    def take(self) -> list[IncidentEvent]:
        events, self._events = self._events, []
        return events

    def open(self, group: Group) -> None:
        self._tell(
            group,
            IncidentEvent("incident_opened", self._pace.time, group.describe(self._pace.time)),
        )

    def update(self, group: Group) -> None:
        assert group.told is not None
        previous = group.told.prefix if group.told.prefix != group.cover else None
        self._tell(
            group,
            IncidentEvent(
                "incident_updated", self._pace.time, group.describe(self._pace.time), previous
            ),
        )

    def update_if_changed(self, group: Group, *, at_once: bool = False) -> None:
        """A new cover or label waits a second. Lesser news waits longer as the incident ages."""
        told = group.told
        assert told is not None
        waited = self._pace.now - group.told_at
        if waited < _SHORTEST_GAP and not at_once:
            return
        patient = waited < min(self._update_every, self._pace.time - waited - told.opened_at)
        urgent = group.cover != told.prefix or _verdict(group.profile) != _verdict(told.profile)
        urgent |= told.learning != any(member.learning for member in group.members.values())
        if urgent or ((at_once or not patient) and _has_drifted(group, told)):
            self.update(group)

    def close(
        self,
        group: Group,
        reason: CloseReason,
        *,
        time: int | None = None,
        merged_into: Group | None = None,
    ) -> None:
        """Repeats the cover last announced, so that a hook undoes exactly what it did."""
        if (told := group.told) is None:
            return
        incident = replace(
            group.describe(self._pace.time),
            prefix=told.prefix,
            members=told.members,
            prefixes=told.prefixes,
            estimated=told.estimated,
        )
        heir = merged_into.told.id if merged_into and merged_into.told else None
        time = self._pace.time if time is None else time
        self._events.append(IncidentEvent("incident_closed", time, incident, None, reason, heir))

    def _tell(self, group: Group, event: IncidentEvent) -> None:
        group.told, group.told_at = event.incident, self._pace.now
        self._events.append(event)


def _verdict(profile: Profile | None) -> str | None:
    return None if profile is None else str(profile.get("label"))


def _has_drifted(group: Group, told: Incident) -> bool:
    low, high = sorted((told.pps, sum(member.residual_pps for member in group.members.values())))
    return len(group.members) != told.members or high > _NEWS * low
