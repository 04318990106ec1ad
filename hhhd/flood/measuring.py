"""What is known of an open incident now, given how much of the traffic its source has shown."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from heapq import nlargest
from typing import NamedTuple

from hhhd.counting import SECOND, Coverage, Interval
from hhhd.detect.events import Hitter
from hhhd.detect.incidents.events import MAX_LISTED_MEMBERS, Measurement
from hhhd.detect.status import Traffic
from hhhd.flood.record import Sighting
from hhhd.prefix import outermost

_RECENT = 2 * SECOND
"""A measurement describes the present for this long, and for two more intervals."""
_SHORTEST_SPAN = SECOND // 2
"""Counts over less time than this are too few to give a rate."""


def is_complete(interval: Interval) -> bool:
    """Whether a lack of traffic in it proves anything."""
    return interval.coverage in (Coverage.WHOLE, Coverage.LULL)


class _Totals(NamedTuple):
    """The packets and bytes of each member by its id, up to a time on the source's clock."""

    time: int
    members: dict[str, tuple[int, int]]


@dataclass(slots=True)
class Gauge:
    """Measures one incident again and again."""

    _totals: _Totals | None = None
    _source_time: int = 0
    _advanced_at: int = 0
    """When the source's clock was last seen to have moved."""

    def read(
        self, sighting: Sighting, measurement: Measurement, latest: Interval, now: int
    ) -> Sighting:
        """`latest` is the last interval that the incident's detector has counted."""
        incident, members = measurement
        source_time = latest.end + latest.epoch
        if source_time != self._source_time:
            self._source_time, self._advanced_at = source_time, now
        recent = _RECENT + 2 * (latest.end - latest.start)
        is_running = now - self._advanced_at <= recent
        is_heavy = is_running and any(source_time - m.last_seen <= recent for m in members)
        is_fresh = is_heavy or (is_running and is_complete(latest))
        return replace(
            sighting,
            incident=incident,
            measured_at=now if is_fresh else sighting.measured_at,
            heavy_at=now if is_heavy else sighting.heavy_at,
            is_fresh=is_fresh,
            is_heavy=is_heavy,
            traffic=self._traffic(measurement, sighting.traffic) if is_heavy else (),
        )

    def _traffic(
        self, measurement: Measurement, earlier: tuple[Traffic, ...]
    ) -> tuple[Traffic, ...]:
        (incident, members), before = measurement, self._totals
        if before and self._source_time - before.time < _SHORTEST_SPAN:
            return earlier
        self._totals = _Totals(self._source_time, {m.id: (m.packets, m.bytes) for m in members})
        rates = {each.prefix: each for each in self._rates(members, before)}
        parts = [rates[prefix] for prefix in outermost(rates)]
        total = Traffic(incident.prefix, sum(p.pps for p in parts), sum(p.bps for p in parts))
        return total, *nlargest(MAX_LISTED_MEMBERS, rates.values(), key=lambda each: each.bps)

    def _rates(self, members: list[Hitter], before: _Totals | None) -> Iterable[Traffic]:
        for member in members:
            if before and member.id in before.members:
                packets, size = before.members[member.id]
                seconds = (self._source_time - before.time) / SECOND
                pps, bps = (member.packets - packets) / seconds, 8 * (member.bytes - size) / seconds
                yield Traffic(member.prefix, pps, bps)
            else:
                yield Traffic(member.prefix, member.pps, member.bps)
