"""Flow export from the network, as a source of intervals on the monotonic clock."""

import logging
import time
from collections import deque
from collections.abc import Sequence

from hhhd.counting import SECOND, Interval, Placement, Scope
from hhhd.ingest.flows.horizon import Horizon
from hhhd.ingest.flows.listener import UdpListener, endpoint_text
from hhhd.ingest.flows.resolution import SHORTEST_INTERVAL, Intake, Resolution, Thresholds
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.flows.source import REVIEW_EVERY, FlowSource
from hhhd.ingest.flows.steadiness import Steadiness
from hhhd.ingest.flows.templates import dump_templates, load_templates
from hhhd.ingest.source import SourceHealth

_LONGEST_INTERVAL = SECOND // 10
"""The search takes an interval for each block on its way down, so longer ones would slow it."""
_STEADY_INTERVAL = 3 * SECOND // 10
"""This is about as long as the quickest proof, so a flood that begins in one loses little time."""
_ADVISE_EVERY = 5 * SECOND
_EPOCH_JITTER = SECOND // 20_000
"""Reading two clocks in turn errs by up to this. A larger change means that Unix time was set."""

log = logging.getLogger(__name__)


class Collector(FlowSource):
    """A `LiveSource` whose intervals close at the present, or `flows.delay` behind it.

    Until the first records have shown how late they come, it trails by the longest delay.
    """

    def __init__(
        self,
        settings: FlowSettings,
        scopes: Sequence[Scope],
        thresholds: Thresholds,
        interval: int | None = None,
        decap: bool = False,
    ) -> None:
        super().__init__(
            settings, scopes, Resolution(thresholds, interval, _LONGEST_INTERVAL), decap
        )
        self.listener = UdpListener(settings.collect)
        self._is_fixed = interval is not None
        self._latest_length = interval or SHORTEST_INTERVAL
        self._steadiness = Steadiness(*self._resolution.least_changes())
        self.close_until: int | None = None
        """Unless the backlog is crowded, no interval closes that ends after this Unix time."""
        self._is_aligned = False
        self._sides = [any(scope.by == side for scope in scopes) for side in ("src", "dst")]
        self._advised: set[str] = set()
        self._next_advice = 0
        self._waiting: deque[tuple[int, str, int, bytes]] = deque()
        self._fetched: int | None = None
        """Every datagram that arrived before this has been fetched."""
        self._last_arrival = 0
        self._lost = 0
        self._epoch = 0
        self._saved: tuple[object, bytes] | None = None

    @property
    def interval(self) -> int:
        return _STEADY_INTERVAL if self._is_steady() else self._latest_length

    def align(self) -> None:
        """End each interval on a multiple of the fixed `interval` in Unix time, as sensors do."""
        self._is_aligned = True

    def open(self) -> None:
        self.listener.open()

    def close(self) -> None:
        self.listener.close()

    def read(self, now: int) -> Interval | None:
        if now != self._fetched and not self._waiting:
            self._fetch(now)
        while (end := self._next_end(self._last_arrival)) is None:
            if not self._decode():
                return None
        start = self._closed
        self._latest_length = min(end - start, self._resolution.interval)
        interval = self._close(start, self._release(end), self._epoch)
        if not self._is_fixed and interval.counts:
            self._steadiness.note_interval(interval)
        return interval

    def health(self) -> list[SourceHealth]:
        endpoints = self.listener.bound or self._settings.collect
        health = self._exporters.health(",".join(endpoint_text(*each) for each in endpoints))
        health.dropped = self._lost
        return [health]

    def save_templates(self) -> bytes:
        """Returns the templates and sampling rates, as bytes that change only when those do."""
        revisions = [(each, each.decoder.revision()) for each in self._exporters.known.values()]
        if self._saved is None or self._saved[0] != revisions:
            self._saved = revisions, dump_templates(self._exporters)
        return self._saved[1]

    def restore_templates(self, data: bytes) -> None:
        """Call it before `open`. Raises InputError for bytes that `save_templates` did not give."""
        load_templates(self._exporters, data, time.monotonic_ns())

    def _move(self, placements: Sequence[Placement]) -> None:
        self._steadiness.note_move()
        super()._move(placements)

    def _fetch(self, now: int) -> None:
        if self._fetched is None:
            self._horizon = Horizon(self._settings.delay, now, may_shift=True)
            self._close_before(self._horizon.time)
        datagrams, lost = self.listener.take(now)
        self._waiting.extend(datagrams)
        self._fetched = now
        epoch = time.time_ns() - time.monotonic_ns()
        if abs(epoch - self._epoch) > _EPOCH_JITTER:
            self._epoch = epoch
        if lost:
            self._lost += lost
            self._horizon.add_loss(now)

    def _decode(self) -> bool:
        """Decode the datagrams that wait. Returns whether another interval may now close."""
        datagrams, receive, crowded = self._waiting, self._exporters.receive, self._crowded_at
        while datagrams:
            self._last_arrival, sender, port, payload = datagrams.popleft()
            if (waiting := receive(sender, port, payload, self._last_arrival)) > crowded:
                return self._is_crowded(waiting, self._last_arrival)
        if self._fetched is None:
            return False
        before = self._horizon.time
        if self._fetched - self._horizon.now >= REVIEW_EVERY:
            self._review(self._fetched)
        self._horizon.keep_up(self._fetched)
        return self._horizon.time > before

    def _is_steady(self) -> bool:
        """Records that wait for a fixed delay are counted long after their arrival was judged."""
        is_prompt = self._horizon.shifts or not len(self._backlog)
        return self._steadiness.is_steady and is_prompt and not self._is_fixed

    def _review(self, now: int) -> Intake:
        elapsed, intake = now - self._horizon.now, super()._review(now)
        self._steadiness.note(intake.packets, intake.bytes, elapsed)
        if any(request.prefix for request in self._requests):
            self._steadiness.disturb()
        if self._horizon.shifts:
            sources, destinations = self._sides
            self._backlog.shift_late_records(sources, destinations, *self._resolution.unit_loads())
        if now >= self._next_advice:
            self._next_advice = now + _ADVISE_EVERY
            self._advise()
        return intake

    def _advise(self) -> None:
        advice = dict(self._advice())
        for topic in advice.keys() - self._advised:
            log.warning("%s", advice[topic])
        self._advised = set(advice)

    def _next_end(self, crowded_limit: int) -> int | None:
        if not self._is_aligned:
            end = super()._next_end(crowded_limit)
            if end is not None and self._is_steady():
                end = max(end, min(self._closed + 2 * _STEADY_INTERVAL, self._horizon.time))
        else:
            length = self._resolution.interval
            # The epoch may have moved a little since the last end, which must not leave a sliver.
            ticks = (self._closed + self._epoch + length // 100) // length + 1
            end = ticks * length - self._epoch
            if end > self._limit(crowded_limit):
                return None
        if end is None or self.close_until is None or len(self._backlog) > self._crowded_at:
            return end
        return end if end + self._epoch <= self.close_until else None
