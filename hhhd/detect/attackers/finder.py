"""Decides which incident is searched for its sources, since a source counts one at a time."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from hhhd.counting import SECOND, Focus, Interval
from hhhd.detect.attackers.record import Attacker
from hhhd.detect.attackers.search import SourceSearch
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix

_SEARCH_AGAIN = 10 * SECOND
"""An incident is searched again after this long, in case its sources have changed."""
_LOOK_AGAIN = SECOND // 10
"""The open incidents are looked at this often."""
_LONGEST_SILENCE = 5 * SECOND
"""A search that gets no counts for this long is given up. Sensors never give any."""

_Key = tuple[str, Prefix]


class Victim(NamedTuple):
    """An open incident of a detector by destination."""

    incident: str
    prefix: Prefix
    pps: float
    detector: int
    """The detector's position among the source's scopes."""
    settings: DetectorSettings

    @property
    def key(self) -> _Key:
        """An incident whose prefix has changed is searched anew."""
        return self.incident, self.prefix


class Found(NamedTuple):
    victim: Victim
    attackers: tuple[Attacker, ...]


class AttackerFinder:
    """Incidents take turns: the one that has waited longest goes first, and then the heaviest."""

    def __init__(self, victims: Callable[[], Iterable[Victim]]) -> None:
        self.focus: Focus | None = None
        """What the source is to count by source. It stays the same object until that changes."""
        self._victims = victims
        self._running: tuple[Victim, SourceSearch] | None = None
        self._searched_at: dict[_Key, int] = {}
        self._searches = self._counted_at = self._next_look = 0

    def observe(self, interval: Interval) -> Found | None:
        """Return the result of a search that ends with this interval."""
        found = self._advance(interval, *self._running) if self._running else None
        if found or interval.end >= self._next_look:
            self._next_look = interval.end + _LOOK_AGAIN
            victims = {victim.key: victim for victim in self._victims()}
            if found and found.victim.key not in victims:
                found = None
            if self._running and self._running[0].key not in victims:
                self.cancel()
            if not self._running:
                self._begin(victims, interval.end)
        return found

    def cancel(self) -> None:
        """End the search that is running. Call this when the detectors change."""
        self._running = self.focus = None

    def _begin(self, victims: dict[_Key, Victim], now: int) -> None:
        searched = {key: at for key, at in self._searched_at.items() if key in victims}
        self._searched_at = searched
        due = [
            key for key in victims if key not in searched or now - searched[key] >= _SEARCH_AGAIN
        ]
        if not due:
            return
        victim = victims[min(due, key=lambda key: (searched.get(key, 0), -victims[key].pps))]
        search = SourceSearch(victim.settings.counters, now)
        self._running, self._counted_at = (victim, search), now
        self._searches += 1
        self.focus = Focus(str(self._searches), victim.detector, victim.prefix, search.placement)

    def _advance(self, interval: Interval, victim: Victim, search: SourceSearch) -> Found | None:
        assert self.focus
        focused = interval.counts[victim.detector].focused
        if focused and focused[0].key == self.focus.key:
            self._counted_at = interval.end
            search.observe(interval, focused[1])
        if search.attackers is None and interval.end - self._counted_at < _LONGEST_SILENCE:
            if search.placement is not self.focus.placement:
                self.focus = self.focus._replace(placement=search.placement)
            return None
        self._searched_at[victim.key] = interval.end
        self.cancel()
        return None if search.attackers is None else Found(victim, search.attackers)
