"""A recording as a source of intervals, on the packets' own clock."""

import math
from collections.abc import Generator, Iterator, Sequence

from hhhd.counting import Coverage, Interval, Scope
from hhhd.errors import InputError
from hhhd.ingest.files.cursor import Cursor
from hhhd.ingest.files.cutting import IntervalCutter, floor_microsecond
from hhhd.ingest.files.pacing import MICROSECOND, Pacing
from hhhd.ingest.files.stream import RecordStream
from hhhd.ingest.record_source import RecordSource
from hhhd.ingest.source import SourceHealth
from hhhd.native.census import Census
from hhhd.native.records import Batch

VERDICT_INTERVALS, VERDICT_RECORDS = 64, 512
"""An input with fewer intervals that hold traffic, or fewer records, is too short to judge."""
SHORT_INPUT_ADDRESSES = 49_152
"""A short input with more addresses than this in one scope is left to `hhhd exact`."""


class ReplaySource(RecordSource):
    """A `Source` that counts each interval under the placements given just before it."""

    def __init__(self, stream: RecordStream, scopes: Sequence[Scope], pacing: Pacing) -> None:
        super().__init__(scopes)
        self._stream = stream
        self._pacing = pacing
        self._census: Census | None = Census(scopes, SHORT_INPUT_ADDRESSES)
        self.too_short = True
        """So far, the input has not been enough for the search to reach a verdict."""

    def health(self) -> list[SourceHealth]:
        return [self._stream.health()]

    def short_input(self) -> Census | None:
        """Once the input has ended, gives every address's count if it was short and they fitted."""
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
        """Gives each interval and the samples that it is worth. A lull is worth all its ticks."""
        cutter = IntervalCutter(cursor, self._pacing)
        clock: int | None = None
        seen_from, seen_until = math.inf, -math.inf
        while (time := cursor.resume()) is not None:
            start = first = floor_microsecond(time)
            if clock is not None:
                # No window may reach across a step of the capture's clock.
                clock += MICROSECOND
                gap = clock - MICROSECOND, clock, self._take_counts(), Coverage.VOID
                yield Interval(*gap, epoch=start - clock), 0
            epoch = 0 if clock is None else start - clock
            passed = cursor.passed
            while (cut := cutter.cut(start)) is not None:
                end, coverage = cut
                counts = self._take_counts()
                if coverage is Coverage.WHOLE:
                    cutter.note_load(end - start, counts)
                # Where the clock goes over the same time again, stamps no longer tell the count.
                estimated = self._stream.estimated or (start < seen_until and end > seen_from)
                interval = Interval(start - epoch, end - epoch, counts, coverage, estimated, epoch)
                worth = (end - start) // cutter.tick if coverage is Coverage.LULL else 1
                yield interval, worth if cursor.passed > passed else 0
                start, passed = end, cursor.passed
            clock = start - epoch
            seen_from, seen_until = min(seen_from, first), max(seen_until, start)

    def _count(self, batch: Batch) -> None:
        if self._census:
            try:
                self._census.add(batch)
            except InputError:
                self._census = None
        if not batch.stray:
            self._add(batch)
