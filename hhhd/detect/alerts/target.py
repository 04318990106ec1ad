"""One declared prefix: its measurements, window by window, and what they mean for its life."""

import math
from dataclasses import replace
from typing import Protocol

from hhhd.counting import SECOND
from hhhd.detect.alerts.hold import (
    CLEARING_LOAD,
    LEAST_HOLD_PACKETS,
    LEAST_LEARNED_HOLD_PACKETS,
    Hold,
)
from hhhd.detect.alerts.life import AlertCause, AlertState
from hhhd.detect.alerts.meter import LEAST_WINDOW_PACKETS, Meter, Reading
from hhhd.detect.events import Hitter, Window
from hhhd.detect.search.counters import Lease
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix

NO_COUNTS = [0, 0, 0, 0]
"""The meter of a pin that has counted nothing."""
_PEAK_SPAN = SECOND // 4
"""A peak is taken over at least this long, since any burst is fast for an instant."""
_EXPLAINED_LOAD = 0.65
"""A target gives way to new targets inside it if they leave it less than this load."""
_EXPLAINING_WINDOWS = 4
"""The fall must come within this many windows of the new target, or it has another cause."""
_NEWS = 1.25
"""A rate must change by this factor to be worth an event."""
_HEARTBEAT = 6
"""Without news, an `updated` event still comes after this many times `update_every`."""
_SMOOTHING = 0.3
"""The latest window has this weight in the rate by which a target competes for a place."""
_EXCESS_ERRORS = 2.5
"""An exempt prefix is over its own threshold in a window if it is so by this many standard errors.
It is reported after two such windows in a row."""
_PLAIN_EXCESS = 3
"""One window is enough at this load, unless a narrower prefix may be about to explain it."""


class UsualBursts(Protocol):
    """Knows what size of burst is usual, as a count over the threshold."""

    def add(self, host: Prefix, size: float, *, ended: bool) -> None: ...
    def is_usual(self, size: float, duration: int) -> bool: ...


def fill_in_window(hitter: Hitter, stretch: Reading, end: int, meter: Meter) -> None:
    """Fill in the fields that describe one window, which ends at `end` in Unix time."""
    time, _, _, packets, size, residual_packets, residual_bytes = stretch
    per_second = SECOND / time
    hitter.window = Window(end - time, end, packets, size)
    hitter.pps, hitter.bps = packets * per_second, 8 * size * per_second
    hitter.residual_pps = residual_packets * per_second
    hitter.residual_bps = 8 * residual_bytes * per_second
    hitter.load = _load(stretch, hitter.threshold.value, meter)


def is_plainly_heavy(stretch: Reading, threshold: float, meter: Meter) -> bool:
    """Whether one stretch of time is enough to show that an exempt prefix is over its threshold."""
    return _exceeds(stretch, _PLAIN_EXCESS * threshold, meter)


def _exceeds(stretch: Reading, threshold: float, meter: Meter) -> bool:
    allowed = threshold * stretch.exposure
    noise = math.sqrt(allowed * meter.packet_weight)
    return meter.residual_of(stretch) > allowed + _EXCESS_ERRORS * noise


def _load(stretch: Reading, threshold: float, meter: Meter) -> float:
    residual = meter.residual_of(stretch)
    return residual and residual / (stretch.exposure * threshold)


