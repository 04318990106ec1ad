"""Plays records up to a chosen point. It knows nothing of files, and nothing of counters."""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from hhhd.native.records import NO_TIME, Batch

_GATE_RECORDS = 2048


class Gate:
    """Opens at the first record that takes a tick's traffic past either limit."""

    def __init__(self, start: int, tick: int, packets: float, size: float) -> None:
        self.is_open = False
        self._start, self._tick = start, tick
        self._limits = {"packets": packets, "bytes": size}
        self._current = 0
        self._sums = {field: 0 for field, limit in self._limits.items() if limit < math.inf}

    def admit(self, records: Batch) -> int:
        """How many of the records pass, the one that opens the gate included."""
        ticks = (records.times - self._start) // self._tick
        begins_tick = ticks != np.concatenate([[self._current], ticks[:-1]])
        self._current = int(ticks[-1])
        passing = len(records)
        for field, carried in self._sums.items():
            weights = getattr(records, field).astype(np.float64)
            running = weights.cumsum() + carried
            in_tick = running - np.maximum.accumulate((running - weights) * begins_tick)
            self._sums[field] = in_tick[-1]
            if (over := in_tick > self._limits[field]).any():
                self.is_open, passing = True, min(passing, int(over.argmax()) + 1)
        return passing


class Tape:
    """Hands records to `sink` in order. It stops where the clock steps back, until `resume`."""

    def __init__(self, batches: Iterator[Batch], sink: Callable[[Batch], None]) -> None:
        self.played = 0
        """How many records have gone to the sink, strays apart."""
        self.latest = NO_TIME
        """The time of the last of them."""
        self._batches = batches
        self._sink = sink
        self._peeked: deque[Batch] = deque()
        self._batch: Batch | None = None
        self._times: NDArray[np.int64] = np.empty(0, np.int64)
        self._position = 0

    def peek(self, limit: int) -> tuple[NDArray[np.int64], bool]:
        """Before playing: up to `limit` of the first times, and whether they are all there is."""
        count = 0
        while count <= limit and (batch := self._read()):
            self._peeked.append(batch)
            count += len(batch)
        times = [batch.times for batch in self._peeked]
        return np.concatenate([self._times, *times])[:limit], count <= limit

    def upcoming(self) -> int | None:
        """The next record's time, or None at the end and where the clock steps back."""
        if self._position == len(self._times):
            self._batch = self._peeked.popleft() if self._peeked else self._read()
            if self._batch is None:
                return None
            self._times, self._position = self._batch.times, 0
        time = int(self._times[self._position])
        return time if time >= self.latest else None

    def resume(self) -> int | None:
        """Go on past a step back. Gives the next record's time, or None at the end."""
        self.latest = NO_TIME
        return self.upcoming()

    def play(self, until: float, quota: float = math.inf, gate: Gate | None = None) -> None:
        """Play the records before `until`, but at most `quota`, and only until `gate` opens."""
        while quota > 0 and not (gate and gate.is_open):
            time = self.upcoming()
            if time is None or time >= until or self._batch is None:
                return
            start, times = self._position, self._times
            stop = len(times) if int(times[-1]) < until else int(times.searchsorted(until))
            stop = int(min(stop, start + quota))
            if gate:
                stop = start + gate.admit(self._batch.part(start, min(stop, start + _GATE_RECORDS)))
            self._sink(self._batch.part(start, stop))
            self._position, self.latest = stop, int(times[stop - 1])
            self.played += stop - start
            quota -= stop - start

    def _read(self) -> Batch | None:
        for batch in self._batches:
            if not batch.stray:
                return batch
            self._sink(batch)
        return None
