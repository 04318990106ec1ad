"""What survives a restart: named sections of keys and text.

Memory holds the truth and the state file follows it, written by another thread, so that no
call here waits for a disk or fails with it.
"""

from __future__ import annotations

import asyncio
import logging
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from hhhd.errors import HhhdError
from hhhd.export.snapshot import StoreHealth

if TYPE_CHECKING:
    from hhhd.export.statefile import StateFile

RETRY_SECONDS = 2.0
LONGEST_WAIT_SECONDS = 0.2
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
        self._file: StateFile | None = None
        if directory is not None:
            from hhhd.export import statefile

            self._file = statefile.StateFile(directory)
        self._sections: defaultdict[str, dict[str, str]] = defaultdict(dict)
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
    def outlives_process(self) -> bool:
        """If not, whoever has its own copy in memory need not spend time on saving it here."""
        return self._file is not None or self.replica is not None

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
        return dict(sorted(self._sections[section].items()))

    def get(self, section: str, key: str) -> str | None:
        return self._sections[section].get(key)

    def put(self, section: str, key: str, text: str) -> None:
        if self._sections[section].get(key) != text:
            self._sections[section][key] = text
            self._change(section, key, text)
            if self.replica:
                self.replica.changed(section, key, text)

    def delete(self, section: str, key: str) -> None:
        if self._sections[section].pop(key, None) is not None:
            self._change(section, key, None)
            if self.replica:
                self.replica.changed(section, key, None)

    def clear(self, section: str) -> None:
        for key in list(self._sections[section]):
            self.delete(section, key)

    def records(self) -> dict[tuple[str, str], str]:
        """A copy of everything, by section and key."""
        return {
            (section, key): text
            for section, records in self._sections.items()
            for key, text in records.items()
        }

    def replace(self, records: Mapping[tuple[str, str], str]) -> None:
        """Hold these and nothing else. Call it before the daemon's parts read the store."""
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
            async with asyncio.timeout(LONGEST_WAIT_SECONDS):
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
        # Once the store is closing, `close` makes the one last try.
        while self._changes or (self._problem and self._file):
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
        except HhhdError as error:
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
