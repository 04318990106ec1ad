"""Counts in, events out: the one detector that replay and the daemon both drive."""

import math
from collections.abc import Iterable
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from hhhd.counting import LULL, SECOND, VOID, Counts, Interval, Placement
from hhhd.detect.alerts.life import AlertState
from hhhd.detect.alerts.meter import LEAST_WINDOW_PACKETS, Meter, Reading
from hhhd.detect.alerts.table import AlertTable
from hhhd.detect.alerts.target import fill_in_window, is_plainly_heavy
from hhhd.detect.events import ClearReason, Hitter, PrefixEvent, Window
from hhhd.detect.rules import Rules
from hhhd.detect.search.counters import Counters
from hhhd.detect.search.interface import Proof, Search
from hhhd.detect.search.lookahead import LookaheadSearch
from hhhd.detect.search.survey import Survey
from hhhd.detect.search.tuning import TUNING, Tuning
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.detect.status import DetectorStatus, Traffic, WalkStatus
from hhhd.prefix import Prefix

if TYPE_CHECKING:
    from hhhd.detect.baseline.baseline import Baseline

_WINDOW_SAMPLES = 20
"""Targets are measured after this many intervals."""
_LONGEST_WINDOW = SECOND
"""They are measured after this long, too, if that is enough to give a rate."""
_SETTLED_SAMPLES = 4
"""After this many intervals, one that would double the window gets a window of its own."""
_ACCOUNTED_FOR = 1 / 2
"""A target accounts for a carpet inside it if it has long carried this share of its rate."""


