"""One detector's baseline: when it reads its counters, and when it rewrites its thresholds."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from hhhd.counting import BYTES, PACKETS, SECOND
from hhhd.detect.alerts.meter import LEAST_WINDOW_PACKETS, Meter, Reading
from hhhd.detect.baseline.bursts import Bursts
from hhhd.detect.baseline.history import RateHistory
from hhhd.detect.baseline.rates import PrefixRates
from hhhd.detect.baseline.thresholds import LearnedThresholds
from hhhd.detect.events import Hitter
from hhhd.detect.rules import Rules
from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.search.tuning import Tuning
from hhhd.detect.settings import BaselineSettings, DetectorSettings
from hhhd.prefix import ROOTS, Prefix

_WARM_UP_WINDOWS = 12
"""The search needs this many windows to find the busy prefixes. During this warm-up, the total of
all traffic serves as every prefix's normal."""
_REVISIONS = 24
"""Thresholds are rewritten this many times within `accept`, or within the baseline's age while
that is shorter."""
_HEADER = struct.Struct("<qq")


class PrefixNormal(NamedTuple):
    """Rates are in the unit of the detector's threshold."""

    prefix: Prefix
    normal: float
    """The prefix usually stays under this rate."""
    threshold: float
    learned: bool
    """Whether the threshold follows from the normal. If not, it is the floor."""


def _rounded(rate: float) -> float:
    return float(f"{rate:.4g}")


