"""Puts one capture's records in time order, holding back a bounded number of them.

What comes out depends only on the records' positions, never on how the bytes were read.
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SECOND
from hhhd.native._rows import permute
from hhhd.native.records import NO_TIME, Batch

HORIZON = 32_768
"""A record finds its place if at most this many before it have later stamps."""
CLOCK_STEP = SECOND // 2
WITNESSES = 64
"""A fall of CLOCK_STEP in the stamps is a step of the clock only if this many packets after it are
all earlier than this many before it. Otherwise it is disorder, or a wild stamp."""

Times = NDArray[np.int64]
_NO_TIMES: Times = np.empty(0, np.int64)


def in_order(batches: Iterable[tuple[Batch, bool]]) -> Generator[Batch, None, None]:
    """Sort batches. Each comes with whether it is out of order, in itself or with the last."""
    window = _Window()
    before = _NO_TIMES
    unsorted: Batch | None = None
    for batch, disordered in batches:
        if unsorted:
            before = yield from _add_across_steps(window, before, unsorted, batch.times)
        unsorted = batch if disordered else None
        if not disordered:
            before = batch.times[-WITNESSES:].copy()
            yield from window.add(batch, is_sorted=True)
    if unsorted:
        yield from _add_across_steps(window, before, unsorted, _NO_TIMES)
    yield from window.restart()


def _add_across_steps(
    window: "_Window", before: Times, batch: Batch, after: Times
) -> Generator[Batch, None, Times]:
    """Add a batch, given the stamps around it. Return the `before` for the next batch."""
    own = batch.times
    times = np.concatenate([before, own, after[:WITNESSES]])
    latest = times[: len(before) + len(own)][-WITNESSES:].copy()
    done = 0
    for step in _clock_steps(times):
        if 0 <= (position := step - len(before)) < len(own):
            yield from window.add(batch.part(done, done := position))
            yield from window.restart()
    yield from window.add(batch.part(done))
    return latest


def _clock_steps(stamps: Times) -> list[int]:
    stamped = np.flatnonzero(stamps != NO_TIME)
    times = stamps[stamped]
    falls = np.flatnonzero(times[:-1] - times[1:] > CLOCK_STEP) + 1
    falls = falls[(falls >= WITNESSES) & (falls <= len(times) - WITNESSES)]
    # This cheaply rules out most shuffled stamps before the exact test.
    for distance in range(WITNESSES):
        if len(falls := falls[times[falls + distance] < times[falls - 1 - distance]]) < WITNESSES:
            break
    return [
        int(stamped[at])
        for at in falls
        if times[at:][:WITNESSES].max() < times[:at][-WITNESSES:].min()
    ]


class _Window:
    """The latest HORIZON records, in order."""

    def __init__(self) -> None:
        self._held: deque[Batch] = deque()
        self._count = 0
        self._released_until = 0

    def add(self, batch: Batch, is_sorted: bool = False) -> Iterator[Batch]:
        floor = last_time(self._held[-1]) if self._held else self._released_until
        self._count += len(batch)
        if is_sorted and first_time(batch) >= floor:
            self._held.append(batch)
        else:
            for part in sorted_together([*self._take_tail(batch), batch]):
                for piece in split_late(part, self._released_until):
                    if piece.stray:
                        self._count -= len(piece)
                        yield piece
                    else:
                        self._held.append(piece)
        while (excess := self._count - HORIZON) > 0:
            oldest = self._held.popleft()
            if len(oldest) > excess:
                self._held.appendleft(oldest.part(excess))
                oldest = oldest.part(0, excess)
            self._count -= len(oldest)
            self._released_until = last_time(oldest)
            yield oldest

    def restart(self) -> Iterator[Batch]:
        while self._held:
            yield self._held.popleft()
        self._count = self._released_until = 0

    def _take_tail(self, batch: Batch) -> deque[Batch]:
        """Remove and return the held batches that end later than some record of `batch`."""
        times = batch.times
        earliest = times.min(where=times >= self._released_until, initial=np.iinfo(np.int64).max)
        tail: deque[Batch] = deque()
        while self._held and last_time(self._held[-1]) > earliest:
            tail.appendleft(self._held.pop())
        return tail


def first_time(batch: Batch) -> int:
    return int(batch.times[0])


def last_time(batch: Batch) -> int:
    return int(batch.times[-1])


def split_late(batch: Batch, time: int) -> list[Batch]:
    """Split a sorted batch into strays, which are before `time`, and the rest. Omit empty parts."""
    late = int(batch.times.searchsorted(time))
    pieces = batch.part(0, late).as_stray(), batch.trimmed(late)
    return [piece for piece in pieces if len(piece)]


def sorted_together(batches: Sequence[Batch]) -> Sequence[Batch]:
    """Sort the batches in place, as if they were one array. Equal stamps keep their order."""
    order = np.concatenate([batch.times for batch in batches]).argsort(kind="stable")
    permute(tuple(batch.rows for batch in batches), order.astype(np.int64, copy=False))
    return batches
