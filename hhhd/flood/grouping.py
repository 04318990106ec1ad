"""Which incidents are one flood. Nothing else in hhhd decides that."""

from collections.abc import Iterator
from typing import NamedTuple

from hhhd.counting import SECOND, Side
from hhhd.flood.record import Sighting
from hhhd.prefix import Prefix

_TOGETHER = 30 * SECOND
"""A flood that ramps up passes each detector's threshold at another time."""
_NEARBY_BITS = 8
"""Detectors prove one flood at different lengths, but a /8 is not the flood on a host in it."""


class Place(NamedTuple):
    """Where one sighting puts a flood."""

    side: Side
    prefix: Prefix
    sighting: Sighting


def places_of(sighting: Sighting) -> Iterator[Place]:
    """A heavy source is also a flood on the prefix that gets most from it."""
    incident = sighting.incident
    yield Place(sighting.side, incident.prefix, sighting)
    targets = (incident.profile or {}).get("other_side", {}).get("prefixes")
    if sighting.side == "src" and targets:
        heaviest = max(targets, key=lambda target: target["share"])
        yield Place("dst", Prefix.parse(heaviest["prefix"]), sighting)


def neighbourhoods(place: Place) -> set[tuple[Side, Prefix]]:
    """Keys for an index. Two places that can be one flood always have a key in common."""
    side, prefix, _ = place
    length = prefix.length - prefix.length % _NEARBY_BITS
    return {(side, prefix.ancestor(n)) for n in (length, max(length - _NEARBY_BITS, 0))}


def is_same_flood(one: Place, other: Place, *, may_have_returned: bool) -> bool:
    """They are on one target, or on nested ones at one time, or one is the other's return."""
    if (
        one.side != other.side
        or abs(one.prefix.length - other.prefix.length) > _NEARBY_BITS
        or not one.prefix.overlaps(other.prefix)
    ):
        return False
    first, second = one.sighting.incident, other.sighting.incident
    if not (one.sighting.is_open and other.sighting.is_open):
        return may_have_returned or one.prefix == other.prefix
    # A detector has already decided that two of its own incidents are two things.
    return first.detector != second.detector and (
        one.prefix == other.prefix or abs(first.first_seen - second.first_seen) <= _TOGETHER
    )
