"""A detector's targets: who gets a place, and the events of their lives."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import attrgetter

from hhhd.detect.alerts.life import REPORTED, TRANSITIONS, Cause, State
from hhhd.detect.alerts.meter import Meter
from hhhd.detect.alerts.target import Bursts, Target
from hhhd.detect.events import Hitter, PrefixEvent
from hhhd.detect.search.counters import Counters
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix

_TAKEOVER = 1.2
"""How much heavier a target must be to take another's place, so that near-equals do not flap."""
_strength = attrgetter("strength")


class Roster:
    def __init__(
        self, settings: DetectorSettings, meter: Meter, counters: Counters, bursts: Bursts | None
    ) -> None:
        self._bursts = bursts
        self._settings = settings
        self._meter = meter
        self._counters = counters
        self.targets: dict[Prefix, Target] = {}
        self._reported = 0
        self._long_interval = False
        self.events: list[PrefixEvent] = []

    def in_state(self, *states: State) -> Iterator[Target]:
        return (target for target in self.targets.values() if target.state in states)

    def hitters(self, among: Iterable[Prefix] | None = None) -> list[Hitter]:
        prefixes = self.targets if among is None else self.targets.keys() & among
        targets = map(self.targets.__getitem__, sorted(prefixes))
        return [self._hitter(target) for target in targets if target.state in REPORTED]

    def _hitter(self, target: Target) -> Hitter:
        return target.hitter(self._counters.meters[target.pin].tolist())

    def declare(self, hitter: Hitter) -> bool:
        """Take on a new target, in place of the lightest if need be and if it is heavier."""
        if len(self.targets) == self._counters.most_pins:
            lightest = min(self.targets.values(), key=_strength)
            if lightest.strength * _TAKEOVER >= hitter.load * hitter.threshold.value:
                return False
            self._apply(lightest, Cause.EVICTED)
        target, prefix = self._add(hitter), hitter.prefix
        around = [
            each for each in self.targets if each.length < prefix.length and each.covers(prefix)
        ]
        if around:
            outer = self.targets[max(around)]
            outer.challenge(hitter, self._counters.meters[outer.pin].tolist())
        if target.is_sustained:
            self._apply(target, Cause.SUSTAINED)
            self._admit(target)
        return True

    def restore(self, hitter: Hitter) -> None:
        self._add(hitter).state = State.RESTORED
        self._reported += 1

    def clear_all(self) -> list[Hitter]:
        """Forget every target. Gives those that had been reported."""
        hitters = self.hitters()
        for prefix in self.targets:
            self._counters.unpin(prefix)
        self.targets.clear()
        self._reported = 0
        return hitters

    def _add(self, hitter: Hitter) -> Target:
        pin = self._counters.pin(hitter.prefix).number
        target = self.targets[hitter.prefix] = Target(
            self._settings, self._meter, hitter, pin, self._bursts
        )
        return target

    def close_windows(self, shortest: int, *, everyone: bool = False, quiet: bool = False) -> None:
        """Measure each target whose window is `shortest` long, and act on what that shows.

        After a long, `quiet` interval, a hold is dated when it ran out.
        """
        if not self.targets:
            return
        self._long_interval, now, meters = quiet, self._meter.time, self._counters.meters
        targets = list(self.targets.values())
        for target, counts in zip(targets, meters[[t.pin for t in targets]].tolist(), strict=True):
            length = now - target.mark.time
            full = length >= shortest and target.is_telling(counts)
            if full or (everyone and length):
                for cause in target.close_window(counts, full=full):
                    self._apply(target, cause)
        if len(self.targets) > self._reported:
            for target in sorted(self.in_state(State.WITHHELD), key=_strength, reverse=True):
                if target.load > 1 and not self._admit(target):
                    break

    def skip_to(self, time: int) -> None:
        """Start every window anew after a stretch that was not counted."""
        self._meter.time = time
        for target in self.targets.values():
            target.mark = target.mark._replace(time=time)

    def _admit(self, target: Target) -> bool:
        """Report a withheld target if there is a place, or a lighter one to take."""
        if self._reported >= self._settings.max_active:
            lightest = min(self.in_state(*REPORTED), key=_strength)
            if lightest.strength * _TAKEOVER >= target.strength:
                return False
            self._apply(lightest, Cause.DISPLACED)
        time = self._meter.time + self._meter.epoch
        name = f"{self._settings.name} {target.identity.prefix} {time}".encode()
        event_id = hashlib.blake2s(name, digest_size=8).hexdigest()
        target.identity = replace(target.identity, id=event_id, detected_at=time)
        self._apply(target, Cause.ADMITTED)
        return True

    def _apply(self, target: Target, cause: Cause) -> None:
        transition = TRANSITIONS[target.state].get(cause)
        if transition is None:
            return
        self._reported += (transition.state in REPORTED) - (target.state in REPORTED)
        target.state = transition.state
        if transition.event is not None:
            hitter, time, epoch = self._hitter(target), self._meter.time, self._meter.epoch
            if cause is Cause.FADED and self._long_interval:
                time = max(time - target.overdue, hitter.window.start - epoch)
            self.events.append(
                PrefixEvent(transition.event, time + epoch, hitter, transition.reason)
            )
            target.told(time)
        if target.state is State.GONE:
            del self.targets[target.identity.prefix]
            self._counters.unpin(target.identity.prefix)
