"""Joins captures into one stream in time order, opening each only when its time has come."""

import heapq
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from hhhd.errors import InputError
from hhhd.ingest.files.ordering import last_time, sorted_together, split_late
from hhhd.native.records import NO_TIME, Batch

MAX_OVERLAPPING_FILES = 256

T = TypeVar("T", covariant=True)


class Timed(Protocol):
    @property
    def time(self) -> int: ...


Item = TypeVar("Item", bound=Timed)


class Waiting(NamedTuple, Generic[T]):
    """A capture that has not been opened."""

    start: int
    open: Callable[[], Iterator[T]]


@dataclass(slots=True)
class _Lane:
    rank: int
    rest: Iterator[Batch]
    head: Batch
    end: int


def merge_batches(captures: Sequence[Waiting[Batch]]) -> Generator[Batch, None, None]:
    """Captures must be sorted by start. Among equal stamps, the earlier capture goes first."""
    waiting = deque(enumerate(captures))
    lanes: list[_Lane] = []
    released_until = NO_TIME
    while waiting or lanes:
        bound = min(((lane.end, lane.rank) for lane in lanes), default=None)
        due = (waiting[0][1].start, waiting[0][0]) if waiting else None
        if due and (bound is None or (due < bound and due[0] <= released_until)):
            rank, capture = waiting.popleft()
            _check_overlap(len(lanes))
            yield from _advance(lanes, rank, _not_before(capture.open(), released_until))
        elif bound is not None:
            bound = min(bound, due or bound)
            if parts := [part for lane in lanes if (part := _take_through(lane, *bound))]:
                yield from parts if len(parts) == 1 else sorted_together(parts)
            released_until = bound[0]
            for lane in [lane for lane in lanes if not len(lane.head)]:
                lanes.remove(lane)
                yield from _advance(lanes, lane.rank, lane.rest)


def _advance(lanes: list[_Lane], rank: int, batches: Iterator[Batch]) -> Iterator[Batch]:
    """Queue a capture's next batch, if it has one, and yield any strays that come before it."""
    for batch in batches:
        if not batch.stray:
            lanes.append(_Lane(rank, batches, batch, last_time(batch)))
            lanes.sort(key=lambda lane: lane.rank)
            return
        yield batch


def _take_through(lane: _Lane, time: int, rank: int) -> Batch | None:
    times = lane.head.times
    count = int(times.searchsorted(time, "right" if lane.rank <= rank else "left"))
    part, lane.head = lane.head.part(0, count), lane.head.part(count)
    return part if count else None


def _not_before(batches: Iterator[Batch], time: int) -> Iterator[Batch]:
    """Mark as strays the records that are earlier than the time which the merge has reached."""
    for batch in batches:
        pieces = [batch] if batch.stray else split_late(batch, time)
        yield from pieces
        if not pieces[-1].stray:
            yield from batches


def merge_items(captures: Sequence[Waiting[Item]]) -> Generator[Item, None, None]:
    """Merge single items as `merge_batches` does. They keep their order within each capture."""
    heads: list[tuple[int, int, Item, Iterator[Item]]] = []

    def advance(rank: int, items: Iterator[Item]) -> None:
        if (item := next(items, None)) is not None:
            heapq.heappush(heads, (item.time, rank, item, items))

    for rank, capture in [*enumerate(captures), (len(captures), None)]:
        while heads and (capture is None or heads[0][0] <= capture.start):
            _, lane, item, items = heapq.heappop(heads)
            yield item
            advance(lane, items)
        if capture is not None:
            _check_overlap(len(heads))
            advance(rank, capture.open())


def _check_overlap(already_open: int) -> None:
    if already_open == MAX_OVERLAPPING_FILES:
        raise InputError(
            f"more than {MAX_OVERLAPPING_FILES} of the files overlap in time; "
            "join them first with mergecap"
        )
