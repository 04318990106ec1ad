"""How much of an incident enters at each sensor, or at each port of a router."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from hhhd.counting import RouterPort
from hhhd.detect.incidents.events import Incident
from hhhd.prefix import Prefix

EntryShares = Mapping[str, tuple[float, float]] | Mapping[RouterPort, tuple[float, float]]
"""For each sensor or port, its share of some traffic's packets and of its bytes."""
Ingress = Callable[[int, Sequence[Prefix]], EntryShares]
"""Takes a detector's position and the prefixes that are asked about."""


def with_ingress(incident: Incident, shares: EntryShares) -> Incident:
    """With no shares, as after a flood has ended, the incident keeps those that it had."""
    sensors, ports = {}, []
    for place, (packets, size) in shares.items():
        rates = {
            "share": round(packets, 3),
            "pps": round(packets * incident.pps, 3),
            "bps": round(size * incident.bps, 3),
        }
        if isinstance(place, RouterPort):
            ports.append(place._asdict() | rates)
        else:
            sensors[place] = rates
    return replace(
        incident, sensors=sensors or incident.sensors, ingress=tuple(ports) or incident.ingress
    )
