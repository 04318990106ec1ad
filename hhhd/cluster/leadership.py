"""Which detector leads, and how its state reaches the others.

Each detector goes by its own monotonic clock. The leader acts for `LEASE` seconds from when it sent
its last entry that was taken. A standby claims the lease when it has read the stream for `TAKEOVER`
seconds without a new entry, and it starts that wait again whenever it cannot read the stream. So
the lease also runs from any moment at which the leader can show that nobody could read it.
"""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Protocol

from hhhd.cluster.stream import StateStream, StreamEntry, StreamError
from hhhd.export.store import Store

LEASE = 7.0
"""This is long enough to notice that a node is dead, and to move to another."""
TAKEOVER = LEASE + 0.5
"""The old leader has the difference in which to stop its outputs."""

_RENEW_SECONDS = 0.5
_POLL_SECONDS = 0.2
_RESIGN_SECONDS = 0.6
_OVERDUE_SECONDS = 1.5
"""When it has not renewed the lease for this long, the leader asks the nodes why."""

log = logging.getLogger(__name__)


class Candidate(Protocol):
    leading: bool

    def lead(self) -> None: ...
    async def step_down(self) -> None: ...
    def stand_by(self, leader: str) -> None: ...


class Leadership:
    """It is also the store's `Replica`, and so hears of each change to the state."""

    def __init__(
        self, stream: StateStream, store: Store, candidate: Candidate, instance: str
    ) -> None:
        self.terms = 0
        self.detail = ""
        self._stream, self._store, self._candidate = stream, store, candidate
        self._instance = instance
        self._is_caught_up = False
        self._watched: tuple[StreamEntry | None, float] | None = None
        """Another's latest entry, and since when it has been seen to be the latest."""
        self._is_standing_by = False
        self._outage_at = 0.0
        """The latest time at which the stream is known to have been unavailable to everyone."""
        self._changes: dict[tuple[str, str], str | None] = {}
        self._changed = asyncio.Event()
        self._written = asyncio.Event()
        self._written.set()
        self._turning = asyncio.Lock()

    @property
    def holds_lease(self) -> bool:
        """This is right at any instant, even in a process that has just been resumed."""
        return self._stream.is_ours and self._time_left() > 0

    @property
    def leader(self) -> str:
        if self.holds_lease:
            return self._instance
        latest = self._watched and self._watched[0]
        return latest.instance if latest else ""

    def changed(self, section: str, key: str, text: str | None) -> None:
        if not self._changes:
            self._written = asyncio.Event()
        self._changes[section, key] = text
        self._changed.set()

    async def flushed(self) -> None:
        if not self.detail:
            await self._written.wait()

    async def run(self) -> None:
        while True:
            try:
                await self._take_turn()
                self.detail = ""
            except StreamError as error:
                self._is_caught_up, self._watched = False, None
                if str(error) not in ("", self.detail):
                    log.warning("%s; trying again", error)
                self.detail = str(error)
                await asyncio.sleep(_POLL_SECONDS)

    async def guard_lease(self) -> None:
        """Stop acting when the lease runs out, whatever `run` is waiting for."""
        while True:
            await asyncio.sleep(self._time_left() if self.holds_lease else _POLL_SECONDS)
            if not self.holds_lease:
                await self._step_down("the lease could not be renewed")

    async def outlast_elections(self) -> None:
        """Keep the lease while JetStream replaces a dead node, which can take longer than that."""
        while True:
            await asyncio.sleep(_RENEW_SECONDS)
            asked_at = time.monotonic()
            if self.holds_lease and asked_at - self._stream.written_at > _OVERDUE_SECONDS:
                is_outage = await self._stream.is_unavailable_to_all()
                if is_outage and self.holds_lease:
                    self._outage_at = asked_at

    async def resign(self) -> None:
        """Write the last changes and let a standby lead at once. Call it after `run` has ended."""
        if self._stream.is_ours:
            with suppress(StreamError, TimeoutError):
                async with asyncio.timeout(_RESIGN_SECONDS):
                    await self._stream.catch_up()
                    if self._stream.is_ours:
                        await self._write("")

    def _time_left(self) -> float:
        return max(self._stream.written_at, self._outage_at) + LEASE - time.monotonic()

    async def _take_turn(self) -> None:
        stream = self._stream
        if not (self._is_caught_up and stream.is_ours):
            await stream.catch_up()
            self._is_caught_up = True
        if not stream.is_ours:
            if not await self._is_vacant():
                return await asyncio.sleep(_POLL_SECONDS)
            await stream.write(self._instance, {})
        if stream.records is not None:
            self._store.replace(stream.records)
            stream.records = None

        await self._write(self._instance)
        self._watched, self.detail = None, ""
        async with self._turning:
            if self.holds_lease and not self._candidate.leading:
                log.info("leading")
                self.terms, self._is_standing_by = self.terms + 1, False
                self._candidate.lead()
        with suppress(TimeoutError):
            async with asyncio.timeout(_RENEW_SECONDS):
                await self._changed.wait()
        return None

    async def _is_vacant(self) -> bool:
        latest = self._stream.latest
        await self._step_down("another detector has taken the lease")
        if latest is None or not latest.instance:
            return True
        if not self._is_standing_by:
            self._is_standing_by = True
            self._candidate.stand_by(latest.instance)
            log.info("standing by, while %s leads", latest.instance)
        if self._watched is None or self._watched[0] is not latest:
            self._watched = latest, time.monotonic()
        return time.monotonic() - self._watched[1] >= TAKEOVER

    async def _write(self, instance: str) -> None:
        changes, self._changes, written = self._changes, {}, self._written
        self._changed.clear()
        try:
            if self._stream.wants_snapshot:
                await self._stream.write(instance, self._store.records(), is_snapshot=True)
            else:
                await self._stream.write(instance, changes)
        except BaseException:
            self._changes = changes | self._changes
            raise
        finally:
            written.set()

    async def _step_down(self, cause: str) -> None:
        async with self._turning:
            if self._candidate.leading:
                log.warning("no longer leading: %s", cause)
                await self._candidate.step_down()
