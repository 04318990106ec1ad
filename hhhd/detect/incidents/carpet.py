"""Keeps the scattered first members of a carpet bombing from opening an incident each.

They are proved in any order, and adjoin only later. But the counters show from the start that the
whole range between them is loaded alike, which is never so between unrelated hosts.
"""

from bisect import bisect_left
from collections.abc import Sequence
from operator import itemgetter

from hhhd.counting import SECOND, Counts, Interval
from hhhd.detect.detector import Detector
from hhhd.detect.incidents.cover import size, tightest_cover
from hhhd.detect.incidents.group import Group
from hhhd.detect.incidents.merging import are_alike, have_risen_together
from hhhd.detect.incidents.timing import Timing
from hhhd.detect.status import Traffic
from hhhd.detect.times import LONG_AGO
from hhhd.prefix import Prefix

_MOST_GRACES = 10
"""An incident may expect more members for this many periods of grace."""
_VERY_ALIKE = 2
"""Two parts of one carpet agree within this factor in their rate for each address."""
_EVEN_HALVES = 3
"""A range is evenly loaded if its halves agree within this factor."""
_FLOODED = 1 / 4
"""A range is flooded if it is this dense beside the part that was proved. The share is low because
the counters' rates still include the time before the flood."""
_UNEXPLAINED = 1.25
"""A range must carry this many times as much as its known parts for more to be expected."""
_SURVEYS_IN_A_ROW = 6
"""After this many surveys of the counters that found no carpet, they are made only now and then."""


class CarpetWatch:
    def __init__(self, timing: Timing, detector: Detector) -> None:
        self._timing = timing
        self._detector = detector
        self._unit = "bps" if detector.settings.threshold.unit == "bps" else "pps"
        self._total = 0.0
        self._traffic: Sequence[Traffic] | None = None
        self._surveyed_until = LONG_AGO
        """Each survey that finds no carpet moves this later. None is made while it is far ahead."""

    def date_newcomer(self, newcomer: Group, groups: Sequence[Group]) -> None:
        """A range that was seen to rise at once did so, however slowly its parts are proved."""
        if carpet := self._expecting(newcomer, groups):
            newcomer.rose = carpet.rose
            self._expect_more(carpet)

    def note_traffic(self, interval: Interval, counts: Counts) -> None:
        """Take note of an interval's traffic. Call it before `holds`."""
        amount = 8 * counts.bytes if self._unit == "bps" else counts.packets
        self._total = amount * SECOND / max(interval.end - interval.start, 1)
        self._traffic = None

    def holds(self, new: Group, groups: Sequence[Group]) -> bool:
        """Whether a group is evidently an early part of an open incident."""
        if self._expecting(new, groups):
            return True
        timing = self._timing
        if self._surveyed_until > timing.now + _SURVEYS_IN_A_ROW * timing.grace:
            return False
        alike = [group for group in groups if group.announced and self._is_alike(group, new)]
        # Until it is detected, a flood counts towards the residual of any prefix around it.
        elsewhere = [group.rate for group in groups if alike and not group.cover.covers(new.cover)]
        undetected = self._total - new.rate - sum(elsewhere)
        for opened in alike:
            between = size(tightest_cover([opened.cover, new.cover])) - opened.area - new.area
            if undetected >= _FLOODED * opened.density * between:
                reach, rate = self._flooded_range(opened)
                if reach.covers(new.cover) and rate > _UNEXPLAINED * (opened.rate + new.rate):
                    opened.reach, self._surveyed_until = reach, LONG_AGO
                    self._expect_more(opened)
                    return self._expecting(new, groups) is not None
        return False

    def _expecting(self, new: Group, groups: Sequence[Group]) -> Group | None:
        now = self._timing.now
        for group in groups:
            reach = group.expects_more_until > now and group.reach
            if reach and reach.covers(new.cover) and are_alike(new, group):
                return group
        return None

    def _expect_more(self, group: Group) -> None:
        timing = self._timing
        if timing.time - group.rose < _MOST_GRACES * timing.grace:
            group.expects_more_until = timing.now + timing.grace

    def _is_alike(self, opened: Group, new: Group) -> bool:
        """The cheap checks, which spare most detections a survey of the tree."""
        return (
            opened.cover.version == new.cover.version
            and have_risen_together(opened, new, self._timing.together)
            and are_alike(opened, new, _VERY_ALIKE)
            and not (opened.reach and opened.reach.covers(new.cover))
        )

    def _flooded_range(self, group: Group) -> tuple[Prefix, float]:
        """The widest prefix around a group that is evenly loaded like it, and that one's rate."""
        if self._traffic is None:
            self._traffic = self._detector.traffic()
            ahead = max(self._surveyed_until, self._timing.now)
            self._surveyed_until = ahead + self._timing.grace
        traffic, unit = self._traffic, self._unit
        widest = group.cover, group.rate
        total = _rate_within(group.cover.ancestor(0), traffic, unit)
        for length in range(group.cover.length - 1, -1, -1):
            around = group.cover.ancestor(length)
            flooded = _FLOODED * group.density * size(around)
            if flooded > total:
                break
            low, high = sorted(_rate_within(half, traffic, unit) for half in around.halves())
            if high <= _EVEN_HALVES * low and low + high >= flooded:
                widest = around, low + high
        return widest


def _rate_within(prefix: Prefix, traffic: Sequence[Traffic], unit: str) -> float:
    """A lower bound: the sum of the outermost counted prefixes at or inside `prefix`."""
    rate = 0.0
    position = bisect_left(traffic, prefix, key=itemgetter(0))
    while position < len(traffic) and prefix.covers(found := traffic[position].prefix):
        rate += getattr(traffic[position], unit)
        beyond = (found.version, found.network + size(found), 0)
        position = bisect_left(traffic, beyond, position, key=itemgetter(0))
    return rate
