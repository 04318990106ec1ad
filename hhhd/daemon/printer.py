"""Events on standard output, in order and at least once, however slow the reader."""

import asyncio
import json
import logging
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import islice

from hhhd.daemon.saved import UNREADABLE, from_saved, to_saved
from hhhd.daemon.streams import write_all
from hhhd.detect.events import Event
from hhhd.export.delivery.waiting import DetachedThread
from hhhd.export.store import Store

MAX_WAITING_EVENTS = 10_000

_SECTION = "stdout"
_STDOUT = 1
_BATCH = 64

log = logging.getLogger(__name__)


class Printer:
    def __init__(self, store: Store, describe: Callable[[Event], str]) -> None:
        """An event that `describe` has no words for is left out."""
        self.unwritten = 0
        self._store = store
        self._describe = describe
        self._waiting: OrderedDict[str, str] = OrderedDict()
        self._serial = 0
        self._thread = DetachedThread()
        self._writer: asyncio.Task[None] | None = None

    def start(self) -> None:
        """Print what the last run left unprinted."""
        left_over = []
        for key, text in self._store.load(_SECTION).items():
            self._store.delete(_SECTION, key)
            try:
                left_over.append(from_saved(json.loads(text)))
            except UNREADABLE:
                self.unwritten += 1
        self.publish(left_over)

    def publish(self, events: Iterable[Event]) -> None:
        for event in events:
            if not (line := self._describe(event)):
                continue
            self._serial += 1
            key = f"{self._serial:016}"
            self._waiting[key] = line + "\n"
            self._store.put_lazily(_SECTION, key, partial(_saved_text, event))
            if len(self._waiting) > MAX_WAITING_EVENTS:
                self._forget(next(iter(self._waiting)))
                self.unwritten += 1
                log.warning("nothing reads standard output, so its oldest events are dropped")
        if self._waiting and (self._writer is None or self._writer.done()):
            self._writer = asyncio.create_task(self._write())

    async def stop(self, seconds: float) -> None:
        if self._writer:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._writer, seconds)

    async def _write(self) -> None:
        while batch := dict(islice(self._waiting.items(), _BATCH)):
            # No reader may hear of an alert that a restart would not remember to end.
            await self._store.flushed()
            try:
                await self._thread.call(write_all, _STDOUT, "".join(batch.values()))
            except OSError as error:
                if not self.unwritten:
                    log.warning("cannot print events (%s); other outputs go on", error.strerror)
                self.unwritten += len(batch)
            for key in batch:
                self._forget(key)

    def _forget(self, key: str) -> None:
        self._waiting.pop(key, None)
        self._store.delete(_SECTION, key)


def _saved_text(event: Event) -> str:
    return json.dumps(to_saved(event))
