"""One detector's baseline: when it reads its counters, and when it rewrites its thresholds."""

import struct
from typing import NamedTuple

from hhhd.counting import BYTES, PACKETS, SECOND
from hhhd.detect.alerts.meter import Meter, Reading
from hhhd.detect.alerts.target import TELLING_WINDOW
from hhhd.detect.baseline.bursts import Bursts
from hhhd.detect.baseline.history import History
from hhhd.detect.baseline.rates import Rates
from hhhd.detect.baseline.thresholds import LearnedThresholds
from hhhd.detect.rules import Rules
from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.search.tuning import Tuning
from hhhd.detect.settings import BaselineSettings, DetectorSettings
from hhhd.prefix import ROOTS, Prefix

_FIRST_LOOK = 12
"""Windows in which the walks find the busy prefixes. Until then, each has all traffic's normal."""
_REVISIONS = 24
"""Thresholds are rewritten this often in `accept`, or in all the time so far if that is less."""
_HEADER = struct.Struct("<qq")


class Usual(NamedTuple):
    """In the detector's unit."""

    prefix: Prefix
    normal: float
    """What it stays under."""
    threshold: float
    learned: bool
    """The threshold follows from the normal, and is not the floor."""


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
        """The detector's, which search by the learned thresholds."""
        self.bursts = Bursts(meter, settings.factor)
        self.age = 0
        """The time that it has watched, over all runs."""
        self.revision = 0
        """Grows whenever the thresholds may have changed."""
        self._meter = meter
        self._counts_all = detector.match is None
        self._history = History(settings, self._floor / settings.factor)
        self._rates = Rates(counters, rules, settings.factor, settings.prefixes)
        self._shortest = min(SECOND, settings.learn // (2 * _FIRST_LOOK))
        self._windows = 0
        self._first_totals: list[float] = []
        self._revised_at = 0
        self._opened = meter.read_all()

    @property
    def learning_left(self) -> int:
        """At a low threshold, the first look alone may take longer than `learn`."""
        first_look = self.age * _FIRST_LOOK // self._windows if self._windows else self.age + 1
        first_look *= self._windows < _FIRST_LOOK
        return max(self.settings.learn - self.age, first_look - self.age, 0)

    def usual(self, prefix: Prefix) -> Usual:
        thresholds = self._thresholds
        floor, own = thresholds.rules.own(prefix), thresholds.own(prefix)
        normal = max(thresholds.normal(prefix) if self._windows else 0, thresholds.lowest(prefix))
        return Usual(prefix, _rounded(normal), _rounded(own) if own > floor else own, own > floor)

    def normals(self) -> list[Usual]:
        """The prefixes that have a past of their own, in address order."""
        return [self.usual(prefix) for prefix in self._thresholds.prefixes]

    def placed(self, blocks: list[Lease]) -> None:
        self._rates.placed(blocks, self._meter.exposure)

    def advance(self) -> bool:
        """Learn from the open window, if it can give rates. True if that revised the thresholds."""
        meter, now = self._meter, self._meter.read_all()
        window = now.since(self._opened)
        enough = TELLING_WINDOW * meter.grain / self._floor
        if window.time < self._shortest or window.exposure < enough:
            return False
        self._opened, measure = now, BYTES if meter.by_bytes else PACKETS
        # A window may reach across a gap, so its length is the time that was watched, if any was.
        elapsed = max(window.watched, self._shortest)
        history = None if self._is_outage(window) else self._history
        rates = self._rates.read(history, measure, now.exposure, window.exposure / 4)
        if history:
            history.add(rates, elapsed)
        self.bursts.revise()
        was_learning = bool(self.learning_left)
        self.age += elapsed
        self._windows += max(int(min(window.exposure / enough, elapsed / self._shortest)), 1)
        if self._thresholds.common:
            total = window.bytes if meter.by_bytes else window.packets
            self._first_totals.append(total / window.exposure)
        is_due = self.age - self._revised_at >= min(self.age, self.settings.accept) // _REVISIONS
        if is_due := is_due or (was_learning and not self.learning_left):
            self._revise(was_learning)
        return is_due

    def _is_outage(self, window: Reading) -> bool:
        """It is not a quiet hour. But a lower bound is a better start than none, and a class of
        traffic may well fall silent."""
        if 2 * window.watched < window.time:
            return self._windows >= _FIRST_LOOK
        return not window.packets and self._counts_all and self._history.has_traffic

    def _revise(self, learning: bool) -> None:
        # The latest windows are left out, or a flood would raise the threshold before its proof.
        highest = max(self._first_totals[:-2] or self._first_totals[:1], default=0)
        is_first_look = self._windows < _FIRST_LOOK
        rows = len(self._history.rows)
        adopt_under = self.settings.factor * highest if learning else None
        normals = self._history.normals(self.counters.pins, adopt_under)
        if len(self._history.rows) < rows:
            self._rates.rows_changed(self._history)
        if not is_first_look:
            self._first_totals = []
        least = max(highest, self._floor / self.settings.factor / 2)
        self._thresholds.update(normals, least if is_first_look else 0)
        self.counters.refresh_thresholds()
        self._revised_at = self.age
        self.revision += 1

    def forget(self, prefix: Prefix) -> int:
        """Drop the past of a prefix and of all inside it. Gives how many had one."""
        inside = [each for each in self._history.rows if prefix.covers(each)]
        self._history.forget(inside)
        self._rates.rows_changed(self._history)
        if self._windows:
            self._revise(learning=False)
        return len(inside)

    def dump(self) -> bytes:
        return _HEADER.pack(self.age, self._windows) + self._history.dump()

    def load(self, stored: bytes) -> None:
        """Go on from a dump of a detector with the same side, class and unit. Raises ValueError."""
        age, windows = _HEADER.unpack(stored[: _HEADER.size].ljust(_HEADER.size))
        if windows >= _FIRST_LOOK:
            self._history.load(stored[_HEADER.size :])
            self.age, self._windows = age, windows
            self._rates.rows_changed(self._history)
            self._revise(learning=False)
