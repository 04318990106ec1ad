"""The one table of what is open: the latest event of each prefix, incident and flood."""

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from hhhd.counting import Side
from hhhd.detect.events import Event, PrefixEvent, parse_rfc3339, rfc3339
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.export import codec
from hhhd.export.documents import read_section
from hhhd.export.notice import Notice, Phase, Topic, kind_of
from hhhd.export.store import Store
from hhhd.flood import Flood, FloodChange
from hhhd.prefix import Prefix

_E = TypeVar("_E")

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class FloodEvent:
    """A version of a flood's record, on its way to people. Its fields are a stored format."""

    event: str
    time: int
    flood: Flood
    instance: str
    """The daemon that first saw the flood. Alertmanager knows it by that name to its end."""
    reason: str | None = None

    @property
    def id(self) -> str:
        return self.flood.id

    @property
    def detector(self) -> str:
        return self.flood.lead.detector

    @property
    def prefix(self) -> Prefix:
        return self.flood.prefix

    def ended(self, time: int, reason: str) -> "FloodEvent":
        return replace(self, event="flood_ended", time=time, reason=reason)

    def as_json(self) -> dict[str, Any]:
        """This form is for the journal alone. No program gets it."""
        record: dict[str, Any] = codec.to_plain(self)
        return record | {
            "id": self.id,
            "time": rfc3339(self.time),
            "detector": self.detector,
            "detectors": tuple(each.incident.detector for each in self.flood.sightings),
            "prefix": str(self.prefix),
            "pps": float(self.flood.pps),
            "learning": self.flood.lead.learning,
        }


def read_flood_events(notices: Iterable[Notice]) -> Iterator[FloodEvent]:
    """One that is damaged is left out, so that it cannot hold back all that follow."""
    for notice in notices:
        try:
            yield codec.from_plain(notice.body() | {"time": parse_rfc3339(notice.time)}, FloodEvent)
        except ValueError as error:
            log.warning("the journal's record of the flood %s cannot be read: %s", notice.id, error)


class Alert(NamedTuple):
    """The latest event of something that is open, and which address its detector counts."""

    by: Side
    latest: Event


@dataclass(frozen=True, slots=True)
class _SavedAlert(Generic[_E]):
    by: Side
    latest: _E


_SECTIONS: dict[Topic, tuple[str, Any]] = {
    "prefix": ("alerts", _SavedAlert[PrefixEvent]),
    "incident": ("alerts", _SavedAlert[IncidentEvent]),
    "flood": ("floods", _SavedAlert[FloodEvent]),
}


class OpenAlerts:
    """It is saved, so that whoever leads next can confirm or end each alert."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._open: dict[tuple[Topic, str], Alert] = {}
        self._notices: dict[tuple[Topic, str], Notice] = {}
        self._unconfirmed: set[tuple[Topic, str]] = set()

    def load(self) -> None:
        self._open, self._notices = {}, {}
        for topic, (section, kind) in _SECTIONS.items():
            read = partial(codec.decode, kind=kind)
            for saved in read_section(self._store, section, read, f"{topic}/").values():
                self._open[topic, saved.latest.id] = Alert(saved.by, saved.latest)
        self._unconfirmed = set(self._open)

    def record(self, events: Iterable[Event], sides: Mapping[str, Side]) -> None:
        """Only the last event of each alert counts, since one flood often changes many times."""
        latest = {(kind_of(event.event)[0], event.id): event for event in events}
        for key, event in latest.items():
            topic, phase = kind_of(event.event)
            if phase is Phase.SINGLE:
                continue
            place = _SECTIONS[topic][0], f"{topic}/{event.id}"
            self._unconfirmed.discard(key)
            self._notices.pop(key, None)
            if phase is Phase.END:
                self._open.pop(key, None)
                self._store.delete(*place)
            else:
                alert = self._open[key] = Alert(sides.get(event.detector, "dst"), event)
                if self._store.outlives_process:
                    self._store.put(*place, codec.encode(alert._asdict()))

    def confirm_groups(self, events: Iterable[Event]) -> list[Notice]:
        """Confirm the restored incidents and floods that hold these prefixes, and give them.

        A restored prefix is confirmed by an event of its own, but a steady incident has none.
        """
        seen = {(e.detector, e.prefix) for e in events if e.event in ("detected", "updated")}
        if not seen:
            return []
        found = [key for key in self._unconfirmed if seen & _members(self._open[key].latest)]
        self._unconfirmed.difference_update(found)
        return [Notice.of(self._open[key].latest) for key in sorted(found)]

    def is_open(self, notice: Notice) -> bool:
        return (notice.topic, notice.id) in self._open

    def detections(self) -> list[Alert]:
        """The prefixes and the incidents."""
        return [alert for (topic, _), alert in self._open.items() if topic != "flood"]

    def floods(self) -> list[FloodEvent]:
        events = (alert.latest for alert in self._open.values())
        return [event for event in events if isinstance(event, FloodEvent)]

    def flood_event(self, change: FloodChange, instance: str) -> FloodEvent:
        """`instance` is this daemon's name, which only a flood that is new takes."""
        kind, time, flood = change.kind, change.time, change.flood
        known = self._open.get(("flood", flood.id))
        if known and isinstance(known.latest, FloodEvent):
            instance = known.latest.instance
        return FloodEvent(f"flood_{kind}", time, flood, instance, flood.end_reason)

    def notices(self, topics: Collection[Topic]) -> Iterator[Notice]:
        for key, alert in self._open.items():
            if key[0] in topics:
                if key not in self._notices:
                    self._notices[key] = Notice.of(alert.latest)
                yield self._notices[key]

    def confirmed(self, topics: Collection[Topic]) -> Iterator[Notice]:
        """What has been seen since the restart. No output is asked to act on the rest."""
        return (n for n in self.notices(topics) if (n.topic, n.id) not in self._unconfirmed)


def _members(event: Event) -> set[tuple[str, Prefix]]:
    """The prefixes that an incident or a flood lists, each with its detector."""
    incidents = event.flood.open_incidents if isinstance(event, FloodEvent) else ()
    if isinstance(event, IncidentEvent):
        incidents = (event.incident,)
    return {(each.detector, prefix) for each in incidents for prefix in each.prefixes}
