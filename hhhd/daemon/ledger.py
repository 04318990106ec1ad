"""The alerts that have begun and not ended, kept so that a restart can end them."""

import json
import logging
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

from hhhd.counting import Side
from hhhd.daemon.saved import UNREADABLE, from_saved, to_saved
from hhhd.detect.events import Event, PrefixEvent
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.export.store import Store

_SECTION = "alerts"
_ENDINGS = ("cleared", "incident_closed")

log = logging.getLogger(__name__)


class Alert(NamedTuple):
    """The latest word on a prefix or an incident, and which address its detector counted."""

    by: Side
    latest: Event


class Ledger:
    def __init__(self, store: Store) -> None:
        self._store = store

    def load(self) -> list[Alert]:
        alerts = []
        for key, text in self._store.load(_SECTION).items():
            try:
                saved = json.loads(text)
                alerts.append(Alert(saved["by"], from_saved(saved["latest"])))
            except UNREADABLE:
                log.warning("the saved alert %s cannot be read, so it is dropped", key)
                self._store.delete(_SECTION, key)
        return alerts

    def record(self, events: Iterable[Event], sides: Mapping[str, Side]) -> None:
        for event in events:
            if not isinstance(event, PrefixEvent | IncidentEvent):
                continue
            kind = "prefix" if isinstance(event, PrefixEvent) else "incident"
            key = f"{kind}/{event.id}"
            if event.event in _ENDINGS:
                self._store.delete(_SECTION, key)
            elif event.detector in sides:
                self._store.put_lazily(_SECTION, key, partial(_text, sides[event.detector], event))


def _text(by: Side, latest: Event) -> str:
    return json.dumps({"by": by, "latest": to_saved(latest)})
