"""One detector's incidents, from its events."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from operator import attrgetter

from hhhd.counting import Interval
from hhhd.defence import DefencePlan
from hhhd.detect.attackers.record import Attacker
from hhhd.detect.detector import Detector
from hhhd.detect.events import ClearReason, Hitter, PrefixEvent
from hhhd.detect.incidents.announcer import Announcer
from hhhd.detect.incidents.cover import SUBNET, tightest_cover
from hhhd.detect.incidents.events import Incident, IncidentEvent, Measurement
from hhhd.detect.incidents.group import AlertGroup
from hhhd.detect.incidents.merging import cluster_partners, merge_partners
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.incidents.timing import Timing
from hhhd.detect.profile.sample import Sample
from hhhd.detect.times import LONG_AGO, NEVER
from hhhd.prefix import Prefix
from hhhd.signature import Signature

_LINGERING_LOAD = 0.25
"""A member that clears while over this share of its threshold may be giving way to a wider prefix,
so its incident waits. A part that is split off with less than this opens no incident."""
_SETTLING_REVIEWS, _LONGEST_PERIOD = 4, 8
"""An incident is reviewed less often after each few reviews, down to one review in eight."""


class Tracker:
    def __init__(self, detector: Detector, settings: IncidentSettings) -> None:
        self.timing = Timing(settings)
        self.due = NEVER
        """When `advance` must be called even if the detector has nothing to say."""
        self._next_review = LONG_AGO
        """No incident is reviewed before this."""
        self.reviewed: list[AlertGroup] = []
        """The groups that were measured anew. The sampler empties this list."""
        self.reshaped = False
        """Set when an incident may have opened, closed or moved. The sampler resets it."""
        self.annotate: Callable[[Incident], Incident] = lambda incident: incident
        self._detector = detector
        self._announcer = Announcer(self.timing, detector.settings.update_every, self._describe)
        self._groups: list[AlertGroup] = []
        self._group_of: dict[str, AlertGroup] = {}
        self._unassigned: list[Hitter] = []

    def incidents(self) -> list[Incident]:
        return [each.incident for each in self.measurements()]

    def measurements(self) -> list[Measurement]:
        """The open incidents with their latest rates. Looking does not alter the events."""
        groups = self.opened()
        wanted = {member.prefix for group in groups for member in group.members.values()}
        latest = {hitter.id: hitter for hitter in self._detector.members(wanted)}
        members = ([latest.get(i, m) for i, m in group.members.items()] for group in groups)
        return [
            Measurement(self._describe(group, own), own)
            for group, own in zip(groups, members, strict=True)
        ]

    def outlines(self, fewest_members: int, most: int | None) -> list[Incident]:
        groups = [g for g in self._groups if g.announced and len(g.members) >= fewest_members]
        groups.sort(key=attrgetter("peak_pps"), reverse=True)
        return [group.outline() for group in groups[:most]]

    def opened(self) -> list[AlertGroup]:
        return [group for group in self._groups if group.announced]

    def take_events(self) -> list[IncidentEvent]:
        return self._announcer.take()

    def announced(self) -> list[Incident]:
        """The open incidents as subscribers last heard of them."""
        return [group.announced for group in self._groups if group.announced]

    def latest(self, hitter: Hitter) -> Hitter:
        """A member as it was last measured, at its last review or event."""
        group = self._group_of.get(hitter.id)
        return group.members[hitter.id] if group else hitter

    def restore(self, hitters: Iterable[Hitter], incidents: Sequence[Incident]) -> None:
        """Give each hitter back to the incident that lists it, or else the innermost around it."""
        members = defaultdict(list)
        for hitter in hitters:
            around = [incident for incident in incidents if incident.prefix.covers(hitter.prefix)]
            if around:
                owner = max(around, key=lambda i: (hitter.prefix in i.prefixes, i.prefix.length))
                members[owner.id].append(hitter)
            else:
                self._unassigned.append(hitter)
        for incident in incidents:
            group = AlertGroup(members[incident.id], incident.first_seen, incident)
            is_scattered = len(group.members) > 1 and not group.is_tight
            group.is_cluster = is_scattered and group.cover.length >= SUBNET[group.cover.version]
            self._add(group)
        self.due = self._find_due()

    def advance(self, interval: Interval, events: Sequence[PrefixEvent]) -> None:
        was_idle = not self._groups
        has_arrivals = bool(events or self._unassigned) and self._take_members(events)
        may_review = not was_idle and interval.end >= self._next_review
        reviewing = may_review and interval.end >= self._find_due()
        if reviewing:
            self._review()
        if has_arrivals or reviewing:
            self._open_new()
        if reviewing or was_idle:
            self._next_review = interval.end + self.timing.review_every
        self.due = self._find_due()

    def _take_members(self, events: Iterable[PrefixEvent]) -> bool:
        """Follow the prefixes that come, change and go. Gives whether any has come."""
        arrivals = {hitter.id: hitter for hitter in self._unassigned}
        self._unassigned = []
        departures = defaultdict(list)
        for event in events:
            if event.event == "detected":
                arrivals[event.id] = event.hitter
            elif event.event == "cleared" and arrivals.pop(event.id, None) is None:
                departures[self._group_of.pop(event.id)].append(event)
            elif event.event == "updated" and (group := self._group_of.get(event.id)):
                group.note_update(event.hitter)
        for group, cleared in departures.items():
            self._depart(group, cleared)
        if arrivals:
            self._remeasure_around(arrivals.values())
        for hitter in arrivals.values():
            self._arrive(hitter)
        return bool(arrivals)

    def add_sample(self, sample: Sample) -> None:
        if group := self._group_of.get(sample.hitter.id):
            group.add_sample(sample)
            self._review_soon(group)

    def sign(
        self, group: AlertGroup, signature: Signature, defences: tuple[DefencePlan, ...] = ()
    ) -> None:
        group.signature, group.defences = signature, defences
        self._review_soon(group)
        self._announcer.update_if_newly_signed(group)

    def name_attackers(self, group: AlertGroup, attackers: tuple[Attacker, ...]) -> None:
        before, group.attackers = group.attackers, attackers
        if {(a.prefix, a.rule) for a in before} != {(a.prefix, a.rule) for a in attackers}:
            self._announcer.update(group)

    def finish(self) -> None:
        """Say now what was being kept for later."""
        self._measure(self._groups)
        for group in list(self._groups):
            if not group.members:
                self._close(group)
            elif group.announced is None:
                if group.load > _LINGERING_LOAD:
                    self._announcer.open(group)
            elif group.is_tight:
                self._announcer.update_if_changed(group, at_once=True)

    def close_all(self, time: int, reason: ClearReason) -> None:
        for group in self._groups:
            self._announcer.close(group, reason, time=time)
        self._groups, self._group_of, self._unassigned = [], {}, []
        self.due = NEVER

    def _find_due(self) -> int:
        waiting = map(attrgetter("review_at"), self._groups)
        return max(self._next_review, min(waiting, default=LONG_AGO if self._unassigned else NEVER))

    def _review_soon(self, group: AlertGroup) -> None:
        group.review_at, self.due = LONG_AGO, self._next_review

    def _describe(self, group: AlertGroup, members: Iterable[Hitter] | None = None) -> Incident:
        incident = group.describe(self.timing.time, members)
        if (normal := incident.normal) and (baseline := self._detector.baseline):
            # Each quiet member's normal is only a bound, and their sum a loose one.
            least = min(normal.value, baseline.usual(incident.prefix).normal)
            incident = replace(incident, normal=replace(normal, value=least))
        return self.annotate(incident)

    def _add(self, group: AlertGroup) -> None:
        self._groups.append(group)
        self.reshaped = True
        self._group_of |= dict.fromkeys(group.members, group)

    def _close(self, group: AlertGroup, time: int | None = None) -> None:
        self._groups.remove(group)
        self.reshaped = True
        self._announcer.close(group, group.last_reason, time=time)

    def _depart(self, group: AlertGroup, cleared: list[PrefixEvent]) -> None:
        group.members |= {event.id: event.hitter for event in cleared}
        group.measure()
        group.remove(event.id for event in cleared)
        last = cleared[-1]
        group.last_reason = last.reason or "below_threshold"
        lingers = last.reason == "below_threshold" and last.hitter.load > _LINGERING_LOAD
        if not group.members and not (lingers and group.announced):
            self._close(group, last.time)
        elif group.announced and group.loose_since is None and not group.is_tight:
            group.loose_since = self.timing.now

    def _remeasure_around(self, arrivals: Collection[Hitter]) -> None:
        """A newcomer's traffic has just left the residuals of the members around it."""
        around = {
            member.prefix
            for group in self._groups
            if not group.cover.is_host and any(group.cover.covers(h.prefix) for h in arrivals)
            for member in group.members.values()
            if any(member.prefix.covers(hitter.prefix) for hitter in arrivals)
        }
        self._read(around)

    def _read(self, prefixes: set[Prefix]) -> None:
        for hitter in self._detector.members(prefixes) if prefixes else ():
            if group := self._group_of.get(hitter.id):
                group.members[hitter.id] = hitter

    def _arrive(self, hitter: Hitter) -> None:
        group = AlertGroup([hitter], hitter.first_seen)
        self._add(group)
        self._merge(group, self._groups)

    def _merge(self, group: AlertGroup, among: list[AlertGroup]) -> None:
        """Merge `group` with its partners, again and again. The oldest incident keeps its id."""
        merged = []
        while partners := self._partners(group, among):
            group, *others = sorted([group, *partners], key=_seniority)
            group.absorb(others)
            for other in others:
                among.remove(other)
                self._group_of |= dict.fromkeys(other.members, group)
            merged += [other for other in others if other.announced]
        if merged:
            # First, so that subscribers are never without the addresses of the others.
            self._announcer.update(group)
        for other in merged:
            self._announcer.close(other, "merged", merged_into=group)

    def _partners(self, group: AlertGroup, among: list[AlertGroup]) -> list[AlertGroup]:
        if partners := merge_partners(group, among, self.timing.together):
            return partners
        partners = cluster_partners(group, among, self.timing.together)
        group.is_cluster |= bool(partners)
        return partners

    def _open_new(self) -> None:
        new = [group for group in self._groups if not group.announced]
        for group in sorted(new, key=lambda group: -group.rate):
            if group.load > _LINGERING_LOAD:
                self._tighten(group)
                self._announcer.open(group)
                self.reshaped = True

    def _measure(self, groups: Sequence[AlertGroup]) -> None:
        self._read({member.prefix for group in groups for member in group.members.values()})
        for group in groups:
            group.measure()

    def _review(self) -> None:
        """Among many incidents, the settled ones are reviewed less often, and together."""
        now, time, every = self.timing.now, self.timing.time, self.timing.review_every
        self.reviewed = [group for group in self._groups if group.review_at <= now]
        self._measure(self.reviewed)
        for group in [group for group in self.reviewed if group.announced]:
            if group.is_tight:
                group.loose_since = None
                age = (time - group.rose) // every
                reviews = min(len(self._groups) // 2, age // _SETTLING_REVIEWS, _LONGEST_PERIOD)
                period = every << max(reviews.bit_length() - 1, 0)
                group.review_at = now - now % period + period if reviews > 1 else now
                self._announcer.update_if_changed(group)
            elif group.loose_since is None and group.members:
                group.loose_since = now
            elif group.loose_since is None or now - group.loose_since >= self.timing.grace:
                self._retire_or_tighten(group)

    def _retire_or_tighten(self, group: AlertGroup) -> None:
        if group.members:
            self._tighten(group)
            self._announcer.update(group)
        else:
            self._close(group)

    def _tighten(self, group: AlertGroup) -> None:
        """Shrink a loose group to its heaviest part. The other parts become groups of their own."""
        if group.is_cluster:
            group.move_to(tightest_cover(member.prefix for member in group.members.values()))
            self.reshaped = True
        if group.is_tight:
            return
        parts: list[AlertGroup] = []
        for member in sorted(group.members.values(), key=lambda member: member.prefix):
            parts.append(AlertGroup([member], group.rose))
            self._merge(parts[-1], parts)
        heaviest, *others = sorted(parts, key=lambda part: -part.rate)
        group.remove([member_id for part in others for member_id in part.members])
        group.move_to(heaviest.cover)
        group.is_cluster = heaviest.is_cluster
        self.reshaped = True
        self._group_of |= dict.fromkeys(group.members, group)
        for part in others:
            self._add(part)


def _seniority(group: AlertGroup) -> tuple[bool, int, int]:
    return (
        group.announced is None,
        group.announced.opened_at if group.announced else 0,
        group.cover.length,
    )
