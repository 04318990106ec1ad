"""What lies between the detectors and one output: its gate, its outbox and its health."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from hhhd.export.delivery.gate import Gate
from hhhd.export.delivery.notice import Notice
from hhhd.export.delivery.outbox import Entry, Outbox
from hhhd.export.delivery.receipt import Receipt
from hhhd.export.delivery.saved import SavedNotices
from hhhd.export.documents import Documents
from hhhd.export.health import OutputHealth, OutputKind
from hhhd.export.settings import Filter
from hhhd.export.store import Store

QUIET_SECONDS = 10.0
"""The least time between two warnings of one kind about one output."""

_NAMES = "outputs"
_LISTED_PREFIXES = 100

log = logging.getLogger(__name__)


def saved_names(store: Store) -> list[str]:
    """The outputs for which the store may hold something."""
    return list(store.load(_NAMES))


def forget(store: Store, name: str) -> None:
    """Drop what is kept for an output that is gone, and say what it never heard."""
    sections = _sections(store, name)
    prefixes = sorted({notice.prefix for saved in sections for notice in saved.load().values()})
    if prefixes:
        log.warning(
            "output %s is no longer configured, and misses events about %d prefixes: %s",
            name,
            len(prefixes),
            " ".join(map(str, prefixes[:_LISTED_PREFIXES])),
        )
    for saved in sections:
        saved.clear()
    _floods(store, name).clear()
    Receipt(store.directory, name).discard()
    store.delete(_NAMES, name)


def _sections(store: Store, name: str) -> tuple[SavedNotices, SavedNotices]:
    return SavedNotices(store, f"outbox/{name}"), SavedNotices(store, f"told/{name}")


def _floods(store: Store, name: str) -> Documents:
    return Documents(store, f"floods/{name}", 1)


class Channel:
    def __init__(
        self, name: str, kind: OutputKind, store: Store, is_own: Callable[[Notice], bool]
    ) -> None:
        self.name = name
        self.kind = kind
        self.floods = _floods(store, name)
        """What an output for people has been told of."""
        self._store = store
        queued, told = _sections(store, name)
        self._outbox = Outbox(queued, 1, self._overflowed)
        self._gate = Gate(told, self._outbox, self._spared, is_own)
        self._receipt = Receipt(store.directory, name)
        self._committed = 0
        """The number of the newest entry that need not wait for the disk."""
        self._health = OutputHealth(name, kind)
        self._filled = asyncio.Event()
        self._emptied = asyncio.Event()
        self._leaving = asyncio.Event()
        self._warned_at: dict[str, float] = {}

    def open(self, capacity: int, alive: Collection[str]) -> None:
        """Take up what the store holds. `alive` has the ids of all that is active."""
        self._store.put(_NAMES, self.name, "")
        self._outbox.capacity = capacity
        self._outbox.load(self._receipt.covered)
        self._gate.load(alive, time.time_ns())

    def refilter(self, rules: Filter | None, capacity: int, active: Iterable[Notice]) -> None:
        self._outbox.capacity = capacity
        self._gate.refilter(rules, active, time.time_ns())
        self._filled.set()

    def offer(self, notices: Sequence[Notice]) -> None:
        now = time.time_ns()
        for notice in notices:
            self._gate.offer(notice, now)
        self._gate.admit_waiting()
        self._filled.set()

    async def filled(self) -> None:
        while not self._outbox:
            self._filled.clear()
            await self._filled.wait()

    async def take(self, limit: int) -> list[Entry]:
        """Wait for the oldest entries. They stay queued until they are settled."""
        await self.filled()
        entries = self._outbox.peek(limit)
        # What an output has heard must be on disk first, or a crash would lose its end.
        if entries[-1][0] > self._committed:
            newest = self._outbox.last
            await self._store.flushed()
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
            while self._outbox:
                self._emptied.clear()
                await self._emptied.wait()
        finally:
            self._leaving.clear()

    def delivered(self, entries: Sequence[Entry]) -> None:
        self._health.delivered += len(entries)
        self.reached()
        self.settle(entries)

    def refused(self, entries: Sequence[Entry], cause: str) -> None:
        """The output works, but will not have these events."""
        self._health.dropped["refused"] += len(entries)
        for _, notice in entries[:_LISTED_PREFIXES]:
            log.error("output %s refused %s %s: %s", self.name, notice.event, notice.prefix, cause)
        self.settle(entries)

    async def write_receipt(self, entries: Sequence[Entry]) -> None:
        """Once these are settled: see that a crash from now on does not repeat them."""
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
            queued=len(self._outbox),
            capacity=self._outbox.capacity,
            dropped=self._health.dropped.copy(),
            spared=self._health.spared.copy(),
        )

    def settle(self, entries: Sequence[Entry]) -> None:
        self._outbox.remove(number for number, _ in entries)
        self._gate.admit_waiting()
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
