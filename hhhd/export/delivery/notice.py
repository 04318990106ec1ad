"""An event as outputs handle it: its JSON text, and the few fields that route it."""

import enum
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hhhd.detect.events import Event, rfc3339
from hhhd.prefix import Prefix


class Phase(enum.IntEnum):
    BEGIN = 0
    UPDATE = 1
    END = 2
    SINGLE = 3
    """It begins and ends nothing: what was done about a flood."""


PREFIX_EVENTS = ("detected", "updated", "cleared")
INCIDENT_EVENTS = ("incident_opened", "incident_updated", "incident_closed")
MITIGATION = "mitigation_"
"""How the name of every event about a mitigation begins."""
_PHASES = {
    event: Phase(position)
    for family in (PREFIX_EVENTS, INCIDENT_EVENTS)
    for position, event in enumerate(family)
}


def phase_of(event: str) -> Phase:
    return _PHASES.get(event, Phase.SINGLE)


def to_text(body: dict[str, Any]) -> str:
    return json.dumps(body, separators=(",", ":"))


@dataclass(frozen=True)
class Notice:
    event: str
    id: str
    detector: str
    prefix: Prefix
    pps: float
    moves: bool
    """It gives its subject, an incident, a new prefix."""
    learning: bool
    """Its threshold is only half learned."""
    text: str

    @classmethod
    def of(cls, event: Event) -> "Notice":
        return cls._build(event.as_json(), event.prefix)

    @classmethod
    def parse(cls, text: str) -> "Notice":
        """Read back a notice's `text`. Raises ValueError."""
        try:
            body = json.loads(text)
            notice = cls._build(body, Prefix.parse(body["prefix"]))
        except (KeyError, TypeError):
            raise ValueError("not an event") from None
        if notice.event not in PREFIX_EVENTS + INCIDENT_EVENTS and not notice.is_mitigation:
            raise ValueError("not an event")
        return notice

    @classmethod
    def _build(cls, body: dict[str, Any], prefix: Prefix) -> "Notice":
        names = body["event"], body["id"], body["detector"]
        marks = "previous_prefix" in body, "learning" in body
        return cls(*names, prefix, body.get("pps", 0), *marks, to_text(body))

    @property
    def is_mitigation(self) -> bool:
        return str(self.event).startswith(MITIGATION)

    @property
    def is_incident(self) -> bool:
        return self.event in INCIDENT_EVENTS

    @property
    def phase(self) -> Phase:
        return phase_of(self.event)

    @property
    def is_routine(self) -> bool:
        """Whether an output that misses it still knows all that is active."""
        return self.phase is Phase.UPDATE and not self.moves

    @cached_property
    def state(self) -> str:
        """JSON for the prefix or incident itself, without its bulky profile."""
        return to_text(self._without("schema", "event", "previous_prefix", "profile"))

    @cached_property
    def gist(self) -> str:
        """The least JSON that says which prefix or incident is active, and how heavy."""
        body = self.body
        return to_text({key: body[key] for key in ("id", "prefix", "pps", "bps")})

    @property
    def body(self) -> dict[str, Any]:
        return self._without()

    @property
    def brief(self) -> str:
        """The text without its bulky parts, for an output that cannot take it whole."""
        return to_text(self._without("profile", "signature"))

    def as_beginning(self) -> "Notice":
        """This news, for an output that has not heard of its subject."""
        if self.phase is Phase.BEGIN:
            return self
        body = self._without("previous_prefix") | {"event": self._family[Phase.BEGIN]}
        return self._build(body, self.prefix)

    def as_update(self, known: Prefix) -> "Notice":
        """This news, for an output that knows its subject by the given prefix."""
        if self.is_routine and known == self.prefix:
            return self
        body = self._without("previous_prefix") | {"event": self._family[Phase.UPDATE]}
        move = {} if known == self.prefix else {"previous_prefix": str(known)}
        return self._build(body | move, self.prefix)

    def as_end(self, time: int, reason: str) -> "Notice":
        changes = {"event": self._family[Phase.END], "time": rfc3339(time), "reason": reason}
        return self._build(self._without("previous_prefix") | changes, self.prefix)

    def under(self, prefix: Prefix) -> "Notice":
        """The same, naming its subject by the prefix that an output knows."""
        if prefix == self.prefix:
            return self
        return self._build(self.body | {"prefix": str(prefix)}, prefix)

    @property
    def _family(self) -> tuple[str, str, str]:
        return INCIDENT_EVENTS if self.is_incident else PREFIX_EVENTS

    def _without(self, *keys: str) -> dict[str, Any]:
        return {key: value for key, value in json.loads(self.text).items() if key not in keys}
