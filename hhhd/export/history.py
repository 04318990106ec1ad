"""Ended floods, closed incidents and what mitigation did. It follows the journal far behind."""

import time
from collections.abc import Callable, Iterable, Mapping
from itertools import islice, takewhile
from typing import Any, TypeVar

from hhhd.detect.events import SCHEMA, Event, parse_rfc3339, rfc3339
from hhhd.export.alerts import read_flood_events
from hhhd.export.journal import EventBacklog, Journal
from hhhd.export.notice import Notice, Phase, Topic, kind_of
from hhhd.export.settings import HistorySettings
from hhhd.flood import Flood
from hhhd.prefix import Prefix
from hhhd.units import parse_duration, parse_network

MAX_PAGE = 100

_MAX_OFFSET = 1_000_000
_PARAMETERS = ("prefix", "since", "limit", "offset")
_KEPT_PER_INCIDENT: dict[Topic, int] = {"flood": 1, "incident": 1, "mitigation": 4}
"""A rule is announced and withdrawn, and may return once."""

_T = TypeVar("_T")


class History:
    def __init__(
        self, journal: Journal, settings: HistorySettings, clock: Callable[[], int] = time.time_ns
    ) -> None:
        self.settings = settings
        self._clock = clock
        self._backlogs = {each: journal.backlog(f"history/{each}") for each in _KEPT_PER_INCIDENT}

    def record(self, events: Iterable[Event]) -> None:
        for event in events:
            topic, phase = kind_of(event.event)
            # What was merged has not ended: it lives on in another.
            has_ended = phase is Phase.END and getattr(event, "reason", None) != "merged"
            if topic == "mitigation" or (topic != "prefix" and has_ended):
                self.add(Notice.of(event))
                self.expire(event.time)

    def add(self, notice: Notice) -> None:
        self._backlogs[notice.topic].add(notice)

    def expire(self, now: int) -> None:
        cutoff = rfc3339(max(now - self.settings.retention, 0))
        for topic, backlog in self._backlogs.items():
            old = sum(1 for _ in takewhile(lambda n: n.time < cutoff, backlog.notices.values()))
            most = _KEPT_PER_INCIDENT[topic] * self.settings.incidents
            backlog.trim(min(most, len(backlog) - old))

    @property
    def flood_count(self) -> int:
        return len(self._kept("flood"))

    def past_floods(self, limit: int) -> list[Flood]:
        """The newest come first, as in every answer."""
        notices = islice(reversed(self._kept("flood").notices.values()), limit)
        return [event.flood for event in read_flood_events(notices)]

    def past_actions(self, limit: int) -> list[dict[str, Any]]:
        notices = islice(reversed(self._kept("mitigation").notices.values()), limit)
        return [notice.body() for notice in notices]

    def reply(self, query: Mapping[str, str]) -> dict[str, Any]:
        """Answer /api/v1/history. A ValueError says what is wrong with the query."""
        for name in sorted(query.keys() - _PARAMETERS):
            raise ValueError(f"there is no parameter {name[:40]!r}: use {', '.join(_PARAMETERS)}")
        limit = _count(query, "limit", default=MAX_PAGE, most=MAX_PAGE)
        offset = _count(query, "offset", default=0, most=_MAX_OFFSET)
        prefix = _parameter(query, "prefix", parse_network)
        since = _parameter(query, "since", self._parse_since) or ""
        incidents, actions = (
            _select(self._kept(topic), prefix, since) for topic in ("incident", "mitigation")
        )
        page = slice(offset, offset + limit)
        reply = {"schema": SCHEMA, "total": len(incidents)}
        bodies: dict[str, Any] = {"incidents": [notice.body() for notice in incidents[page]]}
        if self._backlogs["mitigation"]:
            bodies |= {"actions_total": len(actions), "actions": [n.body() for n in actions[page]]}
        return reply | bodies

    def _kept(self, topic: Topic) -> EventBacklog:
        self.expire(self._clock())
        return self._backlogs[topic]

    def _parse_since(self, text: str) -> str:
        try:
            if "-" not in text:
                return rfc3339(max(self._clock() - parse_duration(text), 0))
            # In a URL, the plus sign of a time zone stands for a space.
            return rfc3339(parse_rfc3339(text.replace(" ", "+") if "T" in text else text))
        except (ValueError, OverflowError):
            raise ValueError(
                "expected a time such as 2026-01-05T10:00:00Z, or a duration such as 24h"
            ) from None


def _select(backlog: EventBacklog, prefix: Prefix | None, since: str) -> list[Notice]:
    return [
        notice
        for notice in reversed(backlog.notices.values())
        if notice.time >= since and (prefix is None or prefix.overlaps(notice.prefix))
    ]


def _parameter(query: Mapping[str, str], name: str, parse: Callable[[str], _T]) -> _T | None:
    try:
        return parse(query[name]) if name in query else None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _count(query: Mapping[str, str], name: str, *, default: int, most: int) -> int:
    text = query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) <= most):
        raise ValueError(f"{name} must be a whole number from 0 to {most}")
    return int(text)
