"""What lies between the journal and one output: its gate, its outbox and its health."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from hhhd.export.alerts import OpenAlerts
from hhhd.export.delivery.filter import NoticeFilter
from hhhd.export.delivery.gate import Gate
from hhhd.export.delivery.outbox import MAX_IN_FLIGHT, Outbox
from hhhd.export.delivery.receipt import Receipt
from hhhd.export.health import OutputHealth, OutputKind
from hhhd.export.journal import EventBacklog, JournalEntry
from hhhd.export.notice import Notice, Topic
from hhhd.export.settings import Filter
from hhhd.export.site import Site
from hhhd.export.store import Store

QUIET_SECONDS = 10.0
"""The least time between two warnings of one kind about one output."""

_LISTED_PREFIXES = 100

log = logging.getLogger(__name__)


class Channel:
    def __init__(self, name: str, backlog: EventBacklog, store: Store, *, for_people: bool) -> None:
        self.name, self.for_people = name, for_people
        self.kind: OutputKind = "webhook"
        self.store = store
        self._health = OutputHealth(name, self.kind)
        self._filled = asyncio.Event()
        self._emptied = asyncio.Event()
        self._leaving = asyncio.Event()
        self._warned_at: dict[str, float] = {}
        self._committed = 0
        """The number of the newest entry that need not wait for the disk."""
        self._backlog = backlog
        section = f"told-floods/{name}" if for_people else f"told/{name}"
        self._outbox = Outbox(backlog, store, section, self._overflowed)
        self._receipt = Receipt(store.directory, backlog.follower)
        self._outbox.settle(self._outbox.peek(len(self._receipt.covered(backlog.oldest()))))
        self._outbox.peek(MAX_IN_FLIGHT)  # These may have been on their way at the last stop.
        self.gate = Gate(self._outbox, self._spared)

    def open(self, capacity: int, is_open: Callable[[Notice], bool]) -> None:
        """End what the output was told before a restart, if it is no longer open."""
        self._outbox.capacity = capacity
        if not self._backlog:
            self._backlog.advance(self._backlog.newest)  # Its cursor shows that the output exists.
        self.gate.end_where(lambda told: not is_open(told), "not_confirmed", time.time_ns())

    def forget(self) -> None:
        """Drop all that is kept for an output that is gone, and say what it never heard."""
        missed = [*self._backlog.notices.values(), *self.gate.told.values()]
        if prefixes := sorted({notice.prefix for notice in missed}):
            log.warning(
                "output %s is no longer configured, and misses events about %d prefixes: %s",
                self.name,
                len(prefixes),
                " ".join(map(str, prefixes[:_LISTED_PREFIXES])),
            )
        self._outbox.close()
        self._receipt.discard()

    def follow(self, rules: Filter, site: Site, capacity: int, alerts: OpenAlerts) -> set[Topic]:
        """Apply these settings to what is open, and give the topics that the output wants."""
        test = NoticeFilter(rules, site.sides, for_people=self.for_people)
        self._outbox.capacity = capacity
        self.gate.refilter(test, alerts.confirmed(test.topics), time.time_ns())
        self._filled.set()
        return test.topics

    def end_all(self) -> None:
        """Queue an end for all that the output knows as open, and nothing more from now on."""
        self.gate.refilter(None, (), time.time_ns())
        self._filled.set()

    def offer(self, notices: Sequence[Notice], confirmed: Sequence[Notice]) -> None:
        """What is `confirmed` after a restart is news only if the output has not heard of it."""
        now = time.time_ns()
        for notice in notices:
            self.gate.offer(notice, now)
        self.gate.catch_up(confirmed, now)
        self.gate.admit_waiting()
        if self._backlog:
            self._filled.set()

    async def filled(self) -> None:
        while not self._backlog:
            self._filled.clear()
            await self._filled.wait()

    async def take(self, limit: int) -> list[JournalEntry]:
        """Wait for the oldest entries. They stay queued until they are settled."""
        await self.filled()
        entries = self._outbox.peek(limit)
        # What an output has heard must be on disk first, or a crash would lose its end.
        if entries[-1].number > self._committed:
            newest = self._backlog.newest
            await self.store.flushed()
            self._committed = newest
        return entries

    async def linger(self, seconds: float) -> None:
        """Let more events arrive, unless someone waits for the outbox to drain."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._leaving.wait()

    async def drained(self) -> None:
        self._leaving.set()
        try:
            while self._backlog:
                self._emptied.clear()
                await self._emptied.wait()
        finally:
            self._leaving.clear()

    def delivered(self, entries: Sequence[JournalEntry]) -> None:
        self._health.delivered += len(entries)
        self.reached()
        self.settle(entries)

    def refused(self, entries: Sequence[JournalEntry], cause: str) -> None:
        """The output works, but will not have these events."""
        self._health.dropped["refused"] += len(entries)
        for _, notice in entries[:_LISTED_PREFIXES]:
            log.error("output %s refused %s %s: %s", self.name, notice.event, notice.prefix, cause)
        self.settle(entries)

    async def write_receipt(self, entries: Sequence[JournalEntry]) -> None:
        """See that a crash from now on does not repeat these entries, which are settled."""
        if entries:
            await self._receipt.write(entries[-1])

    def reached(self) -> None:
        if self._health.failures and not self._health.up:
            log.info("output %s works again", self.name)
        self._health.up, self._health.detail = True, ""

    def failed(self, cause: str) -> None:
        if cause != self._health.detail:
            self._warn(cause, "%s; trying again", cause)
        self._health.failures += 1
        self.unavailable(cause)

    def unavailable(self, cause: str) -> None:
        self._health.up, self._health.detail = False, cause

    def health(self) -> OutputHealth:
        return replace(
            self._health,
            kind=self.kind,
            queued=len(self._backlog),
            capacity=self._outbox.capacity,
            dropped=self._health.dropped.copy(),
            spared=self._health.spared.copy(),
        )

    def settle(self, entries: Sequence[JournalEntry]) -> None:
        self._outbox.settle(entries)
        self.gate.admit_waiting()
        self._emptied.set()

    def _overflowed(self, count: int) -> None:
        self._health.dropped["overflow"] += count
        total = self._health.dropped["overflow"]
        self._warn("overflow", "its outbox is full; events dropped so far: %d", total)

    def _spared(self, notice: Notice, guard: str) -> None:
        self._health.spared[guard] += 1
        self._warn(guard, "not told of %s, because of the guard %s", notice.prefix, guard)

    def _warn(self, kind: str, message: str, *values: object) -> None:
        now = time.monotonic()
        self._warned_at = {k: at for k, at in self._warned_at.items() if now - at < QUIET_SECONDS}
        if kind not in self._warned_at:
            self._warned_at[kind] = now
            log.warning(f"output %s: {message}", self.name, *values)
