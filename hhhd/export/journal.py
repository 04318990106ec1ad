"""The one durable log, which hooks, the broker, standard output and the history all follow.

Each entry names the followers that are owed it, and each follower has a cursor. An entry goes when
the last of them has passed or dropped it. Every follower bounds its own backlog, so one that is
dead cannot make the journal grow.
"""

from collections import OrderedDict
from collections.abc import Iterable
from itertools import islice, takewhile
from typing import NamedTuple

import msgspec

from hhhd.export.documents import read_section
from hhhd.export.notice import Notice
from hhhd.export.store import Store

_ENTRIES, _CURSORS = "journal", "cursors"


class JournalEntry(NamedTuple):
    number: int
    notice: Notice


class _SavedEntry(msgspec.Struct):
    """Its fields are a stored format."""

    notice: Notice
    followers: list[str]


class Journal:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.backlogs: dict[str, EventBacklog] = {}
        """By follower."""
        self._rows: dict[int, _SavedEntry] = {}
        self._numbers: dict[str, int] = {}
        """By text, so that followers who are owed the same event share its entry."""
        self._newest = 0

    def load(self) -> None:
        """Go by what the store holds, which another leader may have written."""
        cursors = read_section(self.store, _CURSORS, int)
        rows = read_section(self.store, _ENTRIES, msgspec.json.Decoder(_SavedEntry).decode)
        self._rows, self._numbers = {int(key): row for key, row in rows.items()}, {}
        self._newest = max([0, *cursors.values(), *self._rows])
        for name in self.backlogs.keys() | cursors.keys():
            backlog = self.backlog(name)
            backlog.notices.clear()
            backlog.newest = backlog._cursor = cursors.get(name, 0)
        for number, row in self._rows.items():
            row.followers = [name for name in row.followers if number > cursors.get(name, 0)]
            for backlog in map(self.backlog, row.followers):
                backlog.notices[number], backlog.newest = row.notice, number

    def backlog(self, follower: str) -> "EventBacklog":
        if follower not in self.backlogs:
            self.backlogs[follower] = EventBacklog(self, follower)
        return self.backlogs[follower]

    def _append(self, notice: Notice, follower: str, after: int) -> int:
        number = self._numbers.get(notice.text, 0)
        if number <= after:
            number = self._newest = self._numbers[notice.text] = self._newest + 1
            self._rows[number] = _SavedEntry(notice, [])
        self._rows[number].followers.append(follower)
        self._save(number)
        return number

    def _release(self, number: int, follower: str, *, is_behind_cursor: bool) -> None:
        row = self._rows[number]
        row.followers.remove(follower)
        if not row.followers:
            del self._rows[number]
            self._numbers.pop(row.notice.text, None)
            self.store.delete(_ENTRIES, f"{number:020}")
        elif not is_behind_cursor:
            self._save(number)

    def _forget(self, follower: str) -> None:
        del self.backlogs[follower]
        self.store.delete(_CURSORS, follower)
        # As they are stored, the entries that it had passed still name it.
        for number in self._rows:
            self._save(number)

    def _save(self, number: int) -> None:
        if self.store.outlives_process:
            text = msgspec.json.encode(self._rows[number]).decode()
            self.store.put(_ENTRIES, f"{number:020}", text)


class EventBacklog:
    """What one follower is owed, oldest first."""

    def __init__(self, journal: Journal, follower: str) -> None:
        self.follower = follower
        self.notices: OrderedDict[int, Notice] = OrderedDict()
        """By the number of the entry."""
        self.newest = 0
        """The number of the last entry that it was given."""
        self._cursor = 0
        self._journal = journal

    def __len__(self) -> int:
        return len(self.notices)

    def add(self, notice: Notice) -> JournalEntry:
        self.newest = self._journal._append(notice, self.follower, after=self.newest)
        self.notices[self.newest] = notice
        return JournalEntry(self.newest, notice)

    def oldest(self, limit: int | None = None) -> list[JournalEntry]:
        return [JournalEntry(*each) for each in islice(self.notices.items(), limit)]

    def advance(self, cursor: int) -> None:
        """The follower is done with every entry up to this one."""
        for number in list(takewhile(lambda number: number <= cursor, self.notices)):
            del self.notices[number]
            self._journal._release(number, self.follower, is_behind_cursor=True)
        self._cursor = max(self._cursor, cursor)
        self._journal.store.put(_CURSORS, self.follower, str(self._cursor))

    def trim(self, capacity: int) -> int:
        """Pass over the oldest entries that do not fit, and say how many they were."""
        if excess := self.oldest(max(len(self) - capacity, 0)):
            self.advance(excess[-1].number)
        return len(excess)

    def drop(self, numbers: Iterable[int]) -> None:
        """The follower will never get these, though it may still be owed earlier ones."""
        for number in numbers:
            del self.notices[number]
            self._journal._release(number, self.follower, is_behind_cursor=False)

    def close(self) -> None:
        """The follower is gone for good."""
        self.drop(list(self.notices))
        self._journal._forget(self.follower)
