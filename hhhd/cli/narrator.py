"""Tells a replay's floods to a person: each one once, and again only for real news."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import click

from hhhd.cli.folding import is_thin
from hhhd.cli.lines import clock, event_line, flood_line
from hhhd.counting import SECOND, Side
from hhhd.detect.events import Event, rfc3339
from hhhd.detect.incidents.events import Incident
from hhhd.detect.settings import DetectorSettings
from hhhd.flood import FloodChange
from hhhd.names import Names

_GATHER = 2 * SECOND
"""News waits this long, so that a flood's extent, label and verdict share one line."""
_RISE = 3
"""A flood must grow by this factor to be told again."""
_FIRST_FLOODS, _HEAVIER = 8, 1.5
"""After the first few, a flood is told only if it is by this factor its detector's heaviest yet."""


@dataclass(slots=True)
class _Story:
    """One side of one flood. Who is hit and who sends each get their own lines."""

    latest: Incident
    told: Incident | None = None
    news_at: int | None = None


class Narrator:
    """Its lines are styled."""

    def __init__(self, detectors: Sequence[DetectorSettings], names: Names) -> None:
        self._settings = {settings.name: settings for settings in detectors}
        self._names = names
        self._stories: dict[tuple[str, Side], _Story] = {}
        self._waiting: dict[tuple[str, Side], _Story] = {}
        """Those with news, the oldest news first."""
        self._heaviest: dict[str, float] = {}
        self._floods_told = self._floods_passed_over = 0
        self._findings_told: set[str] = set()
        self._day = ""

    def flood_lines(self, changes: Iterable[FloodChange], now: int) -> Iterator[str]:
        for change in changes:
            flood = change.flood
            for side, sighting in {each.side: each for each in reversed(flood.sightings)}.items():
                story = self._stories.setdefault((flood.id, side), _Story(sighting.incident))
                story.latest = sighting.incident
                if flood.is_over:
                    yield from self._end((flood.id, side), change)
                elif story.news_at is None:
                    story.news_at, self._waiting[flood.id, side] = change.time, story
        yield from self._news(now - _GATHER)

    def event_lines(self, events: Iterable[Event]) -> Iterator[str]:
        """A line for each of these events, after the news that led to it."""
        for event in events:
            yield from self._news(event.time)
            yield from self._dated(event.time, event_line(event, True, self._names))

    def last_lines(self, now: int) -> Iterator[str]:
        yield from self._news(now)
        untold = sum(not (s.told or self._is_thin(s.latest)) for s in self._stories.values())
        if count := self._floods_passed_over + untold:
            alerts = f"{count:,} alert{'s' * (count > 1)}"
            yield click.style(f"{'':14}and {alerts} no heavier; --all shows every event", dim=True)

    def _news(self, until: int) -> Iterator[str]:
        while self._waiting:
            key, story = next(iter(self._waiting.items()))
            if (time := story.news_at or 0) > until:
                return
            del self._waiting[key]
            story.news_at = None
            if self._is_news(story):
                yield from self._tell(story, time)

    def _end(self, key: tuple[str, Side], change: FloodChange) -> Iterator[str]:
        story, reason = self._stories.pop(key), change.flood.end_reason
        if heir_id := change.flood.merged_into:
            # Its traffic has not cleared, so the story goes on under the heir's name.
            self._waiting.pop(key, None)
            if story.told:
                heir = self._stories.setdefault((heir_id, key[1]), _Story(story.latest))
                heir.told = heir.told or story.told
            return
        if story.told or key in self._waiting:
            yield from self._news(change.time)
        if story.told:
            line = flood_line("cleared", story.latest, self._names, reason)
            yield from self._dated(change.time, line)
        elif not self._is_thin(story.latest):
            self._floods_passed_over += 1

    def _is_news(self, story: _Story) -> bool:
        latest, told = story.latest, story.told
        if self._is_thin(latest):
            return False
        peak, heaviest = self._peak(latest), self._heaviest.get(latest.detector, 0)
        has_room = self._floods_told < _FIRST_FLOODS or peak > _HEAVIER * heaviest
        if told is None:
            return has_room
        has_changed = latest.prefix != told.prefix or peak > _RISE * self._peak(told)
        return (has_room and has_changed) or bool(_findings(latest) - self._findings_told)

    def _tell(self, story: _Story, time: int) -> Iterator[str]:
        incident, word = story.latest, "updated" if story.told else "detected"
        self._floods_told += story.told is None
        story.told = incident
        self._findings_told |= _findings(incident)
        heaviest = self._heaviest.get(incident.detector, 0)
        self._heaviest[incident.detector] = max(self._peak(incident), heaviest)
        yield from self._dated(time, flood_line(word, incident, self._names))

    def _dated(self, time: int, line: str) -> Iterator[str]:
        if (day := rfc3339(time)[:10]) != self._day:
            self._day = day
            yield click.style(f"{day}, UTC", dim=True)
        yield f"{click.style(clock(time), dim=True)}  {line}"

    def _is_thin(self, incident: Incident) -> bool:
        return is_thin(incident.prefix, self._settings[incident.detector])

    def _peak(self, incident: Incident) -> float:
        in_bits = self._settings[incident.detector].threshold.unit == "bps"
        return incident.peak_bps if in_bits else incident.peak_pps


def _findings(incident: Incident) -> set[str]:
    """The kind of attack, and a verdict that it is one."""
    found = {(incident.profile or {}).get("label", "")} - {""}
    is_hostile = incident.signature and incident.signature.verdict.kind == "hostile"
    return found | {"hostile"} if is_hostile else found
