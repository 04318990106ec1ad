"""One output's undelivered events: in order, bounded, and kept across restarts."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from itertools import islice

from hhhd.export.delivery.notice import Notice, Phase
from hhhd.export.delivery.saved import SavedNotices

MAX_IN_FLIGHT = 16

Entry = tuple[int, Notice]


class Outbox:
    """When it is full, it sheds what the output can best do without.

    First the oldest routine updates; then, whole, the oldest story that began and ended unheard;
    and then it refuses anything new. An end is never refused, so the outbox can pass its
    capacity by as many ends as the output is owed.
    """

    def __init__(
        self, saved: SavedNotices, capacity: int, overflowed: Callable[[int], None]
    ) -> None:
        self.capacity = capacity
        self._saved = saved
        self._overflowed = overflowed
        self._entries: OrderedDict[int, Notice] = OrderedDict()
        self._updates: OrderedDict[int, None] = OrderedDict()
        self._running: dict[str, list[int]] = {}
        """By id, the entries of each story whose beginning is queued."""
        self._finished: OrderedDict[int, list[int]] = OrderedDict()
        """The same once the end is queued too, by the number of the beginning."""
        self._last = 0

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def last(self) -> int:
        """The number of the newest entry."""
        return self._last

    def load(self, delivered: Callable[[list[Entry]], list[Entry]] = lambda _: []) -> None:
        """`delivered` picks out the entries that the output is known to have taken."""
        for key, notice in self._saved.load().items():
            self._last = int(key)
            self._index(notice)
        heard = delivered(list(self._entries.items()))
        self.remove(number for number, _ in self.peek(len(heard)))
        self.peek(MAX_IN_FLIGHT)  # These may have been on their way when the daemon stopped.

    def add(self, notice: Notice) -> bool:
        """Queue a notice, or say that it did not fit."""
        while len(self) >= self.capacity:
            if not (self._shed_update() or (not notice.is_routine and self._shed_story())):
                if notice.phase is Phase.END:
                    break
                self._overflowed(1)
                return False
        self._last += 1
        self._saved.put(_key(self._last), notice)
        self._index(notice)
        return True

    def peek(self, limit: int) -> list[Entry]:
        """The oldest entries. The output may hear these, so their stories are no longer shed."""
        entries = list(islice(self._entries.items(), limit))
        for number, notice in entries:
            self._finished.pop(number, None)
            if self._running.get(notice.id, [0])[0] == number:
                del self._running[notice.id]
        return entries

    def remove(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._entries.pop(number, None)
            self._updates.pop(number, None)
            self._saved.delete(_key(number))

    def _index(self, notice: Notice) -> None:
        number = self._last
        self._entries[number] = notice
        if notice.phase is Phase.BEGIN:
            self._running[notice.id] = [number]
        elif notice.is_routine:
            self._updates[number] = None
        elif notice.phase is not Phase.SINGLE and (story := self._running.get(notice.id)):
            story.append(number)
            if notice.phase is Phase.END:
                self._finished[story[0]] = self._running.pop(notice.id)

    def _shed_update(self) -> bool:
        return bool(self._updates) and self._shed([next(iter(self._updates))])

    def _shed_story(self) -> bool:
        return bool(self._finished) and self._shed(self._finished.popitem(last=False)[1])

    def _shed(self, numbers: list[int]) -> bool:
        self.remove(numbers)
        self._overflowed(len(numbers))
        return True


def _key(number: int) -> str:
    return f"{number:020}"
