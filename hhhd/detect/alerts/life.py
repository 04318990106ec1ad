"""The life of a target, from its declaration to its end, as one table."""

import enum
from typing import Literal, NamedTuple

from hhhd.detect.events import ClearReason


class State(enum.Enum):
    PENDING = enum.auto()
    """Declared, but not yet for as long as `for` asks."""
    WITHHELD = enum.auto()
    """Would be reported, but heavier prefixes fill `max_active`."""
    ACTIVE = enum.auto()
    RESTORED = enum.auto()
    """Reported before a restart or a reload, and not yet seen since."""
    GONE = enum.auto()


class Cause(enum.Enum):
    HEAVY = enum.auto()
    """Its latest window is over the clearing threshold."""
    LIGHT = enum.auto()
    SUSTAINED = enum.auto()
    ADMITTED = enum.auto()
    CHANGED = enum.auto()
    """There is news of it, and the last event was long enough ago."""
    FADED = enum.auto()
    """It has been light for the whole hold."""
    REFINED = enum.auto()
    """New targets inside it explain its traffic."""
    DISPLACED = enum.auto()
    EVICTED = enum.auto()
    """A heavier target needs its counters."""


class Transition(NamedTuple):
    state: State
    event: Literal["detected", "updated", "cleared"] | None = None
    reason: ClearReason | None = None


def _cleared(reason: ClearReason, state: State = State.GONE) -> Transition:
    return Transition(state, "cleared", reason)


_FORGOTTEN = Transition(State.GONE)

# A cause that a state does not list changes nothing.
TRANSITIONS: dict[State, dict[Cause, Transition]] = {
    State.PENDING: {
        Cause.SUSTAINED: Transition(State.WITHHELD),
        Cause.LIGHT: _FORGOTTEN,
        Cause.EVICTED: _FORGOTTEN,
    },
    State.WITHHELD: {
        Cause.ADMITTED: Transition(State.ACTIVE, "detected"),
        Cause.FADED: _FORGOTTEN,
        Cause.REFINED: _FORGOTTEN,
        Cause.EVICTED: _FORGOTTEN,
    },
    State.ACTIVE: {
        Cause.CHANGED: Transition(State.ACTIVE, "updated"),
        Cause.FADED: _cleared("below_threshold"),
        Cause.REFINED: _cleared("refined"),
        Cause.DISPLACED: _cleared("displaced", State.WITHHELD),
        Cause.EVICTED: _cleared("displaced"),
    },
    State.RESTORED: {
        Cause.HEAVY: Transition(State.ACTIVE, "updated"),
        Cause.FADED: _cleared("not_confirmed"),
        Cause.REFINED: _cleared("refined"),
        Cause.DISPLACED: _cleared("displaced", State.WITHHELD),
        Cause.EVICTED: _cleared("displaced"),
    },
    State.GONE: {},
}

REPORTED = (State.ACTIVE, State.RESTORED)
"""The states in which subscribers have had a `detected` and are owed a `cleared`."""
