"""One output's backlog in the journal, kept within its capacity, and what it has heard so far."""

from collections import OrderedDict
from collections.abc import Callable, Sequence

from hhhd.export.documents import read_section
from hhhd.export.journal import EventBacklog, JournalEntry
from hhhd.export.notice import Notice, Phase
from hhhd.export.store import Store

MAX_IN_FLIGHT = 16


class Outbox:
    """When it is full, it sheds what the output can best do without.

    It first sheds the oldest routine updates, and then the oldest alert that began and ended
    unheard. After that it refuses anything new. An end is never refused, so the outbox can pass
    its capacity by as many ends as the output is owed.
    """

    def __init__(
        self, backlog: EventBacklog, store: Store, section: str, overflowed: Callable[[int], None]
    ) -> None:
        """The store's `section` has the beginning of each alert that the output knows as open."""
        self.capacity = 1
        self.backlog = backlog
        self._store, self._section = store, section
        self._overflowed = overflowed
        self._updates: OrderedDict[int, None] = OrderedDict()
        self._running: dict[str, list[int]] = {}
        """By id, the entries of each alert whose beginning is queued."""
        self._finished: OrderedDict[int, list[int]] = OrderedDict()
        """The same once the end is queued too, by the number of the beginning."""
        for entry in backlog.oldest():
            self._index(entry)

    @property
    def room(self) -> int:
        return self.capacity - len(self.backlog)

    def open_after_delivery(self) -> dict[str, Notice]:
        """By id, what the output will know as open once it has taken its backlog."""
        known = read_section(self._store, self._section, Notice.of_text)
        for notice in self.backlog.notices.values():
            if notice.phase is Phase.END:
                known.pop(notice.id, None)
            elif _names_an_alert(notice):
                known[notice.id] = notice
        return known

    def add(self, notice: Notice) -> bool:
        """Queue a notice, or say that it did not fit."""
        while self.room <= 0:
            if not (self._shed_update() or (not notice.is_routine and self._shed_alert())):
                if notice.phase is Phase.END:
                    break
                self._overflowed(1)
                return False
        self._index(self.backlog.add(notice))
        return True

    def peek(self, limit: int) -> list[JournalEntry]:
        """The oldest entries. The output may hear these, so their alerts are no longer shed."""
        entries = self.backlog.oldest(limit)
        for number, notice in entries:
            self._finished.pop(number, None)
            if self._running.get(notice.id, [0])[0] == number:
                del self._running[notice.id]
        return entries

    def settle(self, entries: Sequence[JournalEntry]) -> None:
        """The output is done with entries that `peek` gave."""
        for number, notice in entries:
            self._updates.pop(number, None)
            if notice.phase is Phase.END:
                self._store.delete(self._section, notice.id)
            elif _names_an_alert(notice):
                self._store.put(self._section, notice.id, notice.text)
        if entries:
            self.backlog.advance(entries[-1].number)

    def close(self) -> None:
        self.backlog.close()
        self._store.clear(self._section)

    def _index(self, entry: JournalEntry) -> None:
        number, notice = entry
        if notice.phase is Phase.BEGIN:
            self._running[notice.id] = [number]
        elif notice.is_routine:
            self._updates[number] = None
        elif notice.phase is not Phase.SINGLE and (alert := self._running.get(notice.id)):
            alert.append(number)
            if notice.phase is Phase.END:
                self._finished[alert[0]] = self._running.pop(notice.id)

    def _shed_update(self) -> bool:
        return bool(self._updates) and self._shed([self._updates.popitem(last=False)[0]])

    def _shed_alert(self) -> bool:
        return bool(self._finished) and self._shed(self._finished.popitem(last=False)[1])

    def _shed(self, numbers: list[int]) -> bool:
        self.backlog.drop(numbers)
        self._overflowed(len(numbers))
        return True


def _names_an_alert(notice: Notice) -> bool:
    """Whether it begins one, or gives it another prefix."""
    return notice.phase is Phase.BEGIN or notice.previous_prefix is not None
