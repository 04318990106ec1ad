"""What survives a restart: named sections of keys and text.

Memory holds the truth and the state file follows it, written by another thread, so that no
call here waits for a disk or fails with it.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from hhhd.export.snapshot import StoreHealth
from hhhd.export.statefile import StateFile, WriteError

RETRY_SECONDS = 2.0
PATIENCE_SECONDS = 0.2
"""The longest that a slow disk or replica may hold back an event."""

log = logging.getLogger(__name__)


class Replica(Protocol):
    """A copy of the store that is kept elsewhere."""

    def changed(self, section: str, key: str, text: str | None) -> None:
        """Called at each change, in order, and must not block. None deletes the key."""

    async def flushed(self) -> None:
        """Wait until the copy has the changes so far. A long wait is cancelled."""


class Store:
    """Call it from the event loop. Changes with no `await` between them are committed together.

    With no directory it keeps everything in memory, and needs neither opening nor a loop.
    """

    def __init__(self, directory: Path | None = None) -> None:
        self.replica: Replica | None = None
        self._file = None if directory is None else StateFile(directory)
        self._sections: defaultdict[str, dict[str, str]] = defaultdict(dict)
        self._deferred: dict[tuple[str, str], Callable[[], str]] = {}
        self._changes: dict[tuple[str, str], str | None] = {}
        self._thread = ThreadPoolExecutor(1, "store")
        self._writer: asyncio.Task[None] | None = None
        self._written = asyncio.Event()
        """Set once the latest change has been committed, or has failed."""
        self._written.set()
        self._problem = ""
        self._failures = 0

    @property
    def durable(self) -> bool:
        return self._file is not None

    @property
    def directory(self) -> Path | None:
        return self._file.path.parent if self._file else None

    def open(self) -> None:
        """Take the directory and read it, or raise an `HhhdError`."""
        if self._file:
            for section, key, text in self._file.open():
                self._sections[section][key] = text

    def load(self, section: str) -> dict[str, str]:
        """Everything in a section now, sorted by key."""
        self._make_deferred()
        return dict(sorted(self._sections[section].items()))

    def put(self, section: str, key: str, text: str) -> None:
        self._deferred.pop((section, key), None)
        if self._sections[section].get(key) != text:
            self._sections[section][key] = text
            self._change(section, key, text)
            if self.replica:
                self.replica.changed(section, key, text)

    def put_lazily(self, section: str, key: str, make: Callable[[], str]) -> None:
        """For a costly text. With no file and no replica, it is made only if it is ever read."""
        if self._file or self.replica:
            self.put(section, key, make())
        else:
            self._deferred[section, key] = make

    def delete(self, section: str, key: str) -> None:
        self._deferred.pop((section, key), None)
        if self._sections[section].pop(key, None) is not None:
            self._change(section, key, None)
            if self.replica:
                self.replica.changed(section, key, None)

    def records(self) -> dict[tuple[str, str], str]:
        """A copy of everything, by section and key."""
        self._make_deferred()
        return {
            (section, key): text
            for section, records in self._sections.items()
            for key, text in records.items()
        }

    def replace(self, records: Mapping[tuple[str, str], str]) -> None:
        """Hold these and nothing else. Due before any part of the daemon reads the store."""
        for place in self.records().keys() - records.keys():
            self.delete(*place)
        for place, text in records.items():
            self.put(*place, text)

    async def flushed(self) -> None:
        """Wait until the changes so far are committed, unless the disk is failing or slow."""
        written = self._written
        if written.is_set() and not self.replica:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_SECONDS):
                if self.replica:
                    await self.replica.flushed()
                await written.wait()
        written.set()

    def health(self) -> StoreHealth:
        path = str(self._file.path) if self._file else ""
        return StoreHealth(path, not self._problem, self._problem, self._failures)

    async def close(self) -> None:
        """Commit what is left and give up the directory. Later changes stay in memory."""
        file, self._file = self._file, None
        if self._writer and self._problem:
            self._writer.cancel()
        if self._writer:
            await asyncio.wait([self._writer])
        if file:
            if self._problem:
                await self._commit(file)
            await asyncio.get_running_loop().run_in_executor(self._thread, file.close)
        self._thread.shutdown(wait=False)

    def _make_deferred(self) -> None:
        for place, make in list(self._deferred.items()):
            self.put(*place, make())

    def _change(self, section: str, key: str, text: str | None) -> None:
        # While the disk fails, changes are not piled up: everything is rewritten afterwards.
        if self._file is None or self._problem:
            return
        if not self._changes:
            self._written = asyncio.Event()
        self._changes[section, key] = text
        if self._writer is None or self._writer.done():
            self._writer = asyncio.get_running_loop().create_task(self._write(self._file))

    async def _write(self, file: StateFile) -> None:
        while self._changes or self._problem:
            if self._problem:
                await asyncio.sleep(RETRY_SECONDS)
            await self._commit(file)

    async def _commit(self, file: StateFile) -> None:
        rewrite = bool(self._problem)
        changes, self._changes, written = self._changes, {}, self._written
        if rewrite:
            changes = {**self.records()}
        try:
            loop = asyncio.get_running_loop()
            await loop.run_in_executor(self._thread, file.write, changes, rewrite)
        except WriteError as error:
            if not rewrite:
                log.error("%s; detection goes on, but a restart would lose alerts", error)
            self._problem = str(error)
            self._failures += 1
            self._changes = {}
            self._written.set()
        else:
            if rewrite:
                log.info("%s can be written again", file.path)
                self._problem = ""
                self._catch_up(changes)
        finally:
            written.set()

    def _catch_up(self, saved: dict[tuple[str, str], str | None]) -> None:
        """Queue what changed while `saved` was being written."""
        now = self.records()
        for place in saved.keys() | now.keys():
            if saved.get(place) != now.get(place):
                self._change(*place, now.get(place))
