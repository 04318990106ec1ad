"""A recording as a source of intervals, on the packets' own clock."""

import math
from collections.abc import Generator, Sequence

from hhhd.counting import LULL, VOID, WHOLE, Interval, Scope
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
        self._intervals = self._records = 0
        self.too_short = True
        """So far, the input has not been enough for the search to reach a verdict."""

    def health(self) -> list[SourceHealth]:
        return [self._stream.health()]

    def short_input(self) -> Census | None:
        """Once the input has ended, gives every address's count if it was short and they fitted."""
        return self._census

    def intervals(self) -> Generator[Interval, None, None]:
        cursor = Cursor(self._stream.batches(), self._count)
        cutter = IntervalCutter(cursor, self._pacing)
        clock: int | None = None
        seen_from, seen_until = math.inf, -math.inf
        while (time := cursor.resume()) is not None:
            start = first = floor_microsecond(time)
            if clock is not None:
                # No window may reach across a step of the capture's clock.
                clock += MICROSECOND
                gap = clock - MICROSECOND, clock, self._take_counts(), VOID
                yield Interval(*gap, epoch=start - clock)
            epoch = 0 if clock is None else start - clock
            while (cut := cutter.cut(start)) is not None:
                end, coverage = cut
                counts = self._take_counts()
                if coverage is WHOLE:
                    cutter.note_load(end - start, counts)
                # Where the clock goes over the same time again, stamps no longer tell the count.
                estimated = self._stream.estimated or (start < seen_until and end > seen_from)
                if self.too_short:
                    ticks = (end - start) // cutter.tick if coverage is LULL else 1
                    self._note_samples(ticks, cursor.passed)
                yield Interval(start - epoch, end - epoch, counts, coverage, estimated, epoch)
                start = end
            clock = start - epoch
            seen_from, seen_until = min(seen_from, first), max(seen_until, start)

    def _note_samples(self, samples: int, records: int) -> None:
        """Takes what an interval is worth, and the records so far. An empty one counts as none."""
        if records > self._records:
            self._intervals, self._records = self._intervals + samples, records
        if self._intervals >= VERDICT_INTERVALS and records >= VERDICT_RECORDS:
            self.too_short, self._census = False, None

    def _count(self, batch: Batch) -> None:
        if self._census:
            try:
                self._census.add(batch)
            except InputError:
                self._census = None
        if not batch.stray:
            self._add(batch)
