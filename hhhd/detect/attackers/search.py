"""One search for the sources of one incident: first the walk finds them, then they are counted."""

from collections.abc import Mapping

from hhhd.counting import SECOND, Block, Counts, Coverage, Interval, Placement
from hhhd.detect.attackers.record import Attacker
from hhhd.detect.detector import Detector
from hhhd.detect.events import Window
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.prefix import Prefix, outermost

LEAST_SHARE = 0.03
"""Of the incident's packets. A source with less is not named, so at most 33 are."""
WIDEST = {4: 16, 6: 32}
"""Forged sources fill wider prefixes than these, and a rule on such a prefix would be useless."""
_MOST_COUNTERS = 8192

_FIRST_SAMPLES, _SETTLED_SAMPLES = 80, 40
"""The walk gets 80 intervals, which is enough to go down to an IPv6 host and prove it. It is done
when it has also found nothing new for 40."""
_NEAR_BITS = 4
"""A prefix this near to an earlier find is not new, but likely another piece of its network."""
_FULL_SAMPLE = 120
"""An interval with fewer sampled packets than this proves less, and so counts as a part of one."""
_LONGEST_SEARCH = 15 * SECOND
"""A flood that has paused, or that keeps changing its sources, then makes way for another."""
_WINDOW = SECOND // 2
_LEAST_OF_NEIGHBOUR = 1 / 3
"""A source is joined with the prefix beside it if that sends this much of what the source does."""


class SourceSearch:
    """It is given the counts by source of each interval, until `attackers` is set."""

    def __init__(self, counters: int, began: int) -> None:
        self.attackers: tuple[Attacker, ...] | None = None
        """They come heaviest first, and do not overlap."""
        self._walk = Detector(
            DetectorSettings(
                "attackers",
                "src",
                Threshold(LEAST_SHARE, "share"),
                min_prefix=WIDEST[4],
                min_prefix6=WIDEST[6],
                counters=min(counters, _MOST_COUNTERS),
            )
        )
        self._deadline = began + _LONGEST_SEARCH
        self._samples_left: float = _FIRST_SAMPLES
        self._neighbourhoods: list[Prefix] = []
        self._measurement: _Measurement | None = None

    @property
    def placement(self) -> Placement:
        return (self._measurement or self._walk).placement

    def observe(self, interval: Interval, counts: Counts) -> None:
        if self._measurement:
            self.attackers = self._measurement.observe(interval, counts)
            return
        self._samples_left -= min(counts.packets / interval.weight / _FULL_SAMPLE, 1)
        for event in self._walk.observe(interval, counts):
            is_found = event.event == "detected" and not event.hitter.provisional
            if is_found and not any(each.overlaps(event.prefix) for each in self._neighbourhoods):
                self._neighbourhoods.append(event.prefix.ancestor(event.prefix.length - _NEAR_BITS))
                self._samples_left = max(self._samples_left, _SETTLED_SAMPLES)
        if self._samples_left <= 0 or interval.end >= self._deadline:
            if sources := tuple(outermost(hitter.prefix for hitter in self._walk.hitters())):
                self._measurement = _Measurement(sources, self._walk.settings.counters)
            else:
                self.attackers = ()


class _Measurement:
    """Counts the sources, and the prefixes around them, over one window.

    The walk reports a large network in pieces, each just over the least share, and the last ones
    take long to prove. These counts show the whole network as soon as one piece of it is known.
    """

    def __init__(self, sources: tuple[Prefix, ...], counters: int) -> None:
        self._sources = sources[:counters]
        around = {
            source.ancestor(length)
            for source in sources
            for length in range(WIDEST[source.version], source.length)
        }
        longest_first = sorted(around, key=lambda prefix: (prefix.host_bits, prefix))
        prefixes = [*self._sources, *longest_first][:counters]
        blocks = tuple(Block(prefix, 0, slot) for slot, prefix in enumerate(prefixes))
        self.placement = Placement(blocks, len(blocks))
        self._counted: list[tuple[Interval, Counts]] = []

    def observe(self, interval: Interval, counts: Counts) -> tuple[Attacker, ...] | None:
        """Return the attackers once the window is full."""
        if counts.placement is not self.placement:
            return None
        if self._counted and self._counted[-1][0].end != interval.start:
            self._counted.clear()
        self._counted.append((interval, counts))
        start = self._counted[0][0].start
        if interval.end - start < _WINDOW:
            return None

        cells = sum((each.cells for _, each in self._counted[1:]), self._counted[0][1].cells)
        total = sum(each.packets for _, each in self._counted)
        estimated = any(
            each.estimated or each.coverage in (Coverage.LOSSY, Coverage.VOID)
            for each, _ in self._counted
        )
        times = start + interval.epoch, interval.end + interval.epoch
        prefixes = [block.prefix for block in self.placement.blocks]
        packets, sizes = (dict(zip(prefixes, row, strict=True)) for row in cells.tolist())
        networks = outermost(_widened(each, packets) for each in self._sources if packets[each])
        attackers = [
            Attacker(
                each, packets[each] / total, Window(*times, packets[each], sizes[each]), estimated
            )
            for each in networks
        ]
        return tuple(sorted(attackers, key=lambda attacker: -attacker.share))


def _widened(source: Prefix, packets: Mapping[Prefix, int]) -> Prefix:
    while True:
        parent = source.ancestor(source.length - 1)
        if packets.get(parent, 0) < (1 + _LEAST_OF_NEIGHBOUR) * packets[source]:
            return source
        source = parent