class Baseline:
    def __init__(
        self, detector: DetectorSettings, rules: Rules, meter: Meter, tuning: Tuning
    ) -> None:
        self.settings = settings = detector.baseline or BaselineSettings()
        self._floor = min(detector.threshold.value, *map(rules.lowest, ROOTS))
        self._thresholds = LearnedThresholds(settings, rules, self._floor / settings.factor)
        self.counters = counters = Counters(detector, self._thresholds, tuning)
        """The detector searches with these counters, which follow the learned thresholds."""
        self.bursts = Bursts(meter, settings.factor)
        self.age = 0
        """How long the baseline has watched traffic, over all runs."""
        self.revision = 0
        """This number grows whenever the thresholds may have changed."""
        self._meter = meter
        self._counts_all = detector.match is None
        self._history = RateHistory(settings, self._floor / settings.factor)
        self._rates = PrefixRates(counters, rules, settings.factor, settings.prefixes)
        self._shortest_window = min(SECOND, settings.learn // (2 * _WARM_UP_WINDOWS))
        self._windows = 0
        self._warm_up_totals: list[float] = []
        self._revised_at = 0
        self._opened = meter.read_all()

    @property
    def learning_left(self) -> int:
        """At a low threshold, the warm-up alone may take longer than `learn`."""
        needed = self.settings.learn
        if self._windows < _WARM_UP_WINDOWS:
            warm_up = (
                self.age * _WARM_UP_WINDOWS // self._windows if self._windows else self.age + 1
            )
            needed = max(needed, warm_up)
        return max(needed - self.age, 0)

    def usual(self, prefix: Prefix) -> PrefixNormal:
        thresholds = self._thresholds
        floor, own = thresholds.rules.own(prefix), thresholds.own(prefix)
        normal = max(thresholds.normal(prefix) if self._windows else 0, thresholds.lowest(prefix))
        is_learned = own > floor
        return PrefixNormal(
            prefix, _rounded(normal), _rounded(own) if is_learned else own, is_learned
        )

    def normals(self) -> list[PrefixNormal]:
        """The prefixes that have a past of their own, in address order."""
        return [self.usual(prefix) for prefix in self._thresholds.prefixes]

    def placed(self, blocks: list[Lease]) -> None:
        self._rates.placed(blocks, self._meter.exposure)

    def advance(self) -> bool:
        """Learn from the open window, if it is long enough. Gives whether thresholds changed."""
        meter, now = self._meter, self._meter.read_all()
        window = now.since(self._opened)
        enough = LEAST_WINDOW_PACKETS * meter.packet_weight / self._floor
        if window.time < self._shortest_window or window.exposure < enough:
            return False
        self._opened, measure = now, BYTES if meter.by_bytes else PACKETS
        # A window may reach across a gap, so its length is the time that was watched, if any was.
        elapsed = max(window.watched, self._shortest_window)
        history = None if self._is_outage(window) else self._history
        rates = self._rates.read(history, measure, now.exposure, window.exposure / 4)
        if history:
            history.add(rates, elapsed)
        self.bursts.revise()
        was_learning = bool(self.learning_left)
        self.age += elapsed
        self._windows += max(int(min(window.exposure / enough, elapsed / self._shortest_window)), 1)
        if self._thresholds.least_normal:
            total = window.bytes if meter.by_bytes else window.packets
            self._warm_up_totals.append(total / window.exposure)
        is_due = self.age - self._revised_at >= min(self.age, self.settings.accept) // _REVISIONS
        if is_due := is_due or (was_learning and not self.learning_left):
            self._revise(was_learning)
        return is_due

    def _is_outage(self, window: Reading) -> bool:
        """Lost packets and total silence must not be learned as a quiet hour."""
        if 2 * window.watched < window.time:
            # During the warm-up, a lower bound is a better start than nothing.
            return self._windows >= _WARM_UP_WINDOWS
        # One class of traffic may well fall silent while the source is healthy.
        return not window.packets and self._counts_all and self._history.has_traffic

    def _revise(self, learning: bool) -> None:
        # The latest windows are left out, or a flood would raise the threshold before its proof.
        highest = max(self._warm_up_totals[:-2] or self._warm_up_totals[:1], default=0)
        is_warming_up = self._windows < _WARM_UP_WINDOWS
        rows = len(self._history.rows)
        adopt_under = self.settings.factor * highest if learning else None
        normals = self._history.revise(self.counters.pins, adopt_under)
        if len(self._history.rows) < rows:
            self._rates.rows_changed(self._history)
        if not is_warming_up:
            self._warm_up_totals = []
        least = max(highest, self._floor / self.settings.factor / 2)
        self._thresholds.update(normals, least if is_warming_up else 0)
        self.counters.refresh_thresholds()
        self._revised_at = self.age
        self.revision += 1

    def accept(self, prefix: Prefix, alerts: Iterable[Hitter]) -> None:
        """Make normal what a prefix, and each prefix inside it, carries now.

        An alert's own counter gives a fresher rate than the blocks do, so the higher one is taken.
        """
        history = self._history
        rows = {each: row for each, row in history.rows.items() if prefix.covers(each)}
        rates = {each: self._rates.latest.item(row) for each, row in rows.items()}
        residuals = {
            alert.prefix: alert.load * alert.threshold.value
            for alert in alerts
            if prefix.covers(alert.prefix)
        }
        for outer in residuals:
            whole = sum(rate for inner, rate in residuals.items() if outer.covers(inner))
            rates[outer] = max(rates.get(outer, 0), whole)
        for each, rate in rates.items():
            if rate > self._thresholds.normal(each):
                history.accept(each, rate)
        self._after_command()

    def forget(self, prefix: Prefix) -> int:
        """Drop the past of a prefix and of all inside it. Gives how many prefixes had one."""
        inside = [each for each in self._history.rows if prefix.covers(each)]
        self._history.forget(inside)
        self._after_command()
        return len(inside)

    def _after_command(self) -> None:
        self._rates.rows_changed(self._history)
        if self._windows:
            self._revise(learning=False)

    def dump(self) -> bytes:
        return _HEADER.pack(self.age, self._windows) + self._history.dump()

    def load(self, stored: bytes) -> None:
        """Go on from a dump of a detector with the same side, class and unit. Raises ValueError."""
        age, windows = _HEADER.unpack(stored[: _HEADER.size].ljust(_HEADER.size))
        if windows >= _WARM_UP_WINDOWS:
            self._history.load(stored[_HEADER.size :])
            self.age, self._windows = age, windows
            self._rates.rows_changed(self._history)
            self._revise(learning=False)
