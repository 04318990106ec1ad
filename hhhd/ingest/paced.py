"""A capture file as a live source: played in real time, over and over."""

import logging
import time
from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hhhd.counting import SECOND, Coverage, Interval, Scope
from hhhd.errors import InputError
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.record_source import RecordSource
from hhhd.ingest.source import SourceHealth, next_boundary
from hhhd.native.records import Batch

LONGEST_SILENCE = 60 * SECOND
"""A longer gap between packets is cut to this."""
SHORTEST_LAP = SECOND // 10
"""A shorter capture is padded with silence, so that a handful of packets is no flood."""

_RETRY_AFTER = 5 * SECOND

log = logging.getLogger(__name__)


class PacedCapture(RecordSource):
    def __init__(
        self, path: Path, scopes: Sequence[Scope], interval: int, *, decap: bool = False
    ) -> None:
        super().__init__(scopes)
        self.interval = interval
        self._path = path
        self._decap = decap
        self._health = SourceHealth(str(path), "file")
        self._warnings: set[str] = set()
        self._laps: Generator[Batch, None, None] | None = None
        self._retry_at = 0
        self._time = 0
        self._is_aligned = False

    def align(self) -> None:
        """End every interval at a multiple of its length in Unix time."""
        self._is_aligned = True

    def open(self) -> None:
        self._time = time.monotonic_ns()
        self._begin()

    def close(self) -> None:
        if self._laps:
            self._laps.close()

    def health(self) -> list[SourceHealth]:
        return [replace(self._health, skipped=self._health.skipped.copy())]

    def read(self, now: int) -> Interval | None:
        start, end = self._time, self._time + self.interval
        if self._is_aligned:
            end = next_boundary(start + self.interval // 2, _epoch(), self.interval)
        if end > now:
            return None
        try:
            if not self._health.up and start >= self._retry_at:
                self._begin()
                log.info("%s is playing again", self._path)
            if self._health.up:
                self._play_until(end)
        except InputError as error:
            if self._health.up:
                log.error("%s; waiting for the file to be put right", error)
            self._health.up, self._health.detail, self._retry_at = (
                False,
                str(error),
                end + _RETRY_AFTER,
            )
        self._time = end
        counts = self._take_counts()
        coverage = Coverage.WHOLE if self._health.up else Coverage.VOID
        return Interval(start, end, counts, coverage, epoch=_epoch())

    def _begin(self) -> None:
        self._opening_epoch = _epoch()
        self._laps = self._loop(self._time + self._opening_epoch)
        self._unplayed = next(self._laps)
        self._health.up, self._health.detail = True, ""

    def _play_until(self, end: int) -> None:
        assert self._laps
        while True:
            batch = self._unplayed
            due = int(np.searchsorted(batch.times, end + self._opening_epoch))
            if due:
                self._count(batch.part(0, due))
            if due < len(batch):
                self._unplayed = batch.part(due)
                return
            self._unplayed = next(self._laps)

    def _count(self, batch: Batch) -> None:
        self._add(batch)
        ipv4 = int(np.count_nonzero(batch.versions == 4))
        self._health.ipv4 += ipv4
        self._health.ipv6 += len(batch) - ipv4
        self._health.bytes += int(batch.bytes.sum())

    def _loop(self, clock: int) -> Generator[Batch, None, None]:
        """The file's batches without end, restamped to follow each other from `clock` on."""
        while True:
            began, packets, previous = clock, 0, None
            for batch in self._lap():
                times = batch.times
                gaps = np.diff(times, prepend=times[0] if previous is None else previous)
                previous = times[-1]
                times[:] = clock + gaps.clip(0, LONGEST_SILENCE).cumsum()
                clock, packets = int(times[-1]), packets + len(batch)
                yield batch
            if not packets:
                raise InputError(f"cannot play {self._path}: it holds no IP packet with a time")
            usual_gap = (clock - began) // max(packets - 1, 1)
            clock = max(clock + usual_gap, began + SHORTEST_LAP)

    def _lap(self) -> Generator[Batch, None, None]:
        if self._path.exists() and not self._path.is_file():
            raise InputError(f"cannot play {self._path}: only a regular file can be looped")
        captures = Captures([str(self._path.absolute())], decap=self._decap, warn=self._warn)
        counted: Counter[str] = Counter()
        for batch in captures.batches():
            skipped = captures.health().skipped.copy()
            self._health.skipped += skipped - counted
            counted = skipped
            if batch.stray:
                self._health.skipped["no_time"] += len(batch)
            else:
                yield batch
        self._health.skipped += captures.health().skipped - counted

    def _warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            log.warning("%s", message)


def _epoch() -> int:
    return time.time_ns() - time.monotonic_ns()
