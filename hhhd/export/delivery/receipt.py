"""A copy of an output's cursor that is written without waiting for the store to commit.

A commit waits for the disk, which allows some dozens a second. A receipt is only written to the
page cache, which outlives the process. It can prevent repeats and nothing else, so it does no harm
when it is lost, stale or damaged: it counts only if it matches an entry of the journal exactly.
"""

import asyncio
import hashlib
import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from hhhd.export.journal import JournalEntry
from hhhd.export.store import LONGEST_WAIT_SECONDS

_BURST_SECONDS = 0.02
_WRITER = ThreadPoolExecutor(1, "receipts")


class Receipt:
    def __init__(self, directory: Path | None, output: str) -> None:
        self._path = directory and directory / f"receipt-v1-{_digest(output).hex()}"
        self._writing: asyncio.Future[None] | None = None
        self._began_at = -math.inf

    def covered(self, entries: list[JournalEntry]) -> list[JournalEntry]:
        """Those of a backlog's entries that were delivered before the daemon stopped."""
        with suppress(OSError, ValueError):
            if self._path:
                last = self._path.read_bytes()
                return entries[: [_mark(entry) for entry in entries].index(last) + 1]
        return []

    async def write(self, entry: JournalEntry) -> None:
        """A disk that is stuck holds up only one call, and only briefly."""
        if not self._path or (self._writing and not self._writing.done()):
            return
        previous, self._began_at = self._began_at, time.monotonic()
        if self._began_at - previous < _BURST_SECONDS:
            # The file has just taken a write at once, and a thread would halve a burst's pace.
            _overwrite(self._path, _mark(entry))
        else:
            loop = asyncio.get_running_loop()
            self._writing = loop.run_in_executor(_WRITER, _overwrite, self._path, _mark(entry))
            await asyncio.wait([self._writing], timeout=LONGEST_WAIT_SECONDS)

    def discard(self) -> None:
        if self._path:
            _WRITER.submit(self._path.unlink, missing_ok=True)


def _digest(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=8).digest()


def _mark(entry: JournalEntry) -> bytes:
    return _digest(f"{entry.number} {entry.notice.text}")


def _overwrite(path: Path, mark: bytes) -> None:
    # The store reports a failing disk.
    with suppress(OSError), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb", 0) as file:
        file.write(mark)
