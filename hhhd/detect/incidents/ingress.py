"""How much of an incident enters at each sensor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from hhhd.detect.incidents.events import Incident
from hhhd.prefix import Prefix

Ingress = Callable[[int, Sequence[Prefix]], Mapping[str, tuple[float, float]]]
"""For a detector's position and some prefixes: each sensor's share of their packets and bytes."""


def with_sensors(incident: Incident, shares: Mapping[str, tuple[float, float]]) -> Incident:
    """With no shares, as after a flood has ended, it keeps those that it had."""
    sensors = {
        name: {
            "share": round(packets, 3),
            "pps": round(packets * incident.pps, 3),
            "bps": round(size * incident.bps, 3),
        }
        for name, (packets, size) in shares.items()
    }
    return replace(incident, sensors=sensors) if sensors else incident
