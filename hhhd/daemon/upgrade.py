"""Moves what versions 1 and 2 of the state keep in queues of their own into the journal.

It runs whenever such a release has led last, whether it wrote the state directory or a cluster's
stream. Open alerts, baselines, rules and templates have kept their formats, and are not touched.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hhhd.counting import Side
from hhhd.daemon.printer import Printer
from hhhd.detect.events import Event, PrefixEvent, parse_rfc3339
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.export import codec
from hhhd.export.alerts import FloodEvent, OpenAlerts
from hhhd.export.delivery.receipt import Receipt
from hhhd.export.documents import read_section
from hhhd.export.history import History
from hhhd.export.journal import Journal, JournalEntry
from hhhd.export.messages import old_standby
from hhhd.export.notice import Notice
from hhhd.export.outputs import follower_name, is_for_people
from hhhd.export.settings import OutputSettings
from hhhd.export.site import Site
from hhhd.flood import Flood, Floods, Sighting
from hhhd.prefix import Prefix


@dataclass(frozen=True, slots=True)
class _Member:
    side: Side
    body: dict[str, Any]


@dataclass(frozen=True, slots=True)
class _ToldFlood:
    """A flood as one chat has grouped it. Its incidents are the JSON of their events."""

    first: dict[str, Any]
    members: dict[str, _Member]


class Upgrade:
    def __init__(self, journal: Journal, alerts: OpenAlerts, site: Site, instance: str) -> None:
        """`instance` is the name of the daemon that wrote the state."""
        self._journal, self._store, self._alerts = journal, journal.store, alerts
        self._sides, self._instance = site.sides, instance
        self._open = {
            event.id: event.incident
            for _, event in alerts.detections()
            if isinstance(event, IncidentEvent)
        }
        self._flood_of: dict[str, str] = {}
        """By incident, the id of the flood that an output before this one has put it in."""

    def run(self, outputs: OutputSettings, history: History, printer: Printer) -> None:
        printer.publish(read_section(self._store, "stdout", _read_event).values())
        for event in read_section(self._store, "history", _read_ending).values():
            history.add(event)
            history.record([self._past_flood(_incident_event(event.body()))])
        for action in read_section(self._store, "actions", Notice.of_text).values():
            history.add(action)

        # Alertmanager goes first, since its labels depend on the name that a flood gets.
        hooks = sorted(outputs.hooks, key=lambda h: getattr(h, "format", "") != "alertmanager")
        people = {hook.name: hook.filter.mitigations for hook in hooks if is_for_people(hook)}
        names = self._store.load("outputs")
        if people.keys() & names:
            # Any floods in the state are from before that release took over, and so are stale.
            stale = [event.ended(event.time, "stopped") for event in self._alerts.floods()]
            self._alerts.record(stale, self._sides)
        for name in [*filter(names.__contains__, people), *(names.keys() - people)]:
            notices = self._undelivered(name)
            if name in people:
                actions = [each for each in notices if each.topic == "mitigation" and people[name]]
                notices = [*self._move_floods(name, notices), *actions]
            backlog = self._journal.backlog(follower_name(name, for_people=name in people))
            backlog.advance(backlog.newest)
            for notice in notices:
                backlog.add(notice)
        for section in ("stdout", "history", "actions", "outputs"):
            self._store.clear(section)

    def _undelivered(self, output: str) -> list[Notice]:
        outbox = read_section(self._store, f"outbox/{output}", Notice.of_text)
        entries = [JournalEntry(int(key), notice) for key, notice in outbox.items()]
        receipt = Receipt(self._store.directory, output)
        delivered = len(receipt.covered(entries))
        receipt.discard()
        self._store.clear(f"outbox/{output}")
        return [entry.notice for entry in entries[delivered:]]

    def _move_floods(self, output: str, undelivered: list[Notice]) -> list[Notice]:
        """Save the floods that a person knows of, and give the news that is still owed."""
        told = read_section(self._store, old_standby.sections(output)[0], self._read_flood).values()
        old_standby.forget(self._store, output)
        self._store.clear(f"told-floods/{output}")
        for flood in told:
            event = self._event("began", flood.began_at, flood)
            self._store.put(f"told-floods/{output}", event.id, Notice.of(event).text)
            if self._store.replica:
                old_standby.record(self._store, output, event)

        table = Floods()
        table.configure(self._sides, 0)
        table.restore(told, [each for flood in told for each in flood.open_incidents], 0)
        for notice in undelivered:
            if notice.topic == "incident":
                table.observe([self._with_signature(_incident_event(notice.body()))])
        changes = [change for change in table.take_changes() if change.kind != "changed"]
        news = [self._event(change.kind, change.time, change.flood) for change in changes]

        for flood in table.open.values():
            event = self._event("changed", flood.began_at, flood)
            if event.id not in self._flood_of.values():
                self._alerts.record([event], self._sides)
        for event in self._alerts.floods():
            self._flood_of |= {each.incident.id: event.id for each in event.flood.sightings}
        return [Notice.of(event) for event in news]

    def _event(self, kind: str, time: int, flood: Flood) -> FloodEvent:
        """Two outputs may have named one flood after different incidents. The first decides."""
        names = (self._flood_of.get(each.incident.id) for each in flood.sightings)
        flood = replace(flood, id=next(filter(None, names), flood.id))
        return FloodEvent(f"flood_{kind}", time, flood, self._instance, flood.end_reason)

    def _read_flood(self, text: str) -> Flood:
        told, sightings = codec.decode(text, _ToldFlood), []
        for member in told.members.values():
            event = self._with_signature(_incident_event(member.body))
            is_open = event.reason is None
            sightings.append(Sighting(event.incident, member.side, event.time, is_open=is_open))
        first = told.first
        names = first["id"], first["detector"], Prefix.parse(first["prefix"])
        return Flood(*names, parse_rfc3339(first["opened_at"]), tuple(sightings))

    def _with_signature(self, event: IncidentEvent) -> IncidentEvent:
        """The table of open alerts has all of an incident, which its JSON has not."""
        return replace(event, incident=self._open.get(event.id, event.incident))

    def _past_flood(self, event: IncidentEvent) -> FloodEvent:
        incident = event.incident
        side = self._sides.get(incident.detector, "dst")
        flood = Flood(
            *(incident.id, incident.detector, incident.prefix, incident.opened_at),
            sightings=(Sighting(incident, side, event.time, is_open=False, is_heavy=False),),
            peak_pps=incident.peak_pps,
            peak_bps=incident.peak_bps,
            ended_at=event.time,
            end_reason=event.reason,
        )
        return self._event("ended", event.time, flood)


def _read_event(text: str) -> Event:
    saved = json.loads(text)
    if "details" in saved:
        from hhhd.mitigation.events import MitigationEvent

        return codec.from_plain(saved, MitigationEvent)
    if "hitter" in saved:
        return codec.from_plain(saved, PrefixEvent)
    return codec.from_plain(saved, IncidentEvent)


def _read_ending(text: str) -> Notice:
    notice = Notice.of_text(text)
    _incident_event(notice.body())
    return notice


def _incident_event(body: Mapping[str, Any]) -> IncidentEvent:
    """Read an event's public JSON, all but its signature. Raises ValueError."""
    times = {key: parse_rfc3339(body.get(key, "")) for key in ("time", "first_seen", "opened_at")}
    # An output's filter has a reason of its own, which the record of a flood does not know.
    reason = "reconfigured" if body.get("reason") == "filtered" else body.get("reason")
    event = {**body, **times, "reason": reason}
    return codec.from_plain(event | {"incident": event | {"signature": None}}, IncidentEvent)