class Detector:
    """Finds the heavy prefixes of one scope. It sees only what its counters counted."""

    def __init__(
        self, settings: DetectorSettings, tuning: Tuning = TUNING, *, is_drawn: bool = True
    ) -> None:
        """Unless its tree `is_drawn`, `traffic` gives averages since each block was placed."""
        self.settings = settings
        self._rules = rules = Rules(settings)
        self._meter = meter = Meter(settings.threshold.unit)
        self.baseline: Baseline | None = None
        if settings.baseline:
            from hhhd.detect.baseline import baseline

            self.baseline = baseline.Baseline(settings, rules, meter, tuning)
        counters = self.baseline.counters if self.baseline else Counters(settings, rules, tuning)
        self.counters = counters
        self._search = self._new_search()
        self._survey, self._is_drawn = Survey(counters), is_drawn
        bursts = self.baseline.bursts if self.baseline else None
        self._alerts = AlertTable(settings, meter, counters, bursts)
        self._carpets = AlertTable(settings, meter, counters, provisional=True)
        self._dismissed: list[tuple[Hitter, ClearReason]] = []
        """These alerts of an earlier run are not taken over, and are owed a `cleared`."""
        self._window = Window(0, 0, 0, 0)
        """All the traffic in scope over the last window."""
        self._next_window()

    def _new_search(self) -> Search:
        parts = self.settings, self._rules, self.counters, self._declare
        if self.settings.search == "paper":
            from hhhd.detect.search.paper import PaperSearch

            return PaperSearch(*parts)
        return LookaheadSearch(*parts, self._name_carpet)

    @property
    def placement(self) -> Placement:
        """Where the counters should be from now on."""
        return self.counters.placement

    def observe(self, interval: Interval, counts: Counts) -> list[PrefixEvent]:
        """Take one interval's counts, from this or an earlier placement.

        The events of a `provisional` hitter are meant for incidents alone.
        """
        meter, alerts, carpets = self._meter, self._alerts, self._carpets
        if interval.start != meter.time:
            self._skip_to(interval.start)
        meter.epoch = interval.epoch
        is_ours = counts.placement is self.counters.counted or self._begin(counts.placement)
        if not is_ours or interval.coverage is VOID:
            self._skip_to(interval.end)
        elif interval.end > interval.start:
            self._take_sample(interval, counts)

        if not (alerts.events or carpets.events or self._dismissed):
            return []
        time = interval.start + interval.epoch
        events = [PrefixEvent("cleared", time, *dismissed) for dismissed in self._dismissed]
        events += sorted(carpets.events + alerts.events, key=attrgetter("time"))
        self._dismissed, alerts.events, carpets.events = [], [], []
        return events

    def _begin(self, placement: Placement) -> bool:
        """Start what is new in a placement. Gives False if it was never this detector's."""
        if (started := self.counters.begin(placement)) is None:
            return False
        for lease in started:
            if lease.is_target:
                self._alerts.note_counting(lease)
        if blocks := [lease for lease in started if lease.block.bits]:
            self._survey.placed(blocks, self._meter.time)
            if self.baseline:
                self.baseline.placed(blocks)
        return True

    def _take_sample(self, interval: Interval, counts: Counts) -> None:
        meter, start, end = self._meter, interval.start, interval.end
        is_lull = interval.coverage is LULL
        # A long, quiet interval would dilute the end of a flood before it.
        is_long = is_lull or (
            self._samples >= _SETTLED_SAMPLES and end - start > start - self._opened.start
        )
        if is_long:
            self._close_windows(everyone=True)
        # A share of no packets is no sample.
        if exposure := meter.add(interval, counts):
            self._search.observe((counts.cells, start, end, exposure, meter.packet_weight, is_lull))
        self._samples += 1
        if is_long:
            self._close_windows(after_long_interval=True)
        elif self._samples >= _WINDOW_SAMPLES or (
            end - self._opened.start >= _LONGEST_WINDOW
            and (not exposure or self.counters.evidence.clock() >= self._has_rate_at)
        ):
            self._close_windows()

    def _close_windows(self, *, everyone: bool = False, after_long_interval: bool = False) -> None:
        meter, opened = self._meter, self._opened
        length = meter.time - opened.start
        usual = min(self._window.end - self._window.start, _LONGEST_WINDOW) if everyone else length
        for table in self._alerts, self._carpets:
            if table.targets:
                table.close_windows(
                    max(usual // 2, 1), everyone=everyone, after_long_interval=after_long_interval
                )
        if length > 0 and self._samples:
            packets, size = meter.packets - opened.packets, meter.bytes - opened.bytes
            self._window = Window(opened.start, meter.time, packets, size)
            if self._is_drawn:
                self._survey.mark(meter.time)
        self._next_window()
        if self.baseline and self.baseline.advance():
            self._review_thresholds(self.baseline)

    def _review_thresholds(self, baseline: "Baseline") -> None:
        """An alert keeps its threshold until its traffic has lasted long enough to be accepted."""
        accepted_from = self._meter.time + self._meter.epoch - baseline.settings.accept
        for prefix, target in (*self._alerts.targets.items(), *self._carpets.targets.items()):
            hitter, fields = target.declared, self._thresholds(prefix)
            is_lower = fields["threshold"].value < hitter.threshold.value
            if hitter.first_seen <= accepted_from or is_lower:
                target.declared = replace(hitter, **fields)
            elif hitter.learning and not baseline.learning_left:
                target.declared = replace(hitter, learning=False)

    def _next_window(self) -> None:
        meter, counters = self._meter, self.counters
        self._opened = Window(meter.time, meter.time, meter.packets, meter.bytes)
        self._samples = 0
        steps = LEAST_WINDOW_PACKETS / counters.tuning.step_packets
        self._has_rate_at = counters.evidence.clock() + steps

    def _skip_to(self, time: int) -> None:
        """End the windows and the evidence here, and begin them again at `time`."""
        self._close_windows(everyone=True)
        self._meter.time = time
        self._alerts.skip_to(time)
        self._carpets.skip_to(time)
        self._search.forget()
        self._next_window()

    def _declare(self, prefix: Prefix, proof: Proof) -> bool:
        hitter = self._hitter(prefix, proof)
        own = hitter.threshold.value
        is_exempt = self._rules.is_exempt(prefix) and proof.threshold < own
        if is_exempt and not is_plainly_heavy(_stretch(proof), own, self._meter):
            is_taken = self._alerts.declare(hitter, exempt_above=proof.threshold)
        else:
            is_taken = hitter.load > 1 and self._alerts.declare(hitter)
        if is_taken:
            self._carpets.note_inner_target(hitter)
        return is_taken

    def _name_carpet(self, prefix: Prefix, proof: Proof) -> bool:
        """A flood has been named already if a carpet overlaps it, or a target accounts for it."""
        hitter, outer = self._hitter(prefix, proof), self._alerts.around(prefix)
        if outer and outer.smoothed_rate > _ACCOUNTED_FOR * hitter.load * hitter.threshold.value:
            return False
        if any(map(prefix.overlaps, self._carpets.targets)):
            return False
        return self._carpets.declare(replace(hitter, provisional=True))

    def _hitter(self, prefix: Prefix, proof: Proof) -> Hitter:
        meter = self._meter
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
        fill_in_window(hitter, _stretch(proof), proof.end + meter.epoch, meter)
        return hitter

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
        places = min(self._alerts.capacity, self.settings.max_active)
        for hitter in sorted(hitters, key=lambda hitter: -hitter.residual_pps):
            floor = self._rules.own(hitter.prefix)
            if floor == math.inf:
                self._dismissed.append((hitter, "reconfigured"))
            elif not places:
                self._dismissed.append((hitter, "displaced"))
            else:
                places -= 1
                self._alerts.restore(replace(hitter, **self._restored_thresholds(hitter, floor)))

    def _restored_thresholds(self, hitter: Hitter, floor: float) -> dict[str, Any]:
        """A flood must not become normal by a restart, so a learned threshold is kept."""
        threshold = Threshold(floor, self.settings.threshold.unit)
        if self.baseline is None or hitter.threshold.unit != threshold.unit or not hitter.normal:
            return {"threshold": threshold, "normal": None, "learning": bool(self.baseline)}
        was_learned = hitter.threshold.value > floor and not hitter.at_floor
        return {} if was_learned else {"threshold": threshold}

    def accept(self, prefix: Prefix) -> None:
        """Make what a prefix carries now normal. The next interval gives the `cleared` events."""
        if baseline := self.baseline:
            baseline.accept(prefix, self.hitters())
            for table in self._alerts, self._carpets:
                table.accept(prefix, lambda inner: baseline.usual(inner).threshold)

    def clear_all(self, time: int, reason: ClearReason) -> list[PrefixEvent]:
        """End every alert, at `time` in Unix time."""
        hitters = [hitter for hitter, _ in self._dismissed] + self._alerts.clear_all()
        self._carpets.clear_all()
        self._dismissed = []
        return [PrefixEvent("cleared", time, hitter, reason) for hitter in hitters]

    def hitters(self) -> list[Hitter]:
        """The prefixes that are detected now, in address order."""
        return self._alerts.hitters()

    def members(self, among: set[Prefix]) -> list[Hitter]:
        """Those of these prefixes that can be members of an incident: alerts, and carpets."""
        return self._alerts.hitters(among) + self._carpets.hitters(among)

    def traffic(self) -> list[Traffic]:
        """The busier prefixes that have counters now, in address order."""
        counted = self._survey.traffic(self._meter.time, self._total_rates[0])
        rates = {each.prefix: each for each in counted}
        for hitter in self.hitters():
            rates.setdefault(hitter.prefix, Traffic(hitter.prefix, hitter.pps, hitter.bps))
        return sorted(rates.values())

    @property
    def _total_rates(self) -> tuple[float, float]:
        start, end, packets, size = self._window
        per_second = SECOND / max(end - start, 1)
        return packets * per_second, 8 * size * per_second

    def status(self) -> DetectorStatus:
        pps, bps = self._total_rates
        pins = self.counters.pins.items()
        on_targets = (WalkStatus(pin.number, prefix, "guarding") for prefix, pin in pins)
        return DetectorStatus(
            settings=self.settings,
            hitters=tuple(self.hitters()),
            walks=(*self._search.status(), *on_targets),
            pps=pps,
            bps=bps,
            counters_in_use=self.counters.in_use,
            moves=self._search.moves,
            shortages=self._search.shortages,
            withheld=sum(1 for _ in self._alerts.in_state(AlertState.WITHHELD)),
            learning_left=self.baseline.learning_left if self.baseline else None,
        )


def _stretch(proof: Proof) -> Reading:
    counts = proof.packets, proof.bytes, proof.residual_packets, proof.residual_bytes
    return Reading(proof.end - proof.start, 0, proof.exposure, *counts)
