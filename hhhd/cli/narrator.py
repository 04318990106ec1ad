"""Choosing the events that a person wants to read. JSON has them all."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import click

from hhhd.cli.folding import MANY_MEMBERS, is_thin, may_be_member
from hhhd.cli.lines import clock, event_line
from hhhd.counting import SECOND
from hhhd.detect.events import Event, PrefixEvent, rfc3339
from hhhd.detect.incidents.events import Incident, IncidentEvent
from hhhd.detect.settings import DetectorSettings
from hhhd.names import Names
from hhhd.units import printable

_RISE = 3
"""The factor by which an alert must grow to be told again."""
_ALIKE = 1.5
"""Rates within this factor of each other are much the same to a reader."""
_FIRST_ALERTS = 8
"""After this many, a detector's alert is told only if it is its heaviest yet."""

_Incidents = Callable[[], list[Incident]]


@dataclass(slots=True)
class _Burst:
    """Like detections within a second: the start of a wide flood, before it is one incident."""

    first: PrefixEvent
    size: int = 0

    def takes(self, event: PrefixEvent) -> bool:
        low, high = sorted((self.first.hitter.load, event.hitter.load))
        return (self.first.detector, self.first.prefix.length) == (
            event.detector,
            event.prefix.length,
        ) and high < _ALIKE * low


class Narrator:
    """Its lines are styled."""

    def __init__(
        self,
        open_incidents: Callable[[int], list[Incident]],
        detectors: Sequence[DetectorSettings],
        names: Names,
        *,
        everything: bool,
    ) -> None:
        self._open_incidents = open_incidents
        self._settings = {settings.name: settings for settings in detectors}
        self._names = names
        self._everything = everything
        self._told: dict[str, float] = {}
        """For each open alert that was told, by id, the highest rate that the reader saw."""
        self._told_incidents: dict[str, Incident] = {}
        self._alerts_told = 0
        self._heaviest: dict[str, float] = {}
        self._last_label: dict[str, str] = {}
        self._bursts: list[_Burst] = []
        self._passed_over: set[str] = set()
        """The open alerts, by id, that were not told for want of room."""
        self._passed_over_and_ended = 0
        self._day = ""

    def lines(self, events: Sequence[Event]) -> Iterator[str]:
        large = cache(lambda: [i for i in self._open_incidents(MANY_MEMBERS) if self._is_large(i)])
        for event in events:
            if self._bursts and abs(event.time - self._bursts[0].first.time) > SECOND:
                yield from self._ends_of_bursts()
            is_first = event.id in self._passed_over
            if self._everything or self._tells(event, large):
                if (day := rfc3339(event.time)[:10]) != self._day:
                    self._day = day
                    yield click.style(f"{day}, UTC", dim=True)
                line = event_line(event, True, self._names, is_first=is_first)
                yield f"{click.style(clock(event.time), dim=True)}  {line}"

    def owed_lines(self) -> Iterator[str]:
        """How many detections were passed over."""
        yield from self._ends_of_bursts()
        if count := len(self._passed_over) + self._passed_over_and_ended:
            alerts = f"{count:,} alert{'s' * (count > 1)}"
            yield click.style(f"{'':14}and {alerts} no heavier; --all shows every event", dim=True)

    def _ends_of_bursts(self) -> Iterator[str]:
        bursts, self._bursts = self._bursts, []
        for burst in bursts:
            if burst.size > MANY_MEMBERS:
                name, length = printable(burst.first.detector), burst.first.prefix.length
                text = f"{'':24}{name}  and {burst.size - MANY_MEMBERS} more /{length} like those"
                yield click.style(text, dim=True)

    def _is_thin(self, subject: Event | Incident) -> bool:
        return is_thin(subject.prefix, self._settings[subject.detector])

    def _is_large(self, incident: Incident) -> bool:
        return incident.members >= MANY_MEMBERS and not self._is_thin(incident)

    def _tells(self, event: Event, large: _Incidents) -> bool:
        if isinstance(event, PrefixEvent):
            return not self._is_thin(event) and self._tells_prefix(event, large)
        return isinstance(event, IncidentEvent) and self._tells_incident(event)

    def _tells_prefix(self, event: PrefixEvent, large: _Incidents) -> bool:
        if event.reason:
            if not self._end(event):
                return False
        elif event.event == "updated":
            is_known = event.id in self._told or event.id in self._passed_over
            if not is_known or event.hitter.load < 1:
                return False
        if _is_member(event, self._told_incidents.values()) or _is_member(event, large()):
            return False
        if event.reason:
            return True
        hitter = event.hitter
        rate = self._rate(event, hitter.residual_pps, hitter.residual_bps)
        if event.event == "detected" and self._is_late_in_burst(event):
            return False
        is_news = self._is_news(event, rate, event.profile)
        if is_news and event.event == "detected" and not self._burst_of(event):
            self._bursts.append(_Burst(event, 1))
        return is_news

    def _tells_incident(self, event: IncidentEvent) -> bool:
        incident = event.incident
        if event.reason:
            self._told_incidents.pop(event.id, None)
            return self._end(event)
        if not self._is_large(incident) and event.id not in self._told:
            return False
        is_news = self._is_news(
            event, self._rate(event, incident.pps, incident.bps), incident.profile
        )
        if event.id not in self._told:
            return False
        self._told_incidents[event.id] = incident
        return is_news or bool(event.previous_prefix and self._alerts_told < _FIRST_ALERTS)

    def _end(self, event: Event) -> bool:
        """Whether the reader knew of it."""
        if event.id in self._passed_over:
            self._passed_over.remove(event.id)
            self._passed_over_and_ended += 1
        return self._told.pop(event.id, None) is not None

    def _rate(self, event: Event, pps: float, bps: float) -> float:
        return bps if self._settings[event.detector].threshold.unit == "bps" else pps

    def _burst_of(self, event: PrefixEvent) -> _Burst | None:
        return next((burst for burst in self._bursts if burst.takes(event)), None)

    def _is_late_in_burst(self, event: PrefixEvent) -> bool:
        if burst := self._burst_of(event):
            burst.size += 1
        return burst is not None and burst.size > MANY_MEMBERS

    def _is_news(self, event: Event, rate: float, profile: Mapping[str, Any] | None) -> bool:
        told, heaviest = self._told.get(event.id), self._heaviest.get(event.detector, 0)
        has_room = self._alerts_told < _FIRST_ALERTS or rate > _ALIKE * heaviest
        label = profile and profile.get("label")
        if told is None:
            if not has_room:
                self._passed_over.add(event.id)
                return False
            self._passed_over.discard(event.id)
            self._alerts_told += 1
        elif label and label != self._last_label.get(event.detector):
            self._last_label[event.detector] = label
        elif not (has_room and rate > _RISE * told):
            return False
        self._told[event.id] = max(rate, told or 0)
        self._heaviest[event.detector] = max(rate, heaviest)
        return True


def _is_member(event: PrefixEvent, incidents: Iterable[Incident]) -> bool:
    return any(i.detector == event.detector and may_be_member(event.prefix, i) for i in incidents)
