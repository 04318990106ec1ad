"""Every prefix that a replay has detected, added up from its events."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import accumulate
from operator import itemgetter, sub

from hhhd.cli.findings import Activity, PrefixTotals
from hhhd.cli.summary import Answer
from hhhd.counting import Interval
from hhhd.detect.detector import Detector
from hhhd.detect.events import Event, Hitter, PrefixEvent
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.prefix import Prefix

_MAX_MARKS = 4096


class _RunningTotals:
    """How many packets each detector had counted by a given time, more coarsely further back."""

    def __init__(self, detectors: list[str]) -> None:
        self.start = self.end = 0
        self.unjudged: Counter[str] = Counter()
        self._detectors = detectors
        self._packets = [0] * len(detectors)
        self._marks: list[tuple[int, ...]] = []
        """Unix time, then the packets of each detector."""
        self._lengths: Counter[int] = Counter()
        self._measured = 0
        """The intervals before this mark are in `_lengths`."""

    def add(self, interval: Interval) -> None:
        """A replay calls this hundreds of thousands of times."""
        marks, packets = self._marks, self._packets
        if not marks:
            self.start = interval.start
            marks.append((interval.start + interval.epoch, *packets))
        for index, counts in enumerate(interval.counts):
            packets[index] += counts.packets
            if counts.unjudged:
                self.unjudged[self._detectors[index]] += counts.unjudged
        self.end = end = interval.end
        marks.append((end + interval.epoch, *packets))
        if len(marks) > _MAX_MARKS:
            self._measure()
            del marks[1 : _MAX_MARKS // 2 : 2]
            self._measured = len(marks) - 1

    def _measure(self) -> None:
        times = list(map(itemgetter(0), self._marks[self._measured :]))
        self._lengths.update(map(sub, times[1:], times))
        self._measured = len(self._marks) - 1

    def typical_interval(self) -> int:
        """The median length."""
        self._measure()
        lengths = sorted(self._lengths)
        ranks = list(accumulate(self._lengths[length] for length in lengths))
        return lengths[bisect_left(ranks, ranks[-1] / 2)] if lengths else 0

    def in_all(self, detector: str) -> int:
        return self._packets[self._detectors.index(detector)]

    def at(self, detector: str, time: int) -> int:
        column = 1 + self._detectors.index(detector)
        after = min(max(bisect_left(self._marks, (time,)), 1), len(self._marks) - 1)
        (start, low), (end, high) = ((m[0], m[column]) for m in self._marks[after - 1 : after + 1])
        return low + (high - low) * (min(max(time, start), end) - start) // max(end - start, 1)


class Detections:
    def __init__(self, detectors: Sequence[Detector]) -> None:
        self._detectors = detectors
        self._answers = {d.settings.name: Answer(d.settings) for d in detectors}
        self._totals = _RunningTotals(list(self._answers))
        self._cleared_at: dict[tuple[str, Prefix], int] = {}
        self.observe = self._totals.add

    @property
    def span(self) -> int:
        return self._totals.end - self._totals.start

    def record(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, PrefixEvent):
                self._record(event)
            elif isinstance(event, IncidentEvent):
                self._answers[event.detector].large_incidents.record(event)

    def close(self) -> list[Answer]:
        for detector in self._detectors:
            answer = self._answers[detector.settings.name]
            answer.packets = self._totals.in_all(detector.settings.name)
            answer.unjudged = self._totals.unjudged[detector.settings.name]
            answer.resolution = self._totals.typical_interval()
            for hitter in detector.hitters():
                self._add(hitter, answer.packets)
        return list(self._answers.values())

    def _record(self, event: PrefixEvent) -> None:
        hitter, key = event.hitter, (event.detector, event.prefix)
        packets_by = partial(self._totals.at, event.detector)
        finding = self._answers[event.detector].findings.setdefault(event.prefix, PrefixTotals())
        activity = finding.activity = finding.activity or Activity(hitter.first_seen)
        if event.event == "detected":
            activity.detections += 1
            activity.active, activity.normal = True, hitter.normal
            if hitter.first_seen < self._cleared_at.pop(key, 0):
                # Its proof reaches back into its last alert, and no packet may count twice.
                self._add(hitter, packets_by(event.time), sign=-1)
            else:
                finding.out_of -= packets_by(hitter.first_seen)
        elif event.event == "cleared":
            activity.active = False
            self._cleared_at[key] = event.time
            self._add(hitter, packets_by(event.time))
        elif event.profile:
            activity.label = event.profile.get("label", activity.label)

    def _add(self, hitter: Hitter, all_packets: int, sign: int = 1) -> None:
        finding = self._answers[hitter.detector].findings[hitter.prefix]
        finding.packets += sign * hitter.packets
        finding.bytes += sign * hitter.bytes
        finding.residual_packets += sign * hitter.residual_packets
        finding.out_of += sign * all_packets
        if activity := finding.activity:
            activity.heavy_for += sign * max(hitter.last_seen - hitter.first_seen, 0)
            activity.last_seen = max(activity.last_seen, hitter.last_seen)
            activity.peak_pps = max(activity.peak_pps, hitter.peak_pps)
            activity.peak_bps = max(activity.peak_bps, hitter.peak_bps)
