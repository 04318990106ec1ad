"""One search for the sources of one incident: first the walk finds them, then they are counted."""

from hhhd.counting import BYTES, PACKETS, SECOND, Block, Counts, Coverage, Interval, Placement
from hhhd.detect.attackers.record import Attacker
from hhhd.detect.detector import Detector
from hhhd.detect.events import Window
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.prefix import Prefix, PrefixSet

LEAST_SHARE = 0.03
"""Of the incident's packets. A source with less is not named, so at most 33 are."""
WIDEST_IPV4, WIDEST_IPV6 = 16, 32
"""Forged sources fill wider prefixes than these, and a rule on such a prefix would be useless."""
_MOST_COUNTERS = 8192

_SETTLED_SAMPLES = 30
"""The walk is done when it has found nothing new for this many intervals with traffic."""
_FIRST_SAMPLES = 80
"""It gets this many for its first find, which is enough to go down to an IPv6 host."""
_LONGEST_SEARCH = 15 * SECOND
"""A flood that has paused, or that keeps changing its sources, then makes way for another."""
_WINDOW = SECOND // 2


class SourceSearch:
    """It is given the counts by source of each interval, until `attackers` is set."""

    def __init__(self, counters: int, began: int) -> None:
        self.attackers: tuple[Attacker, ...] | None = None
        """Heaviest first. They do not overlap, and neighbours are joined into one prefix."""
        self._walk = Detector(
            DetectorSettings(
                "attackers",
                "src",
                Threshold(LEAST_SHARE, "share"),
                min_prefix=WIDEST_IPV4,
                min_prefix6=WIDEST_IPV6,
                counters=min(counters, _MOST_COUNTERS),
            )
        )
        self._deadline = began + _LONGEST_SEARCH
        self._samples_left = _FIRST_SAMPLES
        self._measurement: _Measurement | None = None

    @property
    def placement(self) -> Placement:
        return (self._measurement or self._walk).placement

    def observe(self, interval: Interval, counts: Counts) -> None:
        if self._measurement:
            self.attackers = self._measurement.observe(interval, counts)
            return
        self._samples_left -= counts.packets > 0
        if any(event.event == "detected" for event in self._walk.observe(interval, counts)):
            self._samples_left = _SETTLED_SAMPLES
        if self._samples_left <= 0 or interval.end >= self._deadline:
            if sources := tuple(PrefixSet(hitter.prefix for hitter in self._walk.hitters())):
                self._measurement = _Measurement(sources)
            else:
                self.attackers = ()


class _Measurement:
    """Gives each source one counter, so that all of them are counted over the same window."""

    def __init__(self, sources: tuple[Prefix, ...]) -> None:
        blocks = tuple(Block(prefix, 0, slot) for slot, prefix in enumerate(sources))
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
        attackers = [
            Attacker(block.prefix, packets / total, Window(*times, packets, size), estimated)
            for block, packets, size in zip(
                self.placement.blocks, cells[PACKETS].tolist(), cells[BYTES].tolist(), strict=True
            )
            if packets
        ]
        return tuple(sorted(attackers, key=lambda attacker: -attacker.share))
