"""The rate of each incident over its life, in a bounded number of points."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import attrgetter

from hhhd.detect.incidents.events import Incident
from hhhd.export.web.timeline import milliseconds, rounded
from hhhd.flood import Flood

MAX_POINTS = 64
MAX_FOLLOWED = 24
"""Only this many of the open incidents, the heaviest, get a curve."""


@dataclass(slots=True)
class _Curve:
    points: list[tuple[int, float]] = field(default_factory=list)
    step: int = 0
    """A point stands for at least this long, and holds the highest rate in that time."""

    def add(self, time: int, rate: float) -> None:
        points = self.points
        if points and time - points[-1][0] < self.step:
            points[-1] = points[-1][0], max(points[-1][1], rate)
        else:
            points.append((time, rate))
        if len(points) > MAX_POINTS:
            self.points, self.step = [], 2 * (time - points[0][0]) // MAX_POINTS + 1
            for point in points:
                self.add(*point)


class Curves:
    def __init__(self, most: int) -> None:
        """Beyond `most` curves, the one that has gone longest without a point is forgotten."""
        self._most = most
        self._curves: dict[str, _Curve] = {}

    def sample(self, time: int, incidents: Iterable[Incident]) -> None:
        for incident in heapq.nlargest(MAX_FOLLOWED, incidents, attrgetter("peak_pps")):
            curve = self._curves[incident.id] = self._curves.pop(incident.id, _Curve())
            is_in_bits = incident.threshold and incident.threshold.unit == "bps"
            curve.add(time, incident.bps if is_in_bits else incident.pps)
        while len(self._curves) > self._most:
            del self._curves[next(iter(self._curves))]

    def as_json(self, floods: Iterable[Flood]) -> dict[str, list[list[float]]]:
        """Each point is a time in Unix milliseconds and a rate, in bps if the threshold is."""
        return {
            id: [[milliseconds(time), rounded(rate)] for time, rate in curve.points]
            for id in (each.incident.id for flood in floods for each in flood.sightings)
            if (curve := self._curves.get(id))
        }