class TrackedPrefix:
    def __init__(
        self,
        settings: DetectorSettings,
        meter: Meter,
        hitter: Hitter,
        pin: Lease,
        bursts: UsualBursts | None,
        exempt_above: float | None = None,
    ) -> None:
        """An exempt prefix is followed while it carries more than `exempt_above`."""
        self._settings = settings
        self._meter = meter
        self.pin = pin
        self.state = AlertState.EXEMPT if exempt_above else AlertState.PENDING
        self.declared = hitter
        """What was known of it when it was declared or restored."""
        self.load = hitter.load
        self.smoothed_rate = hitter.load * hitter.threshold.value
        """It competes for a place by this residual rate."""
        self.window_start = meter.read(NO_COUNTS)
        self._exempt_above = exempt_above
        self._was_over_own = False
        self._latest: tuple[Reading, int, bool] | None = None
        """The latest window, its end in Unix time, and whether its counts were estimated."""
        self._peak_pps, self._peak_bps = hitter.peak_pps, hitter.peak_bps
        duration = hitter.window.end - hitter.window.start
        self._note_peak(duration, hitter.window.packets, hitter.window.bytes)
        self._last_seen = hitter.last_seen
        self._heavy_since = max(hitter.first_seen, hitter.window.end - SECOND)
        """The rest of its proof may have had gaps, so it does not count towards `for`."""
        self._hold = Hold()
        rate = hitter.residual_bps / 8 if meter.by_bytes else hitter.residual_pps
        self._allowed_per_ns = rate / hitter.load / SECOND if hitter.load else 0
        """What its threshold allowed while it was heavy. A share allows nothing in silence."""
        self._bursts = bursts if hitter.prefix.is_host and not exempt_above else None
        """This is set only for a host, and only until its first burst ends."""
        self._burst_size = rate * duration / SECOND * (1 - 1 / max(hitter.load, 1))
        self._windows_to_explain = 0
        self._told_at = meter.time
        self._told_rate = self.smoothed_rate

    def note_inner_target(self, inner: Hitter, counts: list[int]) -> None:
        """A target was declared inside it, which may carry all that it was heavy with."""
        if self._meter.time > self.window_start.time:
            self.close_window(counts, gives_rate=False)
        last = self.hitter(NO_COUNTS)
        pps = max(last.residual_pps - inner.residual_pps, 0)
        bps = max(last.residual_bps - inner.residual_bps, 0)
        self.declared, self._latest = replace(last, residual_pps=pps, residual_bps=bps), None
        self._windows_to_explain, self._was_over_own = _EXPLAINING_WINDOWS, False

    def note_event(self, time: int) -> None:
        self._told_at, self._told_rate = time, self.smoothed_rate

    @property
    def _packet_gap(self) -> float:
        return self._meter.packet_weight / self._allowed_per_ns if self._allowed_per_ns else 0

    @property
    def _hold_time(self) -> int:
        packets = LEAST_LEARNED_HOLD_PACKETS if self._settings.baseline else LEAST_HOLD_PACKETS
        return max(self._settings.hold, int(packets * self._packet_gap) // 1000 * 1000)

    @property
    def overdue(self) -> int:
        """How long ago the hold ran out."""
        return max(self._hold.quiet_for - self._hold_time, 0)

    def hitter(self, counts: list[int]) -> Hitter:
        """The rates of its latest window, and its totals with the `counts` of its pin."""
        hitter, meter = self.declared.copy(), self._meter
        if self._latest:
            stretch, end, hitter.estimated = self._latest
            fill_in_window(hitter, stretch, end, meter)
        hitter.peak_pps, hitter.peak_bps = self._peak_pps, self._peak_bps
        hitter.last_seen = self._last_seen
        if counts[0]:
            open_window = meter.read(counts).since(self.window_start)
            if _load(open_window, hitter.threshold.value, meter) > 1:
                hitter.last_seen = meter.time + meter.epoch
        hitter.packets += counts[0]
        hitter.bytes += counts[1]
        hitter.residual_packets += counts[2]
        return hitter

    def from_latest_window(self) -> Hitter:
        """The prefix as if it had been declared on its latest window, with nothing before that."""
        assert self._latest is not None
        hitter, stretch = self.hitter(NO_COUNTS), self._latest[0]
        hitter.first_seen, hitter.last_seen, hitter.packets, hitter.bytes = hitter.window
        hitter.residual_packets = stretch.residual_packets
        return hitter

    def has_rate(self, counts: list[int]) -> bool:
        """Whether the open window has enough in it to give a rate."""
        meter, start = self._meter, self.window_start
        count = counts[1] - start.bytes if meter.by_bytes else counts[0] - start.packets
        allowed = (meter.time - start.time) * self._allowed_per_ns
        enough = LEAST_WINDOW_PACKETS * meter.packet_weight
        return count >= enough or allowed >= enough or not allowed

    def close_window(self, counts: list[int], *, gives_rate: bool) -> list[AlertCause]:
        """End the open window, and give what follows from it."""
        meter, threshold = self._meter, self._exempt_above or self.declared.threshold.value
        now, opened = meter.read(counts), self.window_start.time
        stretch, self.window_start = now.since(self.window_start), now
        load = _load(stretch, threshold, meter)
        self._hold.add(load, stretch.watched)
        self._note_peak(stretch.time, stretch.packets, stretch.bytes)
        if stretch.time < _PEAK_SPAN:
            first = self.declared
            lifetime = now.time + meter.epoch - first.first_seen
            self._note_peak(lifetime, first.packets + now.packets, first.bytes + now.bytes)
        if load > 1:
            self._last_seen = now.time + meter.epoch
        is_complete = stretch.watched == stretch.time
        # With packets lost, a count is only a lower bound: it can show a rise, but no fall.
        if not gives_rate or (load < self.load and not is_complete):
            return []
        self._latest = stretch, now.time + meter.epoch, opened < meter.exact_since
        self.load = load
        if self._bursts:
            self._burst_size += max(load - 1, 0) * stretch.exposure * threshold
            self._bursts.add(self.declared.prefix, self._burst_size, ended=load < CLEARING_LOAD)
            self._bursts = None if load < CLEARING_LOAD else self._bursts
        self.smoothed_rate += _SMOOTHING * (load * threshold - self.smoothed_rate)
        if self._exempt_above and self._has_exceeded(stretch):
            return [AlertCause.EXCEEDED]
        return self._causes(now.time, is_complete=is_complete)

    def _has_exceeded(self, stretch: Reading) -> bool:
        own, was_over = self.declared.threshold.value, self._was_over_own
        self._was_over_own = _exceeds(stretch, own, self._meter)
        is_plain = self.declared.prefix.is_host and is_plainly_heavy(stretch, own, self._meter)
        return is_plain or (was_over and self._was_over_own)

    def _note_peak(self, duration: int, packets: int, size: int) -> None:
        if duration < _PEAK_SPAN:
            duration = max(duration, min(_PEAK_SPAN, self._meter.watched), 1)
        per_second = SECOND / duration
        if (pps := packets * per_second) > self._peak_pps:
            self._peak_pps = pps
        if (bps := 8 * size * per_second) > self._peak_bps:
            self._peak_bps = bps

    def _causes(self, time: int, *, is_complete: bool) -> list[AlertCause]:
        settings, hold, causes = self._settings, self._hold, []
        is_active = self.state is AlertState.ACTIVE
        if not is_active:
            if self.load >= CLEARING_LOAD:
                causes.append(AlertCause.HEAVY)
            elif is_complete:
                causes.append(AlertCause.LIGHT)
            if self.state is AlertState.PENDING and self.is_sustained:
                causes.append(AlertCause.SUSTAINED)
        if self._windows_to_explain:
            self._windows_to_explain -= 1
            if is_complete and self.load < _EXPLAINED_LOAD:
                causes.append(AlertCause.REFINED)
        if hold.quiet_for >= settings.hold and hold.has_lasted(self._hold_time, self._packet_gap):
            causes.append(AlertCause.FADED)
        if is_active and time - self._told_at >= settings.update_every:
            rate, told = self.smoothed_rate, self._told_rate
            is_news = not hold.quiet_for and (rate > _NEWS * told or told > _NEWS * rate)
            if is_news or time - self._told_at >= _HEARTBEAT * settings.update_every:
                causes.append(AlertCause.CHANGED)
        return causes

    @property
    def is_sustained(self) -> bool:
        """Whether it is heavy, and has been for as long as `for` asks and no usual burst would."""
        lasted = self._last_seen - self.declared.first_seen
        if self._bursts and self._bursts.is_usual(self._burst_size, lasted):
            return False
        heavy_for = max(self._last_seen - self._heavy_since, 0)
        return self.load > 1 and heavy_for >= self._settings.sustain
