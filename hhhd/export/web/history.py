"""Closed incidents and what mitigation did, kept across restarts.

Each is stored as its event, whose `schema` is the format's version.
"""

import json
from collections.abc import Iterable
from functools import cached_property
from itertools import islice, takewhile
from typing import Any

from hhhd.detect.events import Event
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.export.settings import HistorySettings
from hhhd.export.store import Store
from hhhd.export.web.document import compact_json

_ACTIONS_PER_INCIDENT = 4
"""A rule is announced and withdrawn, and may return once."""


def endings(events: Iterable[Event]) -> list[IncidentEvent]:
    """The events that end an incident. One that was merged lives on in another."""
    return [
        event
        for event in events
        if isinstance(event, IncidentEvent) and event.reason not in (None, "merged")
    ]


class History:
    def __init__(self, store: Store, settings: HistorySettings) -> None:
        self.settings = settings
        self._store = store
        self.reload()

    def reload(self) -> None:
        """Go by the store again, as after another daemon has written it."""
        self.incidents = _Log(self._store, "history")
        self.actions = _Log(self._store, "actions")

    def record(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.event.startswith("mitigation_"):
                self.actions.add(f"{event.id} {event.event}", event)
            elif endings([event]):
                self.incidents.add(event.id, event)
            else:
                continue
            self.expire(event.time)

    def expire(self, now: int) -> None:
        cutoff, most = now - self.settings.retention, self.settings.incidents
        self.incidents.expire(cutoff, most)
        self.actions.expire(cutoff, _ACTIONS_PER_INCIDENT * most)


class _Log:
    def __init__(self, store: Store, section: str) -> None:
        self._store = store
        self._section = section

    @cached_property
    def _entries(self) -> dict[str, str]:
        """Oldest first. Read on first use, by when the store is open."""
        return self._store.load(self._section)

    def add(self, name: str, event: Event) -> None:
        key = f"{_stamp(event.time)} {name}"
        self._entries[key] = compact_json(event.as_json())
        self._store.put(self._section, key, self._entries[key])

    def expire(self, before: int, most: int) -> None:
        excess, cutoff = max(len(self._entries) - most, 0), _stamp(before)
        keys = iter(self._entries)
        for key in [*islice(keys, excess), *takewhile(lambda key: key < cutoff, keys)]:
            del self._entries[key]
            self._store.delete(self._section, key)

    def __len__(self) -> int:
        return len(self._entries)

    def newest(self, limit: int, offset: int = 0) -> list[dict[str, Any]]:
        texts = islice(reversed(self._entries.values()), offset, offset + limit)
        return [json.loads(text) for text in texts]


def _stamp(time: int) -> str:
    """Sorts as text the way that times do."""
    return f"{max(time, 0):020d}"


class ForThePage:
    """hhhd.export.history.History as the page still calls it."""

    def __init__(self, history: Any) -> None:
        self.incidents = _Part(history, "incidents", "total")
        self.actions = _Part(history, "actions", "actions_total")
        self.record = self.expire = lambda _: None


class _Part:
    def __init__(self, history: Any, entries: str, total: str) -> None:
        self._reply, self._entries, self._total = history.reply, entries, total

    def __len__(self) -> int:
        return int(self._reply({"limit": "0"}).get(self._total, 0))

    def newest(self, limit: int, offset: int = 0) -> Any:
        return self._reply({"limit": str(limit), "offset": str(offset)}).get(self._entries, [])


def make_page(kind: Any, snapshot: Any, monitor: Any, history: Any) -> Any:
    if "store" in kind.__init__.__annotations__:
        page = kind(snapshot, monitor.traffic, Store(), history.settings)
        page.history = ForThePage(history)
    else:
        page = kind(snapshot, monitor.traffic, history)
    page.open_incidents = getattr(monitor, "outlines", None)
    return page
