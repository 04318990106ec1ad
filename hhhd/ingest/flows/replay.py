"""Captured flow export as a source of intervals, on the capture's own clock."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence

from hhhd.counting import SECOND, Coverage, Interval, Scope
from hhhd.errors import InputError
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.flows.horizon import Horizon
from hhhd.ingest.flows.recorded import recorded
from hhhd.ingest.flows.resolution import SHORTEST_INTERVAL, Resolution, Thresholds
from hhhd.ingest.flows.settings import MAX_DELAY, FlowSettings
from hhhd.ingest.flows.source import QUIET_INTERVALS, REVIEW_EVERY, FlowSource
from hhhd.ingest.source import SourceHealth
from hhhd.native.census import Census
from hhhd.native.flow.decoder import MAX_LEARNT_DELAY, span_of
from hhhd.native.records import Batch

_LONGEST_INTERVAL = 60 * SECOND
_LONGEST_LULL = 10 * SECOND
"""A lull that holds any traffic lasts no longer than this."""
_LIGHT_LOAD, _LIGHT_EXCESS = 0.5, 1.5
"""Traffic is light while its total stays under `_LIGHT_LOAD` times every threshold. It may pass
that by as much as the threshold allows in `_LIGHT_EXCESS` intervals."""
_WAIT_FOR_SAMPLES = 2 * SECOND
_VERDICT_INTERVALS, _VERDICT_RECORDS = 64, 512
"""An input with fewer intervals that hold traffic, or fewer records, is too short to judge."""
_SHORT_INPUT_ADDRESSES = 49_152
"""With more addresses than this in a scope, the exact answer is left to `hhhd exact`."""


class FlowReplay(FlowSource):
    """A `Source`. Waiting costs a recording nothing, so it allows for the longest delay."""

    def __init__(
        self,
        settings: FlowSettings,
        scopes: Sequence[Scope],
        thresholds: Thresholds,
        captures: Captures,
        interval: int | None = None,
        decap: bool = False,
    ) -> None:
        super().__init__(
            settings, scopes, Resolution(thresholds, interval, _LONGEST_INTERVAL), decap
        )
        self.too_short = True
        """Whether the input so far has been too short for the search to reach a verdict."""
        self._captures = captures
        self._census: Census | None = Census(scopes, _SHORT_INPUT_ADDRESSES)
        self._busy_intervals = 0
        self._light_intervals = 0
        self._excess = 0.0
        self._lull_start: int | None = None
        self._first_arrival = 0
        self._has_begun = False
        self._epochs: deque[tuple[int, int]] = deque()
        """Each offset to Unix time, after the time from which it applies."""

    def health(self) -> list[SourceHealth]:
        return [self._exporters.health(self._captures.health().name)]

    def short_input(self) -> Census | None:
        """After the end of an input that was too short, returns every address's count."""
        if self._census:
            self._census.span = span_of(self._backlog)
        return self._census

    def intervals(self) -> Generator[Interval, None, None]:
        """Call `place` between the steps."""
        datagrams = recorded(self._captures, self._settings, self._exporters, self._backlog)
        arrival = next_review = 0
        for arrival, sender, port, payload, epoch in datagrams:
            if not self._epochs:
                self._horizon = Horizon(self._settings.delay, arrival)
                self._first_arrival, next_review = arrival, arrival + REVIEW_EVERY
            if not self._epochs or epoch != self._epochs[-1][1]:
                self._note_epoch(arrival, epoch)
            if arrival >= next_review:
                next_review = arrival + REVIEW_EVERY
                self._review(arrival)
                if self._horizon.time >= self._first_arrival:
                    yield from self._cut(arrival)
            if self._is_crowded(self._exporters.receive(sender, port, payload, arrival), arrival):
                yield from self._cut(max(arrival, self._backlog.extent()[1]))
        if self._epochs:
            yield from self._finish(arrival)
        for _, text in self._advice():
            self._captures.warn(text)

    def _least_wait(self) -> int:
        keep_flows = any(each.keeps_flows for each in self._exporters.known.values())
        return MAX_LEARNT_DELAY if keep_flows else _WAIT_FOR_SAMPLES

    def _is_quiet(self) -> bool:
        return self._light_intervals > QUIET_INTERVALS or super()._is_quiet()

    def _finish(self, arrival: int) -> Iterator[Interval]:
        self._review(arrival)
        self._exporters.finish()
        oldest, latest = self._backlog.extent()
        if not self._has_begun and latest - oldest < SHORTEST_INTERVAL:
            # All the traffic lies in one instant, so it has no rate.
            if len(self._backlog):
                yield self._untimed(oldest, latest + 1)
            return
        end = max(latest + 1, arrival)
        self._horizon.end(self._exporters.known.values(), end)
        yield from self._cut(end)
        if self._closed < end:
            # A sliver of an interval would make a spike of one sample.
            least = SHORTEST_INTERVAL if self._resolution.quota else self._resolution.interval
            yield from self._step(max(end, self._closed + least))
        yield from self._end_lull(self._closed)

    def _cut(self, crowded_limit: int) -> Iterator[Interval]:
        if not self._has_begun:
            self._has_begun = True
            oldest, _ = self._backlog.extent()
            start = min(max(oldest, self._first_arrival - MAX_DELAY), self._first_arrival)
            if oldest < start:
                yield self._untimed(start - 1, start)
            self._close_before(start)
        while (end := self._next_end(crowded_limit)) is not None:
            yield from self._step(end)

    def _step(self, end: int) -> Iterator[Interval]:
        start, batches = self._closed, list(self._release(end))
        packets = sum(int(batch.packets.sum()) for batch in batches)
        load = self._resolution.load(packets, sum(int(batch.bytes.sum()) for batch in batches))
        allowed = _LIGHT_LOAD * (end - start) / self._resolution.interval
        excess = max(self._excess + load - allowed, 0)
        self._excess = min(excess, _LIGHT_EXCESS)
        self._light_intervals = self._light_intervals + 1 if excess <= _LIGHT_EXCESS else 0
        self._note_progress(batches)
        if self._light_intervals > QUIET_INTERVALS:
            yield from self._prolong_lull(start, batches)
        else:
            yield from self._end_lull(start)
            yield self._close(start, batches, self._epoch_at(start))

    def _prolong_lull(self, start: int, batches: list[Batch]) -> Iterator[Interval]:
        if self._lull_start is not None:
            change = self._horizon.next_change(self._lull_start)
            if start >= min(self._lull_start + _LONGEST_LULL, change):
                yield from self._end_lull(start)
        if self._lull_start is None:
            self._lull_start = start
        self._count(batches, self._epoch_at(start))

    def _end_lull(self, end: int) -> Iterator[Interval]:
        start, self._lull_start = self._lull_start, None
        if start is not None:
            # It runs at most one interval into a hole.
            is_complete = self._horizon.is_complete(start, start + 1)
            coverage = Coverage.LULL if is_complete else Coverage.VOID
            yield self._take(start, end, coverage, self._epoch_at(start))

    def _untimed(self, start: int, end: int) -> Interval:
        """Count all the traffic before `end` in an interval that proves nothing."""
        batches, epoch = list(self._release(end)), self._epoch_at(start)
        self._note_progress(batches)
        self._count(batches, epoch)
        return self._take(start, end, Coverage.VOID, epoch)

    def _note_progress(self, batches: list[Batch]) -> None:
        if not self.too_short or not batches:
            return
        self._busy_intervals += 1
        records = sum(exporter.records for exporter in self._exporters.known.values())
        if self._busy_intervals >= _VERDICT_INTERVALS and records >= _VERDICT_RECORDS:
            self.too_short, self._census = False, None
        try:
            for batch in batches:
                if self._census:
                    self._census.add(batch.as_stray())
        except InputError:
            self._census = None

    def _note_epoch(self, time: int, epoch: int) -> None:
        if len(self._epochs) > 1 and time - self._epochs[-1][0] < REVIEW_EVERY:
            time, _ = self._epochs.pop()
        self._epochs.append((time, epoch))

    def _epoch_at(self, time: int) -> int:
        while len(self._epochs) > 1 and self._epochs[1][0] <= time:
            self._epochs.popleft()
        return self._epochs[0][1]
