"""Turns datagrams into intervals, for both the collector and replay.

Records wait in a backlog, and are counted only when their interval closes, under the placement of
that moment. So the search pays the export delay once, however many levels it descends.
"""

from collections.abc import Iterable, Iterator, Sequence

from hhhd.counting import (
    SECOND,
    Coverage,
    Interval,
    RouterPort,
    Scope,
)
from hhhd.ingest.flows.advice import Advice, on_sampling
from hhhd.ingest.flows.exporters import Exporters
from hhhd.ingest.flows.health import ExporterHealth
from hhhd.ingest.flows.horizon import Horizon
from hhhd.ingest.flows.recent import RecentTraffic
from hhhd.ingest.flows.resolution import SHORTEST_INTERVAL, Intake, Resolution
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.record_source import RecordSource
from hhhd.native.flow._flows import Backlog
from hhhd.native.flow.decoder import Releaser
from hhhd.native.records import Batch
from hhhd.prefix import Prefix

REVIEW_EVERY = SECOND // 10
QUIET_INTERVALS = 64
"""A quiet stretch that is longer than this is taken in one step."""

_CROWDED = 0.75
"""Once this share of the buffer is full, intervals close early so that no record is dropped."""
_ENOUGH_FOR_SHARES = 2 / 3
"""If less than this share of the usual traffic is reported, each part of it looks too large."""


class FlowSource(RecordSource):
    """A subclass adds `health` to make this a `Source`. It has no clock and no socket."""

    def __init__(
        self, settings: FlowSettings, scopes: Sequence[Scope], resolution: Resolution, decap: bool
    ) -> None:
        super().__init__(scopes)
        self._settings = settings
        self._resolution = resolution
        self._backlog = Backlog(settings.buffer, decap)
        self._releaser = Releaser(self._backlog)
        self._recent = RecentTraffic()
        self._crowded_at = int(settings.buffer * _CROWDED)
        self._exporters = Exporters(settings, self._backlog)
        self._horizon = Horizon(settings.delay, 0)
        self._closed = 0
        self._empty_intervals = QUIET_INTERVALS
        self._backlog.bundle(*resolution.observations())

    def exporters(self) -> list[ExporterHealth]:
        return self._exporters.rows(self._horizon.now)

    def ingress(
        self, detector: int, prefixes: Sequence[Prefix]
    ) -> dict[RouterPort, tuple[float, float]]:
        """Each port's share of the packets and bytes that a detector lately counted there."""
        shares = self._recent.shares(self._tallies[detector], prefixes)
        return {
            RouterPort(address, interface or None): share
            for (number, interface), share in shares.items()
            if (address := self._exporters.addresses.get(number))
        }

    def _advice(self) -> Iterator[Advice]:
        yield from self._exporters.advice()
        yield from on_sampling(self._resolution.weight, self._resolution.samples_a_second)

    def _close_before(self, time: int) -> None:
        self._closed = time
        self._backlog.close_before(time)

    def _is_crowded(self, waiting: int, arrival: int) -> bool:
        """Whether intervals should close before the next datagram is decoded."""
        if waiting == self._settings.buffer:
            self._horizon.add_loss(arrival)
        return waiting > self._crowded_at

    def _review(self, now: int) -> Intake:
        """Learns from the records that have arrived since the last review, and gives their sums."""
        intake = Intake(*self._backlog.take_intake())
        now = max(now, self._horizon.now)
        self._exporters.review(now)
        self._resolution.note_intake(intake, now - self._horizon.now)
        self._backlog.bundle(*self._resolution.observations())
        self._horizon.advance(
            now, self._exporters.known.values(), intake.packets, self._least_wait()
        )
        return intake

    def _least_wait(self) -> int:
        """Returns how long to wait for records even if the learned delay is shorter."""
        return 0

    def _limit(self, crowded_limit: int) -> int:
        """Returns the time up to which intervals may close."""
        is_crowded = len(self._backlog) > self._crowded_at
        return max(self._horizon.time, crowded_limit) if is_crowded else self._horizon.time

    def _next_end(self, crowded_limit: int) -> int | None:
        """Returns the end of the next interval, or None if it may not close yet."""
        limit = self._limit(crowded_limit)
        if self._closed + min(SHORTEST_INTERVAL, self._resolution.interval) > limit:
            return None
        end = self._closed + self._resolution.interval
        if quota := self._resolution.quota:
            end = max(self._backlog.time_of_quota(quota, end), self._closed + SHORTEST_INTERVAL)
        if end > limit:
            return None
        if self._is_quiet():
            change = self._horizon.next_change(self._closed)
            return max(end, min(self._backlog.earliest(), change, limit))
        return end

    def _is_quiet(self) -> bool:
        """Whether time without traffic may be taken in one step."""
        return self._empty_intervals >= QUIET_INTERVALS

    def _release(self, end: int) -> Iterator[Batch]:
        """Counting each batch as it comes keeps it in the cache, and fills the samples early."""
        self._empty_intervals += 1
        for batch, ports in self._releaser.release(end, self._wants_samples):
            self._recent.add(end, batch, ports)
            self._empty_intervals = 0
            yield batch
        self._close_before(end)

    def _wants_samples(self) -> bool:
        return any(self._sampled[request.key] < request.limit for request in self._requests)

    def _count(self, batches: Iterable[Batch], epoch: int) -> int:
        """Count the batches, and return the number of their packets."""
        packets = 0
        for batch in batches:
            if batch.has_headers:
                batch.times[:] += epoch
            self._add(batch)
            packets += int(batch.packets.sum())
        return packets

    def _close(self, start: int, batches: Iterable[Batch], epoch: int) -> Interval:
        """Count the batches, which hold the traffic since `start`, as one interval."""
        packets = self._count(batches, epoch)
        length = self._closed - start
        if self._horizon.is_complete(start, self._closed):
            is_lull = length > QUIET_INTERVALS * self._resolution.interval and not packets
            coverage = Coverage.LULL if is_lull else Coverage.WHOLE
        elif self._empty_intervals >= QUIET_INTERVALS or self._skews_shares(packets, length):
            coverage = Coverage.VOID
        else:
            coverage = Coverage.LOSSY
        interval = self._take(start, self._closed, coverage, epoch)
        self._resolution.note_interval(
            min((c.packets for c in interval.counts), default=0), packets
        )
        return interval

    def _take(self, start: int, end: int, coverage: Coverage, epoch: int) -> Interval:
        counts, weight = self._take_counts(), self._resolution.weight
        return Interval(start, end, counts, coverage, estimated=True, epoch=epoch, weight=weight)

    def _skews_shares(self, packets: int, length: int) -> bool:
        enough = _ENOUGH_FOR_SHARES * self._horizon.usual_packets(length)
        return self._resolution.has_share and packets < enough
