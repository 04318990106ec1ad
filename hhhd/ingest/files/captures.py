"""Capture files, or standard input, as one stream in time order."""

import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hhhd.errors import InputError
from hhhd.ingest.files.ahead import ahead
from hhhd.ingest.files.capture import STDIN, BatchPool, Capture, Warn
from hhhd.ingest.files.merging import Waiting, merge_batches, merge_items
from hhhd.ingest.files.ordering import in_order
from hhhd.ingest.files.stream import Progress
from hhhd.ingest.source import SourceHealth
from hhhd.native.records import NO_TIME, SKIP_REASONS, Batch

if TYPE_CHECKING:
    from hhhd.ingest.files.datagrams import Datagram

_BATCHES_AHEAD = 8
"""With this many, the reader can go on while the detectors work through a busy interval."""
_SKIP_REASONS = (*SKIP_REASONS, "unknown_link")


class Captures:
    """A `RecordStream`. Bad input raises InputError; `warn` may be called from another thread."""

    estimated = False

    def __init__(
        self, paths: Sequence[str], *, decap: bool = False, warn: Warn, for_classes: bool = True
    ) -> None:
        """Without `for_classes`, reading is faster but leaves out the fields that `match` needs."""
        self._captures = [
            Capture(path, decap, warn, for_classes) for path in sorted(paths, key=_natural)
        ]
        self._opened: list[Capture] = []
        self._begun: Generator[Batch, None, None] | None = None
        self.warn = warn
        self._size: int | None = None

    def read_ahead(self) -> None:
        """Start reading now, before `batches` is called."""
        self._begun = ahead(self._read_batches(), _BATCHES_AHEAD)

    def batches(self) -> Generator[Batch, None, None]:
        unstamped = late = 0
        begun, self._begun = self._begun, None
        with closing(begun or ahead(self._read_batches(), _BATCHES_AHEAD)) as batches:
            for batch in batches:
                if batch.stray:
                    absent = int(np.count_nonzero(batch.times == NO_TIME))
                    unstamped, late = unstamped + absent, late + len(batch) - absent
                yield batch
        self._explain(unstamped, late)

    def datagrams(self) -> Iterator["Datagram"]:
        """Yield every UDP datagram. Use either this or `batches`."""
        return merge_items(
            [
                Waiting(start, partial(self._datagrams_of, capture))
                for start, capture in self._by_start(BatchPool())
            ]
        )

    def health(self) -> SourceHealth:
        first, others = self._captures[0].name, len(self._captures) - 1
        health = SourceHealth(f"{first} and {others} more" if others else first, "file")
        for totals in [capture.totals for capture in self._opened]:
            health.ipv4 += totals.ipv4
            health.ipv6 += totals.ipv6
            health.bytes += totals.bytes
            health.skipped += Counter(dict(zip(_SKIP_REASONS, totals.skipped, strict=True)))
        return health

    def progress(self) -> Progress:
        return Progress(sum(capture.position for capture in self._opened), self._size)

    def _read_batches(self) -> Generator[Batch, None, None]:
        pool = BatchPool()
        waiting = [
            Waiting(start, partial(self._batches_of, capture, pool))
            for start, capture in self._by_start(pool)
        ]
        yield from waiting[0].open() if len(waiting) == 1 else merge_batches(waiting)

    def _batches_of(self, capture: Capture, pool: BatchPool) -> Iterator[Batch]:
        self._opened.append(capture)
        return in_order(capture.batches(pool, is_alone=len(self._captures) == 1))

    def _datagrams_of(self, capture: Capture) -> Iterator["Datagram"]:
        from hhhd.ingest.files.datagrams import datagrams

        self._opened.append(capture)
        return datagrams(capture.udp_packets())

    def _by_start(self, pool: BatchPool) -> list[tuple[int, Capture]]:
        """Sort the files by their first packets. This refuses a bad file before any work is
        done."""
        if sum(capture.path == STDIN for capture in self._captures) > 1:
            raise InputError("standard input can be given only once")
        sizes = [capture.size() for capture in self._captures]
        self._size = None if None in sizes else sum(filter(None, sizes))
        starts = [
            (NO_TIME if size is None or len(sizes) == 1 else _start(capture.path, pool), capture)
            for capture, size in zip(self._captures, sizes, strict=True)
        ]
        return sorted(starts, key=lambda pair: pair[0])

    def _explain(self, unstamped: int, late: int) -> None:
        if unstamped:
            self.warn(
                f"{unstamped:,} packet(s) have no usable timestamp; "
                "they are in the totals, but in no interval"
            )
        if late:
            self.warn(
                f"{late:,} packet(s) came too far out of time order; they are in the totals, but "
                "in no interval, so windows may fall short by as many. reordercap sorts a capture"
            )
        if offloaded := sum(capture.totals.offloaded for capture in self._opened):
            self.warn(
                f"{offloaded:,} packet(s) are oversized, joined by segmentation offload: bytes are "
                "right, but each counts as one packet. `ethtool -K IF gro off tso off` avoids it"
            )


def _start(path: str, pool: BatchPool) -> int:
    """The earliest stamp in a file's first batch."""
    with closing(Capture(path, decap=False, warn=lambda _: None).batches(pool)) as batches:
        for batch, _ in batches:
            times = batch.times
            return int(times.min(where=times != NO_TIME, initial=times.max()))
    return NO_TIME


def _natural(path: str) -> list[tuple[int, str]]:
    """Orders files that start together as `tcpdump -C` numbers them: 2 before 10."""
    parts = re.split("([0-9]+)", path)
    return [(len(part) if position % 2 else 0, part) for position, part in enumerate(parts)]
