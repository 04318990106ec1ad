"""Counts in, events out: the one detector that replay and the daemon both drive."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hhhd.counting import SECOND, Counts, Coverage, Interval, Placement
from hhhd.detect.alerts.life import State
from hhhd.detect.alerts.meter import Meter, Reading
from hhhd.detect.alerts.roster import Roster
from hhhd.detect.alerts.target import TELLING_WINDOW, measure
from hhhd.detect.events import ClearReason, Hitter, PrefixEvent, Window
from hhhd.detect.rules import Rules
from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.search.evidence import Proof
from hhhd.detect.search.pool import Pool
from hhhd.detect.search.survey import Survey
from hhhd.detect.search.tuning import TUNING, Tuning
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.detect.status import DetectorStatus, Traffic
from hhhd.prefix import Prefix

if TYPE_CHECKING:
    from hhhd.detect.baseline.baseline import Baseline

_WINDOW_SAMPLES = 20
_LONGEST_WINDOW = SECOND
"""Targets are measured after so many samples, or this long if that is enough to give a rate."""
_SETTLED_SAMPLES = 4
"""From then on, an interval that would double a window gets one of its own."""


class Detector:
    """Finds the heavy prefixes of one scope. It sees only what its counters counted."""

    def __init__(self, settings: DetectorSettings, tuning: Tuning = TUNING) -> None:
        self.settings = settings
        self._rules = Rules(settings)
        self._meter = Meter(settings.threshold.unit)
        self.baseline: Baseline | None = None
        if settings.baseline:
            from hhhd.detect.baseline import baseline

            self.baseline = baseline.Baseline(settings, self._rules, self._meter, tuning)
        self.counters = (
            self.baseline.counters if self.baseline else Counters(settings, self._rules, tuning)
        )
        self._evidence = self.counters.evidence
        self._pool = Pool(self.counters, settings.epsilon, self._declare)
        self._survey = Survey(self.counters)
        bursts = self.baseline.bursts if self.baseline else None
        self._roster = Roster(settings, self._meter, self.counters, bursts)
        self._dismissed: list[tuple[Hitter, ClearReason]] = []
        self._window = Window(0, 0, 0, 0)
        """All the traffic in scope over the last window."""
        self._next_window()

    @property
    def placement(self) -> Placement:
        """Where the counters should be from now on."""
        return self.counters.placement

    def observe(self, interval: Interval, counts: Counts) -> list[PrefixEvent]:
        """Take one interval's counts, from this or an earlier placement."""
        meter, roster, coverage = self._meter, self._roster, interval.coverage
        if interval.start != meter.time:
            self._skip_to(interval.start)
        meter.epoch = interval.epoch
        new_blocks: list[Lease] | None = []
        if counts.placement is not self.counters.counted:
            new_blocks = self.counters.begin(counts.placement)
            if new_blocks:
                self._survey.placed(new_blocks, interval.start)
                if self.baseline:
                    self.baseline.placed(new_blocks)
        if new_blocks is None or coverage is Coverage.VOID:
            self._skip_to(interval.end)
        elif interval.end > interval.start:
            self._take_sample(interval, counts, new_blocks)

        if not roster.events and not self._dismissed:
            return []
        time = interval.start + interval.epoch
        events = [PrefixEvent("cleared", time, *dismissed) for dismissed in self._dismissed]
        events += sorted(roster.events, key=lambda event: event.time)
        self._dismissed, roster.events = [], []
        return events

    def _is_long(self, start: int, end: int) -> bool:
        return end - start > start - self._opened.start

    def _take_sample(self, interval: Interval, counts: Counts, new_blocks: list[Lease]) -> None:
        meter, start, end = self._meter, interval.start, interval.end
        is_lull = interval.coverage is Coverage.LULL
        # A long, quiet interval would dilute the end of a flood before it.
        is_long = is_lull or (self._samples >= _SETTLED_SAMPLES and self._is_long(start, end))
        if is_long:
            self._close_windows(everyone=True)
        # A share of nothing is no sample.
        if exposure := meter.add(interval, counts):
            signals = self._evidence.update(
                counts.cells, start, end, exposure, meter.grain, is_lull
            )
            if signals:
                self._pool.start(*signals, end)
            if new_blocks:
                self._pool.resume(new_blocks)
        self._samples += 1
        if is_long:
            self._close_windows(quiet=True)
        elif self._samples >= _WINDOW_SAMPLES or (
            end - self._opened.start >= _LONGEST_WINDOW
            and (not exposure or self._evidence.clock() >= self._telling_at)
        ):
            self._close_windows()

    def _close_windows(self, *, everyone: bool = False, quiet: bool = False) -> None:
        length = self._meter.time - self._opened.start
        usual = min(self._window.end - self._window.start, _LONGEST_WINDOW) if everyone else length
        self._roster.close_windows(max(usual // 2, 1), everyone=everyone, quiet=quiet)
        if length > 0 and self._samples:
            meter, opened = self._meter, self._opened
            packets, size = meter.packets - opened.packets, meter.bytes - opened.bytes
            self._window = Window(opened.start, meter.time, packets, size)
            self._survey.mark(meter.time)
        self._next_window()
        if self.baseline and self.baseline.advance():
            self._review_thresholds(self.baseline)

    def _review_thresholds(self, baseline: "Baseline") -> None:
        """An alert keeps its threshold until its traffic has lasted long enough to be accepted."""
        accepted_from = self._meter.time + self._meter.epoch - baseline.settings.accept
        for prefix, target in self._roster.targets.items():
            hitter, fields = target.identity, self._thresholds(prefix)
            if (
                hitter.first_seen <= accepted_from
                or fields["threshold"].value < hitter.threshold.value
            ):
                target.identity = replace(hitter, **fields)
            elif hitter.learning and not baseline.learning_left:
                target.identity = replace(hitter, learning=False)

    def _next_window(self) -> None:
        meter = self._meter
        self._opened = Window(meter.time, meter.time, meter.packets, meter.bytes)
        self._samples = 0
        self._telling_at = (
            self._evidence.clock() + TELLING_WINDOW / self.counters.tuning.sparse_step
        )

    def _skip_to(self, time: int) -> None:
        """End the windows and the evidence here, and begin them again at `time`."""
        self._close_windows(everyone=True)
        self._roster.skip_to(time)
        self._evidence.forget_all()
        self._next_window()

    def _declare(self, prefix: Prefix, proof: Proof) -> bool:
        meter = self._meter
        stretch = Reading(proof.end - proof.start, 0, proof.exposure, *proof[2:6])
        hitter = Hitter(
            "",
            self.settings.name,
            prefix,
            **self._thresholds(prefix),
            window=self._window,
            first_seen=proof.start + meter.epoch,
            last_seen=proof.last_heavy + meter.epoch,
            packets=proof.packets,
            bytes=proof.bytes,
            residual_packets=proof.residual_packets,
            estimated=proof.start < meter.exact_since,
            match=None if self.settings.match is None else str(self.settings.match),
        )
        measure(hitter, stretch, proof.end + meter.epoch, meter)
        return hitter.load > 1 and self._roster.declare(hitter)

    def _thresholds(self, prefix: Prefix) -> dict[str, Any]:
        """The fields of a `Hitter` that say what it is held against."""
        unit = self.settings.threshold.unit
        if self.baseline is None:
            threshold = Threshold(self._rules.own(prefix), unit)
            return {"threshold": threshold, "normal": None, "learning": False}
        usual = self.baseline.usual(prefix)
        return {
            "threshold": Threshold(usual.threshold, unit),
            "normal": Threshold(usual.normal, unit),
            "at_floor": not usual.learned,
            "learning": self.baseline.learning_left > 0,
        }

    def restore(self, hitters: Iterable[Hitter]) -> None:
        """Take over prefixes that were reported earlier. Call it before the first interval.

        Each is confirmed by an `updated` event under its old id, or cleared.
        """
        places = min(self.counters.most_pins, self.settings.max_active)
        for hitter in sorted(hitters, key=lambda hitter: -hitter.residual_pps):
            floor = self._rules.own(hitter.prefix)
            if floor == math.inf:
                self._dismissed.append((hitter, "reconfigured"))
            elif not places:
                self._dismissed.append((hitter, "displaced"))
            else:
                places -= 1
                self._roster.restore(replace(hitter, **self._restored_thresholds(hitter, floor)))

    def _restored_thresholds(self, hitter: Hitter, floor: float) -> dict[str, Any]:
        """A flood must not become normal by a restart, so a learned threshold is kept."""
        threshold = Threshold(floor, self.settings.threshold.unit)
        if self.baseline is None or hitter.threshold.unit != threshold.unit or not hitter.normal:
            return {"threshold": threshold, "normal": None, "learning": bool(self.baseline)}
        return (
            {}
            if hitter.threshold.value > floor and not hitter.at_floor
            else {"threshold": threshold}
        )

    def clear_all(self, time: int, reason: ClearReason) -> list[PrefixEvent]:
        """End every alert, at `time` in Unix time."""
        hitters = [hitter for hitter, _ in self._dismissed] + self._roster.clear_all()
        self._dismissed = []
        return [PrefixEvent("cleared", time, hitter, reason) for hitter in hitters]

    def hitters(self, among: Iterable[Prefix] | None = None) -> list[Hitter]:
        """The prefixes that are detected now, in address order."""
        return self._roster.hitters(among)

    def traffic(self) -> list[Traffic]:
        """The busier prefixes that have counters now, in address order."""
        rates = {
            each.prefix: each for each in self._survey.traffic(self._meter.time, self._rates[0])
        }
        for hitter in self.hitters():
            rates.setdefault(hitter.prefix, Traffic(hitter.prefix, hitter.pps, hitter.bps))
        return sorted(rates.values())

    @property
    def _rates(self) -> tuple[float, float]:
        start, end, packets, size = self._window
        per_second = SECOND / max(end - start, 1)
        return packets * per_second, 8 * size * per_second

    def status(self) -> DetectorStatus:
        pps, bps = self._rates
        return DetectorStatus(
            settings=self.settings,
            hitters=tuple(self.hitters()),
            walks=tuple(self._pool.status()),
            pps=pps,
            bps=bps,
            counters_in_use=self.counters.in_use,
            moves=self._pool.moves,
            shortages=self._pool.shortages,
            withheld=sum(1 for _ in self._roster.in_state(State.WITHHELD)),
            learning_left=self.baseline.learning_left if self.baseline else None,
        )
