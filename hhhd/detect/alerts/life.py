"""The life of a target, from its declaration to its end, as one table."""

import enum
from typing import Literal, NamedTuple

from hhhd.detect.events import ClearReason


class AlertState(enum.Enum):
    EXEMPT = enum.auto()
    """It is counted apart from the prefixes around it, but is under its own, higher threshold."""
    PENDING = enum.auto()
    """It was declared, but has not yet been heavy for as long as `for` asks."""
    WITHHELD = enum.auto()
    """It would be reported, but heavier prefixes fill `max_active`."""
    ACTIVE = enum.auto()
    RESTORED = enum.auto()
    """It was reported before a restart or a reload, and has not been seen since."""
    GONE = enum.auto()


class AlertCause(enum.Enum):
    HEAVY = enum.auto()
    """Its latest window is over the clearing threshold."""
    LIGHT = enum.auto()
    """Its latest window is under the clearing threshold."""
    EXCEEDED = enum.auto()
    """It was exempt, and has now passed its own threshold."""
    SUSTAINED = enum.auto()
    """It has been heavy for as long as `for` asks."""
    ADMITTED = enum.auto()
    """There is room for it under `max_active`."""
    CHANGED = enum.auto()
    """There is news of it, and the last event was long enough ago."""
    FADED = enum.auto()
    """It has been light for the whole hold."""
    REFINED = enum.auto()
    """New targets inside it explain its traffic."""
    DISPLACED = enum.auto()
    """A heavier target needs its place under `max_active`."""
    EVICTED = enum.auto()
    """A heavier target needs its counter."""
    ACCEPTED = enum.auto()
    """A person has said that its traffic is normal."""


class Transition(NamedTuple):
    state: AlertState
    event: Literal["detected", "updated", "cleared"] | None = None
    reason: ClearReason | None = None


def _cleared(reason: ClearReason, state: AlertState = AlertState.GONE) -> Transition:
    return Transition(state, "cleared", reason)


_FORGOTTEN = Transition(AlertState.GONE)

# A cause that a state does not list changes nothing.
TRANSITIONS: dict[AlertState, dict[AlertCause, Transition]] = {
    AlertState.EXEMPT: {
        AlertCause.EXCEEDED: Transition(AlertState.PENDING),
        AlertCause.FADED: _FORGOTTEN,
        AlertCause.REFINED: _FORGOTTEN,
        AlertCause.EVICTED: _FORGOTTEN,
    },
    AlertState.PENDING: {
        AlertCause.SUSTAINED: Transition(AlertState.WITHHELD),
        AlertCause.LIGHT: _FORGOTTEN,
        AlertCause.ACCEPTED: _FORGOTTEN,
        AlertCause.EVICTED: _FORGOTTEN,
    },
    AlertState.WITHHELD: {
        AlertCause.ADMITTED: Transition(AlertState.ACTIVE, "detected"),
        AlertCause.ACCEPTED: _FORGOTTEN,
        AlertCause.FADED: _FORGOTTEN,
        AlertCause.REFINED: _FORGOTTEN,
        AlertCause.EVICTED: _FORGOTTEN,
    },
    AlertState.ACTIVE: {
        AlertCause.CHANGED: Transition(AlertState.ACTIVE, "updated"),
        AlertCause.FADED: _cleared("below_threshold"),
        AlertCause.ACCEPTED: _cleared("reconfigured"),
        AlertCause.REFINED: _cleared("refined"),
        AlertCause.DISPLACED: _cleared("displaced", AlertState.WITHHELD),
        AlertCause.EVICTED: _cleared("displaced"),
    },
    AlertState.RESTORED: {
        AlertCause.HEAVY: Transition(AlertState.ACTIVE, "updated"),
        AlertCause.FADED: _cleared("not_confirmed"),
        AlertCause.ACCEPTED: _cleared("reconfigured"),
        AlertCause.REFINED: _cleared("refined"),
        AlertCause.DISPLACED: _cleared("displaced", AlertState.WITHHELD),
        AlertCause.EVICTED: _cleared("displaced"),
    },
    AlertState.GONE: {},
}

REPORTED = (AlertState.ACTIVE, AlertState.RESTORED)
"""The states in which subscribers have had a `detected` and are owed a `cleared`."""
