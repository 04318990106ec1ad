"""The floods that are open. This table alone says when one begins and when it is over.

    an incident opens ─▶ observed ◀───────────── it returns ─────────────┐
                          │    └─ a router drops it ─▶ hidden ─▶ probing ┤
                          └────── its incidents close ─▶ ended ◀─────────┘ it does not

A drop upstream hides a flood, so silence proves nothing until the rule has been withdrawn.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal

from hhhd.counting import SECOND, Interval, Side
from hhhd.detect.events import Event
from hhhd.detect.incidents.events import CloseReason, Incident, IncidentEvent, Measurement
from hhhd.flood.grouping import Place, is_same_flood, neighbourhoods, places_of
from hhhd.flood.measuring import Gauge, is_complete
from hhhd.flood.mitigation import MitigationReport, RuleStatus
from hhhd.flood.record import Flood, FloodChange, Sighting, Visibility

SHORTEST_PROBE, LONGEST_PROBE = 15 * SECOND, 300 * SECOND
"""A probe lasts longer than the shortest by the time that the flood would take to be detected."""

_SUBSIDED: tuple[CloseReason, ...] = ("below_threshold", "refined", "not_confirmed")
"""An incident that closes for any other reason is no longer followed, so no probe could end."""


class Floods:
    def __init__(self, export_delay: Callable[[str], int] = lambda detector: 0) -> None:
        """`export_delay` says how long after the traffic a detector may hear of it."""
        self.open: dict[str, Flood] = {}
        """By id."""
        self._export_delay = export_delay
        self._sides: Mapping[str, Side] = {}
        self._flood_of: dict[str, str] = {}
        """The id of each incident's flood, for as long as a sighting or a rule of it names one."""
        self._incidents_of: dict[str, set[str]] = {}
        self._nearby: defaultdict[Hashable, set[str]] = defaultdict(set)
        self._latest: dict[str, Interval] = {}
        self._gauges: dict[str, Gauge] = {}
        self._probe_left: dict[str, int] = {}
        """For each flood that is probed, how much more traffic must be seen without it."""
        self._changes: list[FloodChange] = []

    def of_incident(self, incident_id: str) -> Flood | None:
        return self.open.get(self._flood_of.get(incident_id, ""))

    def take_changes(self) -> list[FloodChange]:
        changes, self._changes = self._changes, []
        return changes

    def configure(self, sides: Mapping[str, Side], now: int) -> None:
        """Name the detectors. A flood that only a removed one could probe ends."""
        self._sides = sides
        for flood in list(self.open.values()):
            if not (flood.open_incidents or self._can_probe(flood)):
                self._end(flood, "reconfigured", now)

    def restore(self, saved: Iterable[Flood], incidents: Iterable[Incident], now: int) -> None:
        """Go on from a restart, given the incidents that were open. Call `configure` first."""
        unplaced = {incident.id: incident for incident in incidents}
        for flood in saved:
            sightings = [
                replace(each, is_open=bool(unplaced.pop(each.incident.id, None)), is_heavy=False)
                for each in flood.sightings
            ]
            # Its rules left the routers when the daemon stopped.
            probe_began_at = now if _could_be_hidden(flood) else None
            self._settle(replace(flood, rules=(), probe_began_at=probe_began_at), sightings, now)
        self._changes = [change for change in self._changes if change.kind == "ended"]
        self.observe([IncidentEvent("incident_opened", now, each) for each in unplaced.values()])
        self.configure(self._sides, now)

    def observe(self, events: Iterable[Event]) -> None:
        """Take the events of one moment. Openings go first, since they may continue a flood."""
        news = [event for event in events if isinstance(event, IncidentEvent)]
        for event in sorted(news, key=lambda event: event.reason is not None):
            if event.reason:
                self._close(event, event.reason)
            else:
                self._update(event)

    def count(self, interval: Interval, detectors: Iterable[str]) -> None:
        """Take note of each interval, after its events."""
        if not self.open:
            return
        for detector in detectors:
            self._latest[detector] = interval
        if not (self._probe_left and is_complete(interval)):
            return
        for flood in [self.open[key] for key in self._probe_left]:
            if self._latest.get(flood.lead.detector) is interval:
                self._probe_left[flood.id] -= interval.end - interval.start
                if self._probe_left[flood.id] <= 0:
                    probed = replace(flood, probe_began_at=None)
                    self._settle(probed, flood.sightings, interval.end + interval.epoch)

    def measure(self, measurements: Iterable[Measurement], now: int) -> None:
        """Bring the rates up to date. A reader calls it, so that it costs nothing without one."""
        for measurement in measurements:
            incident = measurement.incident
            flood, latest = self.of_incident(incident.id), self._latest.get(incident.detector)
            if flood and latest:
                gauge = self._gauges.setdefault(incident.id, Gauge())
                sightings = [
                    gauge.read(each, measurement, latest, now)
                    if each.incident.id == incident.id
                    else each
                    for each in flood.sightings
                ]
                self._put(_summarised(flood, sightings))

    def set_rules(self, report: MitigationReport, now: int) -> None:
        """Take all that mitigation has decided on, with what really stands."""
        rules_of = defaultdict(list)
        for rule in report.rules:
            for flood in self._floods_under(rule):
                rules_of[flood.id].append(rule)
        refusals = dict(report.refusals)
        for before in list(self.open.values()):
            rules = tuple(rules_of.get(before.id, ()))
            refusal = "" if rules else refusals.get(before.id, "")
            if (rules, refusal) == (before.rules, before.refusal):
                continue
            flood = replace(before, rules=rules, refusal=refusal)
            if _gist(flood) == _gist(before):
                self._put(flood)
                continue
            if _has_hiding_rule(before):
                flood = replace(flood, probe_began_at=now)
            self._settle(flood, flood.sightings, now)

    def _floods_under(self, rule: RuleStatus) -> list[Flood]:
        """A rule that a person added, or that outlived its flood, goes by its addresses."""
        mitigation = rule.mitigation
        if flood := self.of_incident(mitigation.incident or ""):
            return [flood]
        return [
            flood
            for flood in self.open.values()
            if flood.side == mitigation.side and flood.prefix.overlaps(mitigation.prefix)
        ]

    def _update(self, event: IncidentEvent) -> None:
        incident, time = event.incident, event.time
        flood = self.of_incident(incident.id)
        if flood:
            sightings = _with_incident(flood, incident)
        else:
            side = self._sides.get(incident.detector, "dst")
            sightings = [Sighting(incident, side, measured_at=time, heavy_at=time)]
            names = incident.id, incident.detector, incident.prefix
            flood = Flood(*names, incident.opened_at, tuple(sightings))
        self._join(_summarised(flood, sightings), time)

    def _join(self, flood: Flood, time: int) -> None:
        """Make one flood of it and all that are the same. The oldest keeps its name."""
        partners = [self.open[key] for key in self._keys_near(flood) - {flood.id}]
        parts = [flood, *(other for other in partners if _are_one(flood, other))]
        oldest, *others = sorted(parts, key=lambda f: (f.id not in self.open, f.began_at, f.id))
        for other in others:
            oldest = self._absorb(oldest, other, time)
        self._settle(oldest, [each for part in parts for each in part.sightings], time)

    def _absorb(self, heir: Flood, other: Flood, time: int) -> Flood:
        """Hand a flood's incidents, rules and probe to its heir. It ends, but has not subsided."""
        if other.id in self.open:
            self._incidents_of[heir.id] |= self._incidents_of.pop(other.id)
            self._end(replace(other, merged_into=heir.id), "merged", time)
        if other.probe_began_at is not None:
            # The probe begins anew, since either flood may have had longer to go.
            self._probe_left.pop(heir.id, None)
            heir = replace(heir, probe_began_at=time)
        rules = {each.mitigation.key: each for each in (*heir.rules, *other.rules)}
        return replace(heir, rules=tuple(rules.values()))

    def _close(self, event: IncidentEvent, reason: CloseReason) -> None:
        self._gauges.pop(event.id, None)
        if not (flood := self.of_incident(event.id)):
            return
        sightings = _with_incident(flood, event.incident, is_open=False, is_heavy=False, traffic=())
        heir = self.of_incident(event.merged_into or "")
        if heir and heir.id != flood.id:
            # The older name goes on, since a person may have heard of it already.
            older, newer = sorted((flood, heir), key=lambda each: (each.began_at, each.id))
            flood, sightings = self._absorb(older, newer, event.time), [*sightings, *heir.sightings]
        self._settle(flood, sightings, event.time, reason)

    def _settle(
        self,
        flood: Flood,
        sightings: Sequence[Sighting],
        time: int,
        reason: CloseReason = "below_threshold",
    ) -> None:
        """Record a new version of a flood, which may be its last."""
        if _has_hiding_rule(flood):
            flood = replace(flood, probe_began_at=None)
        flood = _summarised(flood, sightings)
        if not flood.open_incidents:
            needs_probe = reason in _SUBSIDED and _could_be_hidden(flood)
            if not (needs_probe and self._can_probe(flood)):
                self._end(flood, "reconfigured" if needs_probe else reason, time)
                return
        kind: Literal["began", "changed"] = "changed" if flood.id in self.open else "began"
        self._put(flood)
        if flood.probe_began_at is None:
            self._probe_left.pop(flood.id, None)
        elif flood.id not in self._probe_left:
            self._probe_left[flood.id] = self._probe_length(flood.lead)
        self._changes.append(FloodChange(kind, time, flood))

    def _can_probe(self, flood: Flood) -> bool:
        """A probe counts the intervals of its lead's detector, which a reload may have changed."""
        return self._sides.get(flood.lead.detector) == flood.side

    def _probe_length(self, incident: Incident) -> int:
        proof = incident.opened_at - incident.first_seen
        delay = self._export_delay(incident.detector)
        return min(SHORTEST_PROBE + delay + 2 * proof, LONGEST_PROBE)

    def _put(self, flood: Flood) -> None:
        self._unindex(flood.id)
        self.open[flood.id] = flood
        known = self._forget_incidents(flood.id)
        incidents = known & {rule.mitigation.incident for rule in flood.rules}
        incidents |= {each.incident.id for each in flood.sightings}
        self._incidents_of[flood.id] = incidents
        self._flood_of |= dict.fromkeys(incidents, flood.id)
        for key in _index_keys(flood):
            self._nearby[key].add(flood.id)

    def _end(self, flood: Flood, reason: CloseReason, time: int) -> None:
        self._unindex(flood.id)
        self.open.pop(flood.id, None)
        self._probe_left.pop(flood.id, None)
        self._forget_incidents(flood.id)
        ended = replace(flood, ended_at=time, end_reason=reason)
        self._changes.append(FloodChange("ended", time, ended))

    def _forget_incidents(self, flood_id: str) -> set[str]:
        incidents = self._incidents_of.pop(flood_id, set())
        for key in incidents:
            self._flood_of.pop(key, None)
        return incidents

    def _unindex(self, flood_id: str) -> None:
        for key in _index_keys(self.open[flood_id]) if flood_id in self.open else ():
            self._nearby[key].discard(flood_id)
            if not self._nearby[key]:
                del self._nearby[key]

    def _keys_near(self, flood: Flood) -> set[str]:
        return set().union(*(self._nearby.get(key, ()) for key in _index_keys(flood)))


