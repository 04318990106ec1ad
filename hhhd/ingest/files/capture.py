"""One capture file or pipe, in the order in which it was written."""

import io
import mmap
import os
import stat
import weakref
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np

from hhhd.errors import InputError
from hhhd.ingest.files.ahead import ahead
from hhhd.ingest.files.compression import Stored
from hhhd.native.files._capture import Reader
from hhhd.native.records import HEADER_BYTES, NO_FILE, ROW_BYTES, Batch

STDIN = "-"
BATCH_RECORDS = 16_384
_CHUNKS_AHEAD = 3

Warn = Callable[[str], None]


class CaptureTotals(NamedTuple):
    ipv4: int = 0
    ipv6: int = 0
    bytes: int = 0
    skipped: tuple[int, ...] = (0, 0, 0, 0, 0)
    """The packets for each of SKIP_REASONS, and then those of an unknown link type."""
    offloaded: int = 0
    foreign_sections: int = 0
    offset: int = 0
    """How many of the decompressed bytes have been parsed."""
    waiting: int = 0
    """How many bytes follow those, and are not yet a whole record."""


class _Descriptor(int):
    """A file descriptor that stays open for as long as a batch may read a header from it."""

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        close(self)


class BatchPool:
    """Reuses the memory of batches that are gone, since fresh pages cost more than parsing."""

    def __init__(self) -> None:
        self._free: list[mmap.mmap] = []

    def take(self, file: int = NO_FILE) -> Batch:
        """Return a batch whose rows each stand for one packet, as the reader expects."""
        size, is_fresh = BATCH_RECORDS * (ROW_BYTES + HEADER_BYTES), not self._free
        memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE) if is_fresh else self._free.pop()
        used = np.frombuffer(
            memory, np.uint8, size if file == NO_FILE else BATCH_RECORDS * ROW_BYTES
        )
        weakref.finalize(used, self._free.append, memory).atexit = False
        batch = Batch.over(used, BATCH_RECORDS, file)
        if is_fresh:
            batch.packets[:] = 1
        return batch


class Capture:
    """The file is open only while one of the generators runs."""

    def __init__(self, path: str, decap: bool, warn: Warn, reads_fields: bool = False) -> None:
        self.path = path
        self.name = "standard input" if path == STDIN else path
        self.totals = CaptureTotals()
        self._options = decap, reads_fields
        self._warn = warn
        self._stored: Stored | None = None

    @property
    def position(self) -> int:
        """How many of the stored bytes have been read."""
        return self._stored.position if self._stored else self.totals.offset + self.totals.waiting

    def size(self) -> int | None:
        """Return the size in bytes, or None for a pipe."""
        with self._explained():
            status = None if self.path == STDIN else os.stat(self.path)
        return status.st_size if status and stat.S_ISREG(status.st_mode) else None

    def batches(
        self, pool: BatchPool, is_alone: bool = False
    ) -> Generator[tuple[Batch, bool], None, None]:
        """Yield each batch, with whether its stamps are out of order. Only the last is not full.

        Rows that will not be merged with another capture's can leave their headers in the file.
        """
        batch, filled, disordered = None, 0, False
        with self._explained(), closing(self._supplied()) as supplies:
            for reader, descriptor in supplies:
                file = (
                    _Descriptor(os.dup(descriptor))
                    if is_alone and descriptor != NO_FILE
                    else NO_FILE
                )
                while True:
                    batch = batch or pool.take(file)
                    filled, found = self._fill(reader, batch, filled)
                    disordered |= found
                    if filled < BATCH_RECORDS:
                        break
                    yield batch, disordered
                    batch, filled, disordered = None, 0, False
        if batch and filled:
            yield batch.trimmed(0, filled), disordered

    def udp_packets(self) -> Generator[tuple[int, bytes, int], None, None]:
        """Yield each result of `Reader.next_udp`."""
        with self._explained(), closing(self._supplied()) as supplies:
            for reader, _ in supplies:
                try:
                    for count, packet in enumerate(iter(reader.next_udp, None)):
                        if count % 256 == 0:
                            self.totals = CaptureTotals(*reader.totals())
                        yield packet
                finally:
                    self.totals = CaptureTotals(*reader.totals())

    def _fill(self, reader: Reader, batch: Batch, start: int) -> tuple[int, bool]:
        try:
            return reader.fill(batch.rows, start)
        finally:
            self.totals = CaptureTotals(*reader.totals())

    def _supplied(self) -> Generator[tuple[Reader, int], None, None]:
        """Yield the reader, and any file that it reads, each time that it is given more bytes."""
        file = io.FileIO(os.dup(0) if self.path == STDIN else self.path)
        was_cut = False
        with file:
            stored = Stored(file)
            if file.seekable() and not stored.is_compressed:
                file.seek(-len(stored.magic), os.SEEK_CUR)
                yield (reader := Reader(file.fileno(), *self._options)), file.fileno()
            else:
                self._stored, reader = stored, Reader(-1, *self._options)
                try:
                    with closing(ahead(stored.chunks(), _CHUNKS_AHEAD)) as plain:
                        for chunk in plain:
                            reader.feed(chunk)
                            yield reader, NO_FILE
                except EOFError:
                    was_cut = True
        reader.check_links()
        self._check_ending(was_cut, stored.is_compressed)

    def _check_ending(self, was_cut: bool, compressed: bool) -> None:
        offset, waiting = self.totals.offset, self.totals.waiting
        if not offset and waiting < 4 and not was_cut:
            raise ValueError(f"not a capture: it is {'too short' if waiting else 'empty'}")
        if waiting or was_cut:
            self._warn(
                f"{self.name}: cut short at offset {offset}{' once decompressed' * compressed}; "
                "everything before the cut is counted"
            )
        if self.totals.foreign_sections:
            self._warn(
                f"{self.name}: skipped {self.totals.foreign_sections} section(s) "
                "of an unknown pcapng version"
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror or error}") from None
        except ValueError as error:
            where = f" (at offset {self.totals.offset})" if self.totals.offset else ""
            raise InputError(f"{self.name}: {error}{where}") from None
