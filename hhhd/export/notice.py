"""An event as outputs handle it: its text, and the few fields that route it."""

import enum
import json
from functools import cached_property
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from hhhd.detect.events import Event, rfc3339
from hhhd.export.codec import decode, to_text
from hhhd.prefix import Prefix

Topic = Literal["prefix", "incident", "flood", "mitigation"]


class Phase(enum.IntEnum):
    BEGIN = 0
    UPDATE = 1
    END = 2
    SINGLE = 3
    """An event about a mitigation begins and ends nothing."""


EVENTS: dict[Topic, tuple[str, str, str]] = {
    "prefix": ("detected", "updated", "cleared"),
    "incident": ("incident_opened", "incident_updated", "incident_closed"),
    "flood": ("flood_began", "flood_changed", "flood_ended"),
}
"""The name of each topic's event in each phase."""
PREFIX_EVENTS, INCIDENT_EVENTS = EVENTS["prefix"], EVENTS["incident"]

_KINDS = {
    name: (topic, Phase(position))
    for topic, names in EVENTS.items()
    for position, name in enumerate(names)
}


def kind_of(event: str) -> tuple[Topic, Phase]:
    return _KINDS.get(event, ("mitigation", Phase.SINGLE))


class Notice(msgspec.Struct, frozen=True, dict=True, omit_defaults=True):
    """Its fields are a stored format. All but `text` have the names of the event's own."""

    event: str
    id: str
    time: str
    detector: str
    prefix: Prefix
    pps: float = 0
    previous_prefix: Prefix | None = None
    learning: bool = False
    detectors: tuple[str, ...] = ()
    """All that see it, if it is a flood."""
    text: str = ""

    @classmethod
    def of(cls, event: Event) -> "Notice":
        body = event.as_json()
        return cls(
            *(event.event, event.id, body["time"], event.detector, event.prefix),
            pps=float(body.get("pps", 0)),
            previous_prefix=getattr(event, "previous_prefix", None),
            learning=body.get("learning", False),
            detectors=body.get("detectors", ()),
            text=to_text(body),
        )

    @classmethod
    def of_text(cls, text: str) -> "Notice":
        """Raises ValueError if the text is not an event's JSON."""
        return replace(decode(text, cls), text=text)

    @property
    def topic(self) -> Topic:
        return kind_of(self.event)[0]

    @property
    def phase(self) -> Phase:
        return kind_of(self.event)[1]

    @property
    def is_routine(self) -> bool:
        """Whether an output that misses it still knows all that is active."""
        return self.phase is Phase.UPDATE and not self.previous_prefix

    def body(self, *, without: tuple[str, ...] = ()) -> dict[str, Any]:
        return {key: value for key, value in json.loads(self.text).items() if key not in without}

    @cached_property
    def state(self) -> str:
        """JSON for the prefix or incident itself, without its bulky profile."""
        return to_text(self.body(without=("schema", "event", "previous_prefix", "profile")))

    def as_beginning(self) -> "Notice":
        """This news, for an output that has not heard of its subject."""
        return self if self.phase is Phase.BEGIN else self._restated(Phase.BEGIN, self.prefix)

    def as_update(self, known: Prefix) -> "Notice":
        """This news, for an output that knows its subject by the given prefix."""
        previous = None if known == self.prefix else known
        if self.phase is Phase.UPDATE and previous == self.previous_prefix:
            return self
        return self._restated(Phase.UPDATE, self.prefix, previous)

    def as_end(self, time: int, reason: str) -> "Notice":
        ended = replace(self, time=rfc3339(time))
        return ended._restated(Phase.END, self.prefix, reason=reason)

    def under(self, known: Prefix) -> "Notice":
        """The same news, naming its subject by the prefix that an output knows."""
        return self if known == self.prefix else self._restated(self.phase, known)

    def _restated(
        self, phase: Phase, prefix: Prefix, previous: Prefix | None = None, **extras: str
    ) -> "Notice":
        event = EVENTS[self.topic][phase]
        body = self.body(without=("previous_prefix",))
        body |= {"event": event, "time": self.time, "prefix": str(prefix), **extras}
        if previous:
            body["previous_prefix"] = str(previous)
        text = to_text(body)
        return replace(self, event=event, prefix=prefix, previous_prefix=previous, text=text)
