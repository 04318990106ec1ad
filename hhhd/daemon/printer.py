"""Events on standard output, in order and at least once, however slow the reader."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress

from hhhd.daemon.streams import write_all
from hhhd.detect.events import Event
from hhhd.export.delivery.waiting import DetachedThread
from hhhd.export.journal import Journal
from hhhd.export.notice import Notice

MAX_WAITING_EVENTS = 10_000

_STDOUT = 1
_BATCH = 64

log = logging.getLogger(__name__)


class Printer:
    def __init__(self, journal: Journal, describe: Callable[[Event], str]) -> None:
        """An event that `describe` has no words for is left out."""
        self.unwritten = 0
        self._store = journal.store
        self._backlog = journal.backlog("stdout")
        self._describe = describe
        self._thread = DetachedThread()
        self._writer: asyncio.Task[None] | None = None

    def publish(self, events: Iterable[Event]) -> None:
        """Print them, after any that the last run left in the journal."""
        for event in events:
            if line := self._describe(event):
                text = f"{line}\n".encode(errors="backslashreplace").decode()
                names = event.event, event.id, "", event.detector
                self._backlog.add(Notice(*names, event.prefix, text=text))
        if dropped := self._backlog.trim(MAX_WAITING_EVENTS):
            self.unwritten += dropped
            log.warning("nothing reads standard output, so its oldest events are dropped")
        if self._backlog and (self._writer is None or self._writer.done()):
            self._writer = asyncio.create_task(self._write())

    async def stop(self, seconds: float) -> None:
        if self._writer and not self._writer.done():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._writer, seconds)

    async def _write(self) -> None:
        while batch := self._backlog.oldest(_BATCH):
            # No reader may hear of an alert that a restart would not remember to end.
            await self._store.flushed()
            try:
                await self._thread.call(write_all, _STDOUT, "".join(n.text for _, n in batch))
            except OSError as error:
                if not self.unwritten:
                    log.warning("cannot print events (%s); other outputs go on", error.strerror)
                self.unwritten += len(batch)
            self._backlog.advance(batch[-1].number)