def _places(flood: Flood) -> Iterator[Place]:
    return (place for sighting in flood.sightings for place in places_of(sighting))


def _index_keys(flood: Flood) -> set[Hashable]:
    return {key for place in _places(flood) for key in neighbourhoods(place)}


def _are_one(one: Flood, other: Flood) -> bool:
    may_have_returned = _could_be_hidden(one) or _could_be_hidden(other)
    return any(
        is_same_flood(here, there, may_have_returned=may_have_returned)
        for here in _places(one)
        for there in _places(other)
    )


def _has_hiding_rule(flood: Flood) -> bool:
    return any(rule.can_hide_its_flood for rule in flood.rules)


def _could_be_hidden(flood: Flood) -> bool:
    return flood.probe_began_at is not None or _has_hiding_rule(flood)


def _gist(flood: Flood) -> list[object]:
    """What a person would be told of its rules, without the times and counts that always move."""
    gist: list[object] = [flood.refusal]
    for rule in flood.rules:
        decided, standings = rule.mitigation, [each[:4] for each in rule.standings]
        gist.append((decided.key, decided.limit, decided.dry_run, rule.state, standings))
    return gist


def _with_incident(flood: Flood, incident: Incident, **changes: object) -> list[Sighting]:
    return [
        replace(each, incident=incident, **changes)  # type: ignore[arg-type]
        if each.incident.id == incident.id
        else each
        for each in flood.sightings
    ]


def _summarised(flood: Flood, sightings: Sequence[Sighting]) -> Flood:
    """The flood with these sightings, and with the peaks and the visibility that follow."""
    # What is hit says more than who sends.
    ranked = sorted(sightings, key=lambda s: (s.side != "dst", not s.is_open, -s.incident.peak_pps))
    closed = [each for each in ranked if not each.is_open]
    kept = tuple(each for each in ranked if each.is_open or each is closed[0])
    peaks: list[Flood | Incident] = [s.incident for s in ranked if s.side == ranked[0].side]
    peaks += [flood] if flood.side == ranked[0].side else []
    return replace(
        flood,
        sightings=kept,
        peak_pps=max(each.peak_pps for each in peaks),
        peak_bps=max(each.peak_bps for each in peaks),
        visibility=_visibility(flood, [each for each in kept if each.is_open]),
    )


def _visibility(flood: Flood, open_sightings: list[Sighting]) -> Visibility:
    if any(each.is_heavy for each in open_sightings):
        return "observed"
    if _has_hiding_rule(flood):
        return "hidden"
    if open_sightings and not any(each.is_fresh for each in open_sightings):
        return "unseen"
    return "observed" if flood.probe_began_at is None else "probing"
