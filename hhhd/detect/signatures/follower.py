"""One incident's signature: found at once, refined, and changed when the flood changes."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from hhhd.counting import SECOND
from hhhd.detect.incidents.group import Group
from hhhd.detect.incidents.merging import is_narrow
from hhhd.detect.incidents.timing import Timing
from hhhd.detect.settings import DetectorSettings
from hhhd.detect.take import LONG_AGO, NEVER, Take
from hhhd.prefix import Prefix
from hhhd.signature import Signature
from hhhd.signature.comparison import Comparison
from hhhd.signature.headers import Table, join, outside
from hhhd.signature.table import in_rules, share, tabulate
from hhhd.signature.usual import UsualTraffic

_TAKE, _FEWEST_PACKETS = 128, 16
_FIRST_SEARCH, _SHORTEST_GAP = 3 * SECOND // 10, SECOND // 20
"""Consecutive packets show one moment, so even the first search has a few takes to go by."""
_SETTLED = 4 * SECOND
"""The first wait after a search that found nothing to act on."""
_WINDOW_TAKES = 16
_CHANGE = 0.15
"""In the rules' share of a take. Chance moves it by this much once in a thousand takes."""
_PAUSED = 1 / 4
"""Of the incident's rate: such a take fell between two pulses, or after the end."""
_CALM, _SURGE = 1.2, 1.5
_SETTLING_REVIEWS, _FADING_REVIEWS = 3, 32
_PLAINLY_A_FLOOD = 2
"""Times the threshold."""


