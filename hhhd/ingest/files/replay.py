"""A recording as a source of intervals, on the packets' own clock."""

import math
from bisect import bisect_left
from collections.abc import Generator, Iterator, Sequence
from itertools import chain

import numpy as np

from hhhd.counting import Counts, Coverage, Interval, Runner, Scope, TickCounts, Ticks
from hhhd.errors import InputError
from hhhd.ingest.files.cursor import Cursor
from hhhd.ingest.files.cutting import Cutter, floor_microsecond
from hhhd.ingest.files.pacing import MICROSECOND, Pacing
from hhhd.ingest.files.stream import RecordStream
from hhhd.ingest.record_source import RecordSource, time_of
from hhhd.ingest.source import SourceHealth
from hhhd.native.census import Census
from hhhd.native.records import Batch

VERDICT_INTERVALS, VERDICT_RECORDS = 64, 512
"""An input with fewer intervals that hold traffic, or fewer records, is too short to judge."""
SHORT_INPUT_ADDRESSES = 49_152
"""For each scope. Past this, the exact answer is left to `hhhd exact`."""
_SHORTEST_RUN = 3
"""Fewer ticks are taken as quickly one by one."""
_NO_CELLS = np.empty((2, 0), np.uint64)


class ReplaySource(RecordSource):
    """A `Source` that counts each interval under the placements given just before it."""

    def __init__(self, stream: RecordStream, scopes: Sequence[Scope], pacing: Pacing) -> None:
        super().__init__(scopes)
        self._stream = stream
        self._pacing = pacing
        self._census: Census | None = Census(scopes, SHORT_INPUT_ADDRESSES)
        self.runner: Runner | None = None
        """If set, it gets the sparse ticks in runs, and only the last of each is an interval."""
        self.too_short = True
        """So far, the input has not been enough for the walks to reach a verdict."""

    def health(self) -> list[SourceHealth]:
        return [self._stream.health()]

    def short_input(self) -> Census | None:
        """After the end: every address's count, if the input was too short and they all fitted."""
        return self._census

    def intervals(self) -> Generator[Interval, None, None]:
        cursor = Cursor(self._stream.batches(), self._count)
        samples = 0
        for interval, worth in self._cut(cursor):
            samples += worth
            if samples >= VERDICT_INTERVALS and cursor.passed >= VERDICT_RECORDS:
                self.too_short, self._census = False, None
            yield interval

    def _cut(self, cursor: Cursor) -> Iterator[tuple[Interval, int]]:
        """Each interval, and how many samples it is worth. A lull proves all its ticks light."""
        cutter = Cutter(cursor, self._pacing)
        clock: int | None = None
        seen_from, seen_until = math.inf, -math.inf
        while (time := cursor.resume()) is not None:
            start = first = floor_microsecond(time)
            if clock is not None:  # no window may reach across a step of the capture's clock
                clock += MICROSECOND
                gap = clock - MICROSECOND, clock, self._take_counts(), Coverage.VOID
                yield Interval(*gap, epoch=start - clock), 0
            epoch = 0 if clock is None else start - clock
            passed = cursor.passed
            while True:
                while clock is None and (interval := self._run_on(cursor, cutter, start)):
                    yield interval, 0
                    start = interval.end
                if (cut := cutter.cut(start)) is None:
                    break
                end, coverage = cut
                counts = self._take_counts()
                if coverage is Coverage.WHOLE:
                    totals = [TickCounts([each.packets], [each.bytes], []) for each in counts]
                    cutter.weigh([start, end], totals)
                # Where the clock goes over the same time again, stamps no longer tell the count.
                estimated = self._stream.estimated or (start < seen_until and end > seen_from)
                interval = Interval(start - epoch, end - epoch, counts, coverage, estimated, epoch)
                worth = (end - start) // cutter.tick if coverage is Coverage.LULL else 1
                yield interval, worth if cursor.passed > passed else 0
                start, passed = end, cursor.passed
            clock = start - epoch
            seen_from, seen_until = min(seen_from, first), max(seen_until, start)

    def _run_on(self, cursor: Cursor, cutter: Cutter, start: int) -> Interval | None:
        """Count ticks ahead, and move past those that the runner takes. None if there are none."""
        if self.runner is None or self.too_short:
            return None
        edges = cutter.plan(start)
        if len(edges) <= _SHORTEST_RUN or (reach := self.runner.reach(edges)) < _SHORTEST_RUN:
            return None
        stops = cutter.stops(reach)
        batch = cursor.ahead(stops[-1])
        counts = tuple([tally.count_ahead(batch, stops) for tally in self._tallies])
        if not (counted := min([len(each.packets) for each in counts])):
            return None
        ticks, wanted = Ticks(edges[: counted + 1], counts), self._wanted_of(batch)
        taken = self.runner.run_on(ticks, list(chain.from_iterable(wanted)))
        cutter.skip(taken)
        cutter.weigh(edges[: taken + 1], counts)
        last, end = taken - 1, edges[taken]
        for packets in wanted:
            self._keep(packets[: bisect_left(packets, end, key=time_of)])
        totals = [
            Counts(
                tally.placement, _NO_CELLS, own.packets[last], own.bytes[last], own.unjudged[last]
            )
            for tally, own in zip(self._tallies, counts, strict=True)
        ]
        estimated = self._stream.estimated
        return Interval(
            edges[last], end, tuple(totals), estimated=estimated, earlier=ticks.first(last)
        )

    def _count(self, batch: Batch) -> None:
        if self._census:
            try:
                self._census.add(batch)
            except InputError:
                self._census = None
        if not batch.stray:
            self._add(batch)
