"""Which incidents of different detectors are one flood."""

from collections.abc import Iterable, Mapping

from hhhd.counting import SECOND, Side
from hhhd.detect.incidents.events import Incident

_TOGETHER = 30 * SECOND
"""A flood that ramps up passes each detector's threshold at another time."""
_NEARBY_LEVELS = 8
"""Detectors prove one flood at different lengths, but a /8 is not the flood on a host in it."""


def floods(incidents: Iterable[Incident], sides: Mapping[str, Side]) -> list[list[Incident]]:
    """Each flood's incidents, at most one for each detector, heaviest first. So are the floods.

    `sides` gives each detector's side by its name.
    """
    found: list[list[Incident]] = []
    of_side: dict[Side | None, list[list[Incident]]] = {}
    for incident in sorted(incidents, key=lambda each: (-each.pps, each.opened_at, each.id)):
        candidates = of_side.setdefault(sides.get(incident.detector), [])
        for flood in candidates:
            if is_same_flood(flood[0], incident) and all(
                each.detector != incident.detector for each in flood
            ):
                flood.append(incident)
                break
        else:
            candidates.append([incident])
            found.append(candidates[-1])
    return found


def is_same_flood(one: Incident, other: Incident) -> bool:
    """For two incidents on one side: they are on one target, or on nested ones at one time."""
    if one.detector == other.detector:
        return False
    return one.prefix == other.prefix or (
        abs(one.prefix.length - other.prefix.length) <= _NEARBY_LEVELS
        and abs(one.first_seen - other.first_seen) <= _TOGETHER
        and (one.prefix.covers(other.prefix) or other.prefix.covers(one.prefix))
    )
