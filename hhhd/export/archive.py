"""Sampled headers on disk, one pcap for each sample, under a quota."""

import logging
import os
import re
import struct
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Semaphore

from hhhd.counting import SECOND, SampledPacket
from hhhd.detect.events import Hitter, rfc3339
from hhhd.errors import InputError
from hhhd.export.settings import ArchiveSettings

MAX_QUEUED_SAMPLES = 256
"""While this many samples wait for a slow disk, more are counted in `lost` and not saved."""

_OURS = re.compile(r"\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{16}\.pcap")
_NANOSECOND_MAGIC, _RAW_IP, _SNAPLEN = 0xA1B23C4D, 101, 128
_FILE_HEADER = struct.pack("<IHHiIII", _NANOSECOND_MAGIC, 2, 4, 0, 0, _SNAPLEN, _RAW_IP)
_RECORD = struct.Struct("<IIII")
_DISK_BLOCK = 4096

log = logging.getLogger(__name__)


class SampleArchive:
    """Writes on a thread of its own. It deletes only files that are named like its own."""

    def __init__(self, settings: ArchiveSettings) -> None:
        self.settings = settings
        self._thread = ThreadPoolExecutor(1, "archive")
        self._room = Semaphore(MAX_QUEUED_SAMPLES)
        self._sizes: dict[str, int] = {}
        """The size of each file on disk, oldest first."""
        self._used = 0
        self._overflowed = 0
        self._failed = 0

    @property
    def lost(self) -> int:
        return self._overflowed + self._failed

    def open(self) -> None:
        directory = self.settings.directory
        try:
            directory.mkdir(mode=0o750, parents=True, exist_ok=True)
            for path in sorted(directory.iterdir()):
                if _OURS.fullmatch(path.name):
                    self._account(path.name, path.stat().st_size)
            self._make_room(0)
        except OSError as error:
            raise InputError(f"cannot save samples in {directory}: {error.strerror}") from None
        if not os.access(directory, os.W_OK):
            raise InputError(f"cannot save samples in {directory}: it is not writable")

    def save(self, hitter: Hitter, packets: Sequence[SampledPacket]) -> None:
        """It never blocks. A header rebuilt from a flow record is no evidence, and is left out."""
        seen = [packet for packet in packets if not packet.synthetic]
        if not seen:
            return
        if self._room.acquire(blocking=False):
            self._thread.submit(self._write, hitter.id, seen)
        else:
            self._overflowed += 1
            self._warn("the disk is too slow")

    def close(self) -> None:
        """Waits for the samples that are queued."""
        self._thread.shutdown()

    def _write(self, event_id: str, packets: list[SampledPacket]) -> None:
        stamp = rfc3339(packets[0].time).replace("-", "").replace(":", "")
        path = self.settings.directory / f"{stamp}-{event_id}.pcap"
        content = b"".join([_FILE_HEADER, *map(_record, packets)])
        try:
            self._make_room(_on_disk(len(content)))
            self._account(path.name, len(content))
            _create(path, content)
        except OSError as error:
            self._failed += 1
            self._warn(error.strerror)
        finally:
            self._room.release()

    def _account(self, name: str, size: int) -> None:
        self._used += _on_disk(size) - self._sizes.get(name, 0)
        self._sizes[name] = _on_disk(size)

    def _make_room(self, size: int) -> None:
        while self._sizes and self._used + size > self.settings.quota:
            oldest = next(iter(self._sizes))
            (self.settings.directory / oldest).unlink(missing_ok=True)
            self._used -= self._sizes.pop(oldest)

    def _warn(self, cause: str | None) -> None:
        if self.lost.bit_count() == 1:  # It warns of the 1st, the 2nd, the 4th, and so on.
            where = self.settings.directory
            log.warning("cannot save a sample in %s: %s (%d lost so far)", where, cause, self.lost)


def _on_disk(size: int) -> int:
    return -(-size // _DISK_BLOCK) * _DISK_BLOCK


def _record(packet: SampledPacket) -> bytes:
    seconds, nanoseconds = divmod(packet.time, SECOND)
    length = max(packet.wire_length, len(packet.header))
    return _RECORD.pack(seconds % 2**32, nanoseconds, len(packet.header), length) + packet.header


def _create(path: Path, content: bytes) -> None:
    """Packets are other people's traffic, so the file is not for everyone to read."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
    with open(os.open(path, flags, 0o640), "wb") as file:
        file.write(content)
