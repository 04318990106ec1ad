"""One declared prefix: its measurements, window by window, and what they mean for its life."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from hhhd.counting import SECOND
from hhhd.detect.alerts.hold import CLEARING_LOAD, TELLING_RETURN, TELLING_SILENCE, Hold
from hhhd.detect.alerts.life import Cause, State
from hhhd.detect.alerts.meter import Meter, Reading
from hhhd.detect.events import Hitter, Window
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix

TELLING_WINDOW = 32
"""A window gives a rate once it holds so many packets, or the threshold allows as many."""
PEAK_SPAN = SECOND // 4
"""A peak is taken over at least this, or all the time so far: any burst is fast for an instant."""
_EXPLAINED_LOAD = 0.6
_WINDOWS_IN_DOUBT = 4
_NEWS = 1.25
"""The factor by which a rate must change to be worth an event."""
_HEARTBEAT = 6
"""Without news, an `updated` event still comes after this many times `update_every`."""
_SMOOTHING = 0.3


class Bursts(Protocol):
    """Knows what size of burst is usual, as a count over the threshold."""

    def add(self, host: Prefix, size: float, *, ended: bool) -> None: ...
    def is_usual(self, size: float, duration: int) -> bool: ...


def measure(hitter: Hitter, stretch: Reading, end: int, meter: Meter) -> None:
    """Fill in the fields that describe one window, which ends at `end` in Unix time."""
    time, _, _, packets, size, residual_packets, residual_bytes = stretch
    per_second = SECOND / time
    hitter.window = Window(end - time, end, packets, size)
    hitter.pps, hitter.bps = packets * per_second, 8 * size * per_second
    hitter.residual_pps = residual_packets * per_second
    hitter.residual_bps = 8 * residual_bytes * per_second
    hitter.load = _load(stretch, hitter.threshold.value, meter)


def _load(stretch: Reading, threshold: float, meter: Meter) -> float:
    residual = stretch.residual_bytes if meter.by_bytes else stretch.residual_packets
    return residual and residual / (stretch.exposure * threshold)


class Target:
    def __init__(
        self,
        settings: DetectorSettings,
        meter: Meter,
        hitter: Hitter,
        pin: int,
        bursts: Bursts | None,
    ) -> None:
        self._settings = settings
        self._meter = meter
        self.pin = pin
        self.state = State.PENDING
        self.identity = hitter
        """What was known of it when it was declared or restored."""
        self.load = hitter.load
        self.strength = hitter.load * hitter.threshold.value
        """Its smoothed residual rate, by which it competes for a place."""
        self.mark = meter.read([0] * 4)
        """Where the open window began."""
        self._latest: tuple[Reading, int, bool] | None = None
        self._peak_pps, self._peak_bps = hitter.peak_pps, hitter.peak_bps
        self._note_peak(hitter.window.end - hitter.window.start, *hitter.window[2:])
        self._last_seen = hitter.last_seen
        self._heavy_since = max(hitter.first_seen, hitter.window.end - SECOND)
        """The rest of its proof may have had gaps, so it does not count towards `for`."""
        self._hold = Hold()
        rate = hitter.residual_bps / 8 if meter.by_bytes else hitter.residual_pps
        self._allowed_per_ns = rate / hitter.load / SECOND if hitter.load else 0
        """What its threshold allowed while it was heavy. A share allows nothing in silence."""
        self._bursts = bursts if hitter.prefix.is_host else None
        """Only for a host, and until its first burst ends."""
        self._excess = (rate * (hitter.window.end - hitter.window.start) / SECOND) * (
            1 - 1 / max(hitter.load, 1)
        )
        self._doubt = 0
        self._told_at = meter.time
        self._told_strength = self.strength

    def challenge(self, inner: Hitter, counts: list[int]) -> None:
        """A target was declared inside it, which may be all that it was heavy with."""
        if self._meter.time > self.mark.time:
            self.close_window(counts, full=False)
        last = self.hitter([0] * 4)
        pps = max(last.residual_pps - inner.residual_pps, 0)
        bps = max(last.residual_bps - inner.residual_bps, 0)
        self.identity, self._latest = replace(last, residual_pps=pps, residual_bps=bps), None
        self._doubt = _WINDOWS_IN_DOUBT

    def told(self, time: int) -> None:
        self._told_at, self._told_strength = time, self.strength

    @property
    def _packet_gap(self) -> float:
        return self._meter.grain / self._allowed_per_ns if self._allowed_per_ns else 0

    @property
    def _hold_time(self) -> int:
        packets = TELLING_RETURN if self._settings.baseline else TELLING_SILENCE
        return max(self._settings.hold, int(packets * self._packet_gap) // 1000 * 1000)

    @property
    def overdue(self) -> int:
        """How long ago the hold ran out."""
        return max(self._hold.quiet_for - self._hold_time, 0)

    def hitter(self, counts: list[int]) -> Hitter:
        """The rates of its latest window, and its totals with the `counts` of its pin."""
        hitter, meter = self.identity.copy(), self._meter
        if self._latest:
            stretch, end, hitter.estimated = self._latest
            measure(hitter, stretch, end, meter)
        hitter.peak_pps, hitter.peak_bps = self._peak_pps, self._peak_bps
        is_heavy = (
            counts[0]
            and _load(meter.read(counts).since(self.mark), hitter.threshold.value, meter) > 1
        )
        hitter.last_seen = meter.time + meter.epoch if is_heavy else self._last_seen
        hitter.packets += counts[0]
        hitter.bytes += counts[1]
        hitter.residual_packets += counts[2]
        return hitter

    def is_telling(self, counts: list[int]) -> bool:
        """Whether the open window has enough in it to give a rate."""
        meter, mark = self._meter, self.mark
        count = counts[1] - mark.bytes if meter.by_bytes else counts[0] - mark.packets
        allowed = (meter.time - mark.time) * self._allowed_per_ns
        enough = TELLING_WINDOW * meter.grain
        return count >= enough or allowed >= enough or not allowed

    def close_window(self, counts: list[int], *, full: bool) -> list[Cause]:
        """End the open window. One that is not `full` is too short to give a rate."""
        meter, threshold = self._meter, self.identity.threshold.value
        now, opened = meter.read(counts), self.mark.time
        stretch, self.mark = now.since(self.mark), now
        load = _load(stretch, threshold, meter)
        self._hold.add(load, stretch.watched)
        self._note_peak(stretch.time, stretch.packets, stretch.bytes)
        if stretch.time < PEAK_SPAN:
            first = self.identity
            lifetime = now.time + meter.epoch - first.first_seen
            self._note_peak(lifetime, first.packets + now.packets, first.bytes + now.bytes)
        if load > 1:
            self._last_seen = now.time + meter.epoch
        complete = stretch.watched == stretch.time
        # With packets lost, a count is only a lower bound: it can show a rise, but no fall.
        if not full or (load < self.load and not complete):
            return []
        self._latest = stretch, now.time + meter.epoch, opened < meter.exact_since
        self.load = load
        if self._bursts:
            self._excess += max(load - 1, 0) * stretch.exposure * threshold
            self._bursts.add(self.identity.prefix, self._excess, ended=load < CLEARING_LOAD)
            self._bursts = None if load < CLEARING_LOAD else self._bursts
        self.strength += _SMOOTHING * (load * threshold - self.strength)
        return list(self._causes(now.time, complete=complete))

    def _note_peak(self, duration: int, packets: int, size: int) -> None:
        if duration < PEAK_SPAN:
            duration = max(duration, min(PEAK_SPAN, self._meter.watched), 1)
        per_second = SECOND / duration
        if (pps := packets * per_second) > self._peak_pps:
            self._peak_pps = pps
        if (bps := 8 * size * per_second) > self._peak_bps:
            self._peak_bps = bps

    def _causes(self, time: int, *, complete: bool) -> Iterator[Cause]:
        settings = self._settings
        is_active = self.state is State.ACTIVE
        if not is_active:
            if self.load >= CLEARING_LOAD:
                yield Cause.HEAVY
            elif complete:
                yield Cause.LIGHT
            if self.state is State.PENDING and self.is_sustained:
                yield Cause.SUSTAINED
        if self._doubt:
            self._doubt -= 1
            if complete and self.load < _EXPLAINED_LOAD:
                yield Cause.REFINED
        hold = self._hold
        if hold.quiet_for >= settings.hold and hold.has_lasted(self._hold_time, self._packet_gap):
            yield Cause.FADED
        if is_active and time - self._told_at >= settings.update_every:
            now, told = self.strength, self._told_strength
            news = not hold.quiet_for and (now > _NEWS * told or told > _NEWS * now)
            if news or time - self._told_at >= _HEARTBEAT * settings.update_every:
                yield Cause.CHANGED

    @property
    def is_sustained(self) -> bool:
        """Whether it is heavy, and has been for as long as `for` asks and no usual burst would."""
        lasted = self._last_seen - self.identity.first_seen
        if self._bursts and self._bursts.is_usual(self._excess, lasted):
            return False
        heavy_for = max(self._last_seen - self._heavy_since, 0)
        return self.load > 1 and heavy_for >= self._settings.sustain
