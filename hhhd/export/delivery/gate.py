"""Decides what one output hears, so that every beginning it hears is followed by one end."""

import heapq
from collections.abc import Callable, Iterable

from hhhd.export.delivery.filter import UNWANTED, NoticeFilter
from hhhd.export.delivery.outbox import Outbox
from hhhd.export.notice import Notice, Phase


class _HeaviestFirst:
    """The latest news of each subject that waits, heaviest first."""

    def __init__(self) -> None:
        self._notices: dict[str, Notice] = {}
        self._heap: list[tuple[float, str]] = []
        """It also holds rates that are out of date, until they are half of it."""

    def __bool__(self) -> bool:
        return bool(self._notices)

    def add(self, notice: Notice) -> None:
        self._notices[notice.id] = notice
        heapq.heappush(self._heap, (-notice.pps, notice.id))
        if len(self._heap) > 2 * len(self._notices):
            self._heap = sorted((-each.pps, each.id) for each in self._notices.values())

    def discard(self, subject: str) -> None:
        self._notices.pop(subject, None)

    def pop(self) -> Notice:
        while True:
            rank, subject = heapq.heappop(self._heap)
            if subject in self._notices and self._notices[subject].pps == -rank:
                return self._notices.pop(subject)


class Gate:
    """It goes by what the output has been told, not by the name of the event.

    So a prefix that was held back is announced as `detected` once it may be, and one that the
    filter comes to forbid is `cleared` for this output alone.
    """

    def __init__(self, outbox: Outbox, spared: Callable[[Notice, str], None]) -> None:
        self.told = outbox.open_after_delivery()
        """By id, what the output has heard begin, or will, and is owed the end of."""
        self._filter: NoticeFilter | None = None
        self._outbox = outbox
        self._spared = spared
        self._waiting = _HeaviestFirst()
        """What is allowed, and held back only by `max_active` or a full outbox."""
        self._reported: set[str] = set()
        """The ids that have already been counted as spared."""

    def end_where(self, condition: Callable[[Notice], object], reason: str, now: int) -> None:
        for notice in list(filter(condition, self.told.values())):
            self._end(notice.as_end(now, reason))

    def refilter(self, rules: NoticeFilter | None, active: Iterable[Notice], now: int) -> None:
        """Change the filter, where None passes nothing, and apply it to what is active."""
        self._filter, self._waiting = rules, _HeaviestFirst()
        self.end_where(self._obstacle, "reconfigured", now)
        for notice in sorted(active, key=lambda notice: -notice.pps):
            if notice.id not in self.told:
                self._consider(notice)

    def offer(self, notice: Notice, now: int) -> None:
        if not (self._filter and notice.topic in self._filter.topics):
            return
        told = self.told.get(notice.id)
        if notice.phase is Phase.SINGLE:
            if not self._obstacle(notice):
                self._outbox.add(notice)
        elif notice.phase is Phase.END:
            self._waiting.discard(notice.id)
            self._reported.discard(notice.id)
            if told:
                self._end(notice)
        elif told is None:
            self._consider(notice)
        elif notice.prefix != told.prefix and self._obstacle(notice):
            self._end(notice.as_end(now, "filtered"))
            self._consider(notice)
        elif notice.prefix != told.prefix:
            self._tell(notice.as_update(told.prefix))
        elif self._filter.wants_updates:
            self._outbox.add(notice.as_update(told.prefix))

    def admit_waiting(self) -> None:
        """Give any free places to the heaviest that wait for one."""
        while self._waiting and self._is_under_cap() and not self._outbox.is_full:
            self._consider(self._waiting.pop())

    def _is_under_cap(self) -> bool:
        return self._filter is not None and len(self.told) < self._filter.max_active

    def _consider(self, notice: Notice) -> None:
        self._waiting.discard(notice.id)
        if reason := self._obstacle(notice):
            self._spare(notice, reason)
        elif not self._is_under_cap():
            self._spare(notice, "max_active")
            self._waiting.add(notice)
        elif not self._tell(notice.as_beginning()):
            self._waiting.add(notice)

    def _spare(self, notice: Notice, reason: str) -> None:
        if reason != UNWANTED and notice.id not in self._reported:
            self._reported.add(notice.id)
            self._spared(notice, reason)

    def _tell(self, notice: Notice) -> bool:
        if fits := self._outbox.add(notice):
            self.told[notice.id] = notice
        return fits

    def _end(self, notice: Notice) -> None:
        self._outbox.add(notice.under(self.told.pop(notice.id).prefix))

    def _obstacle(self, notice: Notice) -> str | None:
        return self._filter.obstacle(notice) if self._filter else UNWANTED
