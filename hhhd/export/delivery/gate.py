"""Decides what one output hears, so that every beginning it hears is followed by one end."""

import heapq
from collections.abc import Callable, Iterable
from operator import attrgetter

from hhhd.export.delivery.filter import UNWANTED, NoticeFilter
from hhhd.export.delivery.outbox import Outbox
from hhhd.export.notice import Notice, Phase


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
        self._waiting: dict[str, Notice] = {}
        """The latest news of what only `max_active` or a full outbox holds back."""
        self._moves: dict[str, Notice] = {}
        """The latest news of what it knows by an old prefix, because the outbox was full."""
        self._reported: set[str] = set()
        """The ids that have already been counted as spared."""

    def end_where(self, condition: Callable[[Notice], object], reason: str, now: int) -> None:
        for notice in list(filter(condition, self.told.values())):
            self._end(notice.as_end(now, reason))

    def refilter(self, rules: NoticeFilter | None, active: Iterable[Notice], now: int) -> None:
        """Change the filter, where None passes nothing, and apply it to what is active."""
        self._filter, self._waiting, self._moves = rules, {}, {}
        self.end_where(self._obstacle, "reconfigured", now)
        self.catch_up(active, now)

    def catch_up(self, active: Iterable[Notice], now: int) -> None:
        """Offer what the output does not know, or knows by another prefix, the heaviest first."""
        for notice in sorted(active, key=attrgetter("pps"), reverse=True):
            told = self.told.get(notice.id)
            if told is None or told.prefix != notice.prefix:
                self.offer(notice, now)

    def offer(self, notice: Notice, now: int) -> None:
        if not (self._filter and notice.topic in self._filter.topics):
            return
        told = self.told.get(notice.id)
        self._moves.pop(notice.id, None)
        if notice.phase is Phase.SINGLE:
            if not self._obstacle(notice):
                self._outbox.add(notice)
        elif notice.phase is Phase.END:
            self._waiting.pop(notice.id, None)
            self._reported.discard(notice.id)
            if told:
                self._end(notice)
        elif told is None:
            self._consider(notice)
        elif notice.prefix != told.prefix and self._obstacle(notice):
            self._end(notice.as_end(now, "filtered"))
            self._consider(notice)
        elif notice.prefix != told.prefix:
            if not self._tell(move := notice.as_update(told.prefix)):
                self._moves[notice.id] = move
        elif self._filter.wants_updates:
            self._outbox.add(notice.as_update(told.prefix))

    def admit_waiting(self) -> None:
        """Give any room to the prefixes that have moved, and then to the heaviest that wait."""
        while self._moves and self._outbox.room > 0:
            self._tell(self._moves.pop(next(iter(self._moves))))
        if self._waiting and (places := min(self._free_places(), self._outbox.room)) > 0:
            for notice in heapq.nlargest(places, self._waiting.values(), attrgetter("pps")):
                self._consider(notice)

    def _free_places(self) -> int:
        return self._filter.max_active - len(self.told) if self._filter else 0

    def _consider(self, notice: Notice) -> None:
        self._waiting.pop(notice.id, None)
        if reason := self._obstacle(notice):
            self._spare(notice, reason)
        elif self._free_places() <= 0:
            self._spare(notice, "max_active")
            self._waiting[notice.id] = notice
        elif not self._tell(notice.as_beginning()):
            self._waiting[notice.id] = notice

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