class Follower:
    """Times are on the clock that never steps, but for onsets, which are Unix time."""

    def __init__(
        self, group: Group, settings: DetectorSettings, timing: Timing, usual: UsualTraffic
    ) -> None:
        self.group = group
        self.takes: list[Take] = []
        """Of the detector's class, then of all traffic if that is more."""
        self.due = LONG_AGO
        """For the next takes."""
        self.searches = 0
        self.is_unsigned = True
        """Nothing has been searched for since it opened, moved or surged."""
        self._settings, self._timing, self._usual = settings, timing, usual
        self._cover = group.cover
        self._window: deque[tuple[Table, Table]] = deque(maxlen=_WINDOW_TAKES)
        self._unsearched = self._search_after = 0
        """In packets."""
        self._first_search_at = NEVER
        self._steady_takes = 0
        self._taken_share = 0.0
        """What the rules took of the window at the last search."""
        self._changed_at = self._flooded_at = timing.now
        self._comparison: Comparison | None = None
        self._usual_until: int | None = None
        self._surge_onset: int | None = None
        self._calm_rate, self._calm_at, self._reviews = 0.0, timing.time, 0

    @property
    def has_flood(self) -> bool:
        """Whether rules are known that tell it from the usual traffic."""
        return bool(self.group.signature and self.group.signature.is_distinct)

    @property
    def is_changing(self) -> bool:
        """The window has not been renewed since the flood began or last changed."""
        return self._steady_takes < _WINDOW_TAKES

    def follow_cover(self) -> None:
        if self._cover != self.group.cover:
            self._cover, self._reviews, self._calm_rate = self.group.cover, 0, 0.0
            self._start_again()

    def review(self) -> None:
        """An incident that is open on honest traffic must notice a flood on top of that."""
        rate, timing = self.group.rate, self._timing
        self._reviews += 1
        if self.has_flood:
            return
        is_plain = self.group.peak_load >= _PLAINLY_A_FLOOD
        if self.due == NEVER and (is_plain or not self._is_blind()):
            self._start_again()
        if self._reviews <= _SETTLING_REVIEWS:
            self._calm_rate = max(self._calm_rate, rate)
        if rate > _SURGE * self._calm_rate:
            self._surge_onset, self._calm_rate = self._calm_at - timing.review_every, rate
            self._start_again()
        elif rate <= _CALM * self._calm_rate:
            self._calm_at = timing.time
            self._calm_rate -= max(self._calm_rate - rate, 0) / _FADING_REVIEWS

    def begin(self, key: str) -> None:
        now = self._timing.now
        if not self._window:
            self._unsearched, self._search_after = 0, _WINDOW_TAKES * _TAKE
            self._first_search_at = now + _FIRST_SEARCH
        self.takes = [Take(key, self._cover, _TAKE, now, SECOND // 2)]
        if self._settings.match:
            self.takes.append(Take(f"{key}-all", self._cover, _TAKE, now, 0, 0, any_class=True))

    @property
    def takes_due(self) -> int:
        """The take of all traffic gets a moment to fill, since a source may serve them in turn."""
        counted, *others = self.takes
        if others and len(others[0].packets) < others[0].limit:
            return max(counted.due, counted.began + counted.wait)
        return counted.due

    def end(self, inner: Sequence[Prefix], *, is_last: bool = False) -> Signature | None:
        """Study the takes, without the packets of `inner` incidents. Gives any new signature."""
        takes, self.takes, now = self.takes, [], self._timing.now
        said = None
        if self.is_unsigned and self._is_blind():
            self.is_unsigned = False  # Its rules can wait for those that may be acted on.
            said = self.group.signature or Signature((), 0.0, None)
            if self.group.peak_load < _PLAINLY_A_FLOOD:  # They would only describe a busy prefix.
                self._window.clear()
                self._unsearched, self.due = 0, NEVER
                return said
        tables = [outside(tabulate(take.packets), self._settings.by, inner) for take in takes]
        if tables and len(tables[0]) >= _FEWEST_PACKETS and not self._is_paused(tables[0]):
            self._admit(tables[0], tables[-1])
        is_ripe = is_last or now >= self._first_search_at or self._unsearched >= self._search_after
        found = self._search() if self._unsearched and is_ripe else None

        signature, steady = found or self.group.signature, now - self._changed_at
        if self._window or self.is_unsigned or (signature and signature.rules):
            self.due = now + min(max(steady // 8, _SHORTEST_GAP), self._timing.review_every)
        else:
            self.due = now + steady
        return found or said

    def close(self) -> None:
        """Keep a flood out of the usual traffic, even one that had nothing to compare with."""
        signature = self.group.signature
        is_unknown = signature is None or signature.collateral is None
        is_plain = self.group.peak_load >= _PLAINLY_A_FLOOD and is_narrow(self._cover)
        if self.has_flood or (is_unknown and is_plain):
            self._forget_flood()

    def _is_blind(self) -> bool:
        """There is nothing to compare it with, and no other sign of an attack."""
        has_sign = self.has_flood or "label" in (self.group.profile or ())
        return not has_sign and not self._compare().is_known

    def _start_again(self) -> None:
        self._window.clear()
        self._unsearched = self._steady_takes = 0
        self.takes, self._comparison, self.is_unsigned = [], None, True
        self.due = self._changed_at = self._timing.now

    def _is_paused(self, rows: Table) -> bool:
        """By the median gap, since a source may fill a take in several turns."""
        times = np.sort(rows["time"])
        gaps = np.sort(times[1:] - times[:-1])
        gap = gaps[len(gaps) // 2] / (rows["weight"].sum() / len(rows))
        return bool(_PAUSED * self.group.pps * gap > SECOND * math.log(2))

    def _admit(self, counted: Table, everything: Table) -> None:
        signature, now = self.group.signature, self._timing.now
        taken = share(counted, in_rules(counted, signature.rules)) if signature else 0
        if abs(taken - self._taken_share) > _CHANGE:
            if self.has_flood and self._compare().is_usual(counted, everything):
                # A flood that has merely ended keeps its rules: a review sees that, and it clears.
                if now - self._flooded_at < self._settings.hold + 2 * self._timing.review_every:
                    return
                self._window.clear()
                self._first_search_at = now
            self._changed_at, self._steady_takes = now, 0
            self._search_after = min(self._search_after, 2 * _TAKE)
        self._flooded_at = now
        self._window.append((counted, everything))
        self._unsearched += len(counted)
        self._steady_takes += 1

    def _search(self) -> Signature | None:
        counted, everything = map(join, zip(*self._window, strict=True))
        before, by = self.group.signature, self._settings.by
        earlier = [r for r in before.rules if r.prefixes[by] == self._cover] if before else []
        found = self._compare().signature(counted, everything, earlier)
        self.searches += 1
        if before and before.collateral is None and self._surge_onset and not found.is_distinct:
            # More of what it began with, which may have been a flood all along.
            found, self._surge_onset, self._comparison = before, None, None
        elif before and before.is_distinct and found.collateral is None:
            # A restart has lost the usual traffic. The rules are good while they fit.
            fits = share(counted, in_rules(counted, before.rules)) >= found.coverage / 2
            found = before if fits else found
        if found.is_distinct or self.has_flood:
            self._forget_flood()
            self._calm_rate, self._calm_at = self.group.rate, self._timing.time
        self._taken_share = share(counted, in_rules(counted, found.rules))
        self._unsearched, self._search_after, self._first_search_at = 0, len(counted), NEVER
        self.is_unsigned = False
        if not found.is_distinct:  # Nobody acts on it, so it is not worth refining.
            self._search_after = _WINDOW_TAKES * _TAKE
            self._changed_at = min(self._changed_at, self._timing.now - _SETTLED)
        if not found.rules:
            self._window.clear()
        return found

    def _compare(self) -> Comparison:
        if self._comparison is None:
            settings, onset = self._settings, self._surge_onset or self.group.rose
            usual, self._usual_until = self._usual.before(self._cover, onset)
            in_bytes = settings.threshold.unit == "bps"
            self._comparison = Comparison(self._cover, settings.by, usual, settings.match, in_bytes)
        return self._comparison

    def _forget_flood(self) -> None:
        self._usual.forget(self._cover, self._usual_until or self.group.rose - SECOND)
