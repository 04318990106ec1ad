"""A detector's targets: which of them get a place, and the events of their lives."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from operator import attrgetter

from hhhd.detect.alerts.life import REPORTED, TRANSITIONS, AlertCause, AlertState
from hhhd.detect.alerts.meter import Meter
from hhhd.detect.alerts.target import NO_COUNTS, TrackedPrefix, UsualBursts
from hhhd.detect.events import Hitter, PrefixEvent
from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix

_TAKEOVER = 1.2
"""A target must be this much heavier to take another's place, so that near-equals do not flap."""
_smoothed_rate = attrgetter("smoothed_rate")


class AlertTable:
    def __init__(
        self,
        settings: DetectorSettings,
        meter: Meter,
        counters: Counters,
        bursts: UsualBursts | None = None,
        *,
        provisional: bool = False,
    ) -> None:
        """A `provisional` table holds carpets. They are only measured, and the search goes on in
        them as if they were not there."""
        self._bursts = bursts
        self._settings = settings
        self._meter = meter
        self._counters = counters
        self._provisional = provisional
        self.capacity = counters.budget.probes if provisional else counters.budget.targets
        self.targets: dict[Prefix, TrackedPrefix] = {}
        self._reported = 0
        self._after_long_interval = False
        self.events: list[PrefixEvent] = []
        """These wait for the detector to take them."""

    def in_state(self, *states: AlertState) -> Iterator[TrackedPrefix]:
        return (target for target in self.targets.values() if target.state in states)

    def around(self, prefix: Prefix) -> TrackedPrefix | None:
        """The narrowest target that is `prefix` or covers it."""
        wider = map(prefix.ancestor, range(prefix.length, -1, -1)) if self.targets else ()
        return next(filter(None, map(self.targets.get, wider)), None)

    def hitters(self, among: Iterable[Prefix] | None = None) -> list[Hitter]:
        prefixes = self.targets if among is None else self.targets.keys() & among
        targets = map(self.targets.__getitem__, sorted(prefixes))
        return [each.hitter(self._counts(each)) for each in targets if each.state in REPORTED]

    def declare(self, hitter: Hitter, exempt_above: float | None = None) -> bool:
        """Take on a new target, in place of a lighter one if need be. Gives whether it did."""
        if len(self.targets) == self.capacity and (exempt_above or not self._evict_for(hitter)):
            return False
        self.note_inner_target(hitter)
        self._begin(hitter, self._pin(hitter.prefix), exempt_above)
        return True

    def note_inner_target(self, hitter: Hitter) -> None:
        """Tell the target around a new one that it has lost that one's traffic."""
        if outer := self.around(hitter.prefix):
            outer.note_inner_target(hitter, self._counts(outer))

    def restore(self, hitter: Hitter) -> None:
        self._track(hitter, self._pin(hitter.prefix)).state = AlertState.RESTORED
        self._reported += 1

    def accept(self, prefix: Prefix, threshold_of: Callable[[Prefix], float]) -> None:
        """End the targets inside a prefix that are under the thresholds which they have now."""
        for inner, target in list(self.targets.items()):
            rate = target.load * target.declared.threshold.value
            if prefix.covers(inner) and rate < threshold_of(inner):
                self._apply(target, AlertCause.ACCEPTED)

    def clear_all(self) -> list[Hitter]:
        """Forget every target. Gives those that had been reported."""
        hitters = self.hitters()
        for target in self.targets.values():
            self._counters.unpin(target.pin)
        self.targets.clear()
        self._reported = 0
        return hitters

    def note_counting(self, pin: Lease) -> None:
        """A pin is about to get its first sample, so its window must not begin any earlier."""
        if (target := self.targets.get(pin.block.prefix)) and target.pin is pin:
            target.window_start = self._meter.read(NO_COUNTS)

    def close_windows(
        self, shortest: int, *, everyone: bool = False, after_long_interval: bool = False
    ) -> None:
        """Measure each target whose window is at least `shortest` long, and act on what it shows.

        With `everyone`, the other windows are closed too, though they give no rate. After a long
        interval, a `cleared` event is dated when its hold ran out.
        """
        self._after_long_interval, now = after_long_interval, self._meter.time
        targets = [target for target in self.targets.values() if target.pin.counting]
        meters = self._counters.meters.take([target.pin.number for target in targets], axis=0)
        for target, counts in zip(targets, meters.tolist(), strict=True):
            length = now - target.window_start.time
            gives_rate = length >= shortest and target.has_rate(counts)
            if gives_rate or (everyone and length):
                for cause in target.close_window(counts, gives_rate=gives_rate):
                    self._apply(target, cause)
        if len(self.targets) > self._reported:
            withheld = self.in_state(AlertState.WITHHELD)
            for target in sorted(withheld, key=_smoothed_rate, reverse=True):
                if target.load > 1 and not self._admit(target):
                    break

    def skip_to(self, time: int) -> None:
        """Begin every window anew, after a stretch that was not counted."""
        for target in self.targets.values():
            target.window_start = target.window_start._replace(time=time)

    def _counts(self, target: TrackedPrefix) -> list[int]:
        counts: list[int] = self._counters.meters[target.pin.number].tolist()
        return counts

    def _pin(self, prefix: Prefix) -> Lease:
        return self._counters.pin(prefix, is_target=not self._provisional)

    def _track(
        self, hitter: Hitter, pin: Lease, exempt_above: float | None = None
    ) -> TrackedPrefix:
        target = TrackedPrefix(self._settings, self._meter, hitter, pin, self._bursts, exempt_above)
        self.targets[hitter.prefix] = target
        return target

    def _begin(self, hitter: Hitter, pin: Lease, exempt_above: float | None = None) -> None:
        target = self._track(hitter, pin, exempt_above)
        if not exempt_above and target.is_sustained:
            self._apply(target, AlertCause.SUSTAINED)
            self._admit(target)

    def _evict_for(self, hitter: Hitter) -> bool:
        """Free the pin of an exempt prefix, or else of a target that is lighter than `hitter`."""
        exempt = list(self.in_state(AlertState.EXEMPT))
        lightest = min(exempt or self.targets.values(), key=_smoothed_rate, default=None)
        rate = hitter.load * hitter.threshold.value
        if lightest is None or (not exempt and lightest.smoothed_rate * _TAKEOVER >= rate):
            return False
        self._apply(lightest, AlertCause.EVICTED)
        return True

    def _admit(self, target: TrackedPrefix) -> bool:
        """Report a withheld target if there is a place, or a lighter one to take."""
        if self._reported >= self._settings.max_active:
            lightest = min(self.in_state(*REPORTED), key=_smoothed_rate)
            if lightest.smoothed_rate * _TAKEOVER >= target.smoothed_rate:
                return False
            self._apply(lightest, AlertCause.DISPLACED)
        time = self._meter.time + self._meter.epoch
        name = f"{self._settings.name} {target.declared.prefix} {time}"
        name += " carpet" * self._provisional
        event_id = hashlib.blake2s(name.encode(), digest_size=8).hexdigest()
        target.declared = replace(target.declared, id=event_id, detected_at=time)
        self._apply(target, AlertCause.ADMITTED)
        return True

    def _apply(self, target: TrackedPrefix, cause: AlertCause) -> None:
        transition = TRANSITIONS[target.state].get(cause)
        if transition is None:
            return
        self._reported += (transition.state in REPORTED) - (target.state in REPORTED)
        target.state = transition.state
        if transition.event is not None:
            hitter = target.hitter(self._counts(target))
            time, epoch = self._meter.time, self._meter.epoch
            if cause is AlertCause.FADED and self._after_long_interval:
                time = max(time - target.overdue, hitter.window.start - epoch)
            event = PrefixEvent(transition.event, time + epoch, hitter, transition.reason)
            self.events.append(event)
            target.note_event(time)
        if cause is AlertCause.EXCEEDED:
            # Its alert counts only the traffic from here on, so it begins again on the same pin.
            self._counters.meters[target.pin.number] = 0
            self._begin(target.from_latest_window(), target.pin)
        elif target.state is AlertState.GONE:
            del self.targets[target.declared.prefix]
            self._counters.unpin(target.pin)
