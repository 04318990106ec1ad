"""Running totals of events, of detection delays, and of packets that a class could not judge."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from hhhd.counting import SECOND, Interval
from hhhd.detect.events import Event, PrefixEvent
from hhhd.export.snapshot import DELAY_BOUNDS, Delays


class Totals:
    def __init__(self) -> None:
        self.events: Counter[tuple[str, str]] = Counter()
        self.delays: dict[str, Delays] = {}
        self.unjudged: Counter[str] = Counter()

    def follow(self, detectors: Collection[str]) -> None:
        """Keep totals for just these detectors."""
        self.events = Counter({key: n for key, n in self.events.items() if key[0] in detectors})
        self.delays = {name: self.delays.get(name, Delays()) for name in detectors}
        self.unjudged = Counter({name: n for name, n in self.unjudged.items() if name in detectors})

    def observe(self, interval: Interval, detectors: Sequence[str]) -> None:
        for name, counts in zip(detectors, interval.counts, strict=True):
            if counts.unjudged:
                self.unjudged[name] += counts.unjudged

    def count(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.detector not in self.delays:
                continue
            self.events[event.detector, event.event] += 1
            if isinstance(event, PrefixEvent) and event.event == "detected":
                seconds = max(event.time - event.hitter.first_seen, 0) / SECOND
                self.delays[event.detector] = _with_delay(self.delays[event.detector], seconds)


def _with_delay(delays: Delays, seconds: float) -> Delays:
    counts = list(delays.counts)
    counts[bisect_left(DELAY_BOUNDS, seconds)] += 1
    return Delays(tuple(counts), delays.seconds + seconds)
