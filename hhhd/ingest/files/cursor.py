"""Passes records on up to a chosen time. It knows nothing of files, and nothing of counters."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hhhd.native.records import NO_TIME, Batch

_SCANNED_RECORDS = 2048


class TickLimits:
    """Watches for the first record that takes a tick past its limit of packets or of bytes."""

    def __init__(self, start: int, tick: int, packets: float, size: float) -> None:
        self.passed = False
        self._start, self._tick = start, tick
        self._limits = {"packets": packets, "bytes": size}
        self._current = 0
        self._sums = {field: 0 for field, limit in self._limits.items() if limit < np.inf}

    @property
    def end_of_tick(self) -> int:
        return self._start + (self._current + 1) * self._tick

    def admit(self, batch: Batch) -> int:
        """Return how many records there are up to and including the first that passes a limit."""
        ticks = (batch.times - self._start) // self._tick
        begins_tick = ticks != np.concatenate([[self._current], ticks[:-1]])
        self._current = int(ticks[-1])
        admitted = len(batch)
        for field, carried in self._sums.items():
            weights = getattr(batch, field).astype(np.float64)
            running = weights.cumsum() + carried
            in_tick = running - np.maximum.accumulate((running - weights) * begins_tick)
            self._sums[field] = in_tick[-1]
            if (over := in_tick > self._limits[field]).any():
                self.passed, admitted = True, min(admitted, int(over.argmax()) + 1)
        return admitted


class Cursor:
    """Hands records to `sink` in order. It stops where the clock steps back, until `resume`."""

    def __init__(self, batches: Iterator[Batch], sink: Callable[[Batch], None]) -> None:
        self.passed = 0
        """How many records have gone to the sink, not counting those that have no place in time."""
        self.latest = NO_TIME
        """The time of the last of them."""
        self._batches = batches
        self._sink = sink
        self._queued: deque[Batch] = deque()
        self._batch: Batch | None = None
        self._times: Sequence[int] = ()
        self._position = 0

    def peek(self, limit: int) -> tuple[NDArray[np.int64], bool]:
        """Before the first record, return up to `limit` times, and whether there are no others."""
        count = 0
        while count <= limit and (batch := self._queue()) is not None:
            count += len(batch)
        times = [batch.times for batch in self._queued]
        return np.concatenate([np.empty(0, np.int64), *times])[:limit], count <= limit

    def upcoming(self) -> int | None:
        """The next record's time, or None at the end and where the clock steps back."""
        if self._position == len(self._times):
            if not self._queued and self._queue() is None:
                return None
            self._batch = self._queued.popleft()
            self._times, self._position = self._batch.times.data, 0
        time = self._times[self._position]
        return time if time >= self.latest else None

    def time_after(self, records: int) -> int | None:
        """Return the time of a record so far ahead, or None if the cursor will stop before it."""
        times, position, queued = self._times, self._position + records, 0
        while position >= len(times):
            if queued == len(self._queued) and self._queue() is None:
                return None
            position, last = position - len(times), times[-1]
            times, queued = self._queued[queued].times.data, queued + 1
            if times[0] < last:
                return None
        return times[position]

    def resume(self) -> int | None:
        """Go on where the clock stepped back. Return the next record's time, or None at the end."""
        self.latest = NO_TIME
        return self.upcoming()

    def advance(self, until: int) -> None:
        """Pass on the records before `until`."""
        while (time := self.upcoming()) is not None and time < until:
            self._pass_on(stop := bisect_left(self._times, until, self._position))
            if stop < len(self._times):
                return

    def advance_within(self, limits: TickLimits, enough: int) -> None:
        """Pass on records until one passes the limits, or until the tick that makes `enough`
        ends."""
        goal, until = self.passed + enough, math.inf
        while not limits.passed and (time := self.upcoming()) is not None and time < until:
            assert self._batch is not None
            start, wanted = self._position, goal - self.passed
            stop = start + wanted if wanted > 0 else bisect_left(self._times, until, start)
            stop = min(stop, start + _SCANNED_RECORDS)
            self._pass_on(start + limits.admit(self._batch.part(start, stop)))
            if self.passed >= goal:
                until = limits.end_of_tick

    def _pass_on(self, stop: int) -> None:
        assert self._batch is not None
        self._sink(self._batch.part(self._position, stop))
        if stop > self._position:
            self.passed += stop - self._position
            self._position, self.latest = stop, self._times[stop - 1]

    def _queue(self) -> Batch | None:
        for batch in self._batches:
            if batch.stray:
                self._sink(batch)
            elif len(batch):
                self._queued.append(batch)
                return batch
        return None
